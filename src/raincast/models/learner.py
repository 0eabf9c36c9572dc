"""What every trained model shares: its training step, optimiser and part of a checkpoint."""

import hashlib
import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from raincast.data.batches import Batch
from raincast.models.divergence import Divergence, is_logging_step
from raincast.settings.building import Spec, build, named_arguments, plain_value

log = logging.getLogger(__name__)

FORMAT_VERSION = 4
CHECKPOINT_KEY = "raincast"
PLAIN_OPTIMIZER = {"_target_": "torch.optim.Adam", "lr": 1e-4}


class Learner(LightningModule):
    """The base of `Trainable` and of the learned track extrapolator.

    Attributes:
        settings: The constructor's arguments, from which a checkpoint rebuilds the model.
        calibration: What `calibrate` has fitted, as plain values. Empty if uncalibrated.
        run_settings: The config of the `raincast train` run that made the weights, if one did.
        calibration_min: The longest lead time that `calibrate` needs, if validation's is shorter.
    """

    label: str
    network: nn.Module
    settings: dict[str, Any]
    optimizer_spec: Spec
    scheduler_spec: Spec | None
    weights_name: str | None = None
    calibration_min = 0.0

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        vars(model)["settings"] = named_arguments(cls, args, kwargs)
        return model

    def __init__(self, settings: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.settings = dict(self.settings if settings is None else settings)
        self.calibration: dict[str, Any] = {}
        self.run_settings: dict[str, Any] = {}
        self.divergence = Divergence()

    def batch_loss(self, batch: Batch) -> Tensor:
        """Return the training loss on a `batch` of the data module."""
        raise NotImplementedError

    def score_names(self) -> list[str]:
        """Return the names of the scores that validation logs."""
        raise NotImplementedError

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        """Fit whatever the model needs besides its weights. By default that is nothing.

        Args:
            sources: For each data source, validation batches of one sequence. Their "future" is
                NaN wherever it is not scored, and "later" holds any frames up to `calibration_min`.

        Returns:
            Plain values, which become the model's `calibration`.
        """
        return {}

    def description(self) -> dict[str, Any]:
        """Return the checkpoint's header, from which `raincast.load` rebuilds the model."""
        target = f"{type(self).__module__}.{type(self).__qualname__}"
        settings = {key: plain_value(key, value) for key, value in self.settings.items()}
        model = {"_target_": target, "_recursive_": False, **settings}
        header = {"format_version": FORMAT_VERSION, "label": self.label, "model": model}
        return {**header, "calibration": self.calibration, "run": self.run_settings}

    def restore(self, header: Mapping[str, Any]) -> None:
        """Take back what the `header` holds besides the settings, before the weights are loaded."""
        self.calibration = dict(header.get("calibration") or {})
        self.run_settings = dict(header.get("run") or {})
        self.label = str(header.get("label", self.label))

    def weights_digest(self) -> str:
        """Return the SHA-256 of the model's weights and calibration."""
        digest = hashlib.sha256(json.dumps(self.calibration, sort_keys=True, default=str).encode())
        for weights in self.state_dict().values():
            digest.update(weights.cpu().reshape(-1).view(torch.uint8).numpy())
        return digest.hexdigest()

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Load `state_dict` as torch does, whether or not either side was `torch.compile`d."""
        names = {uncompiled(name): name for name in self.state_dict()}
        if any(names.get(uncompiled(name), name) != name for name in state_dict):
            state_dict = {names.get(uncompiled(k), k): v for k, v in state_dict.items()}
        return super().load_state_dict(state_dict, *args, **kwargs)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if self.calibration:
            log.warning(
                "Training drops the calibration of %s, which was fitted to the old weights. "
                "Afterwards, fit a new one with raincast.calibrate(model, data).",
                self.label,
            )
        self.calibration, self.weights_name, self.divergence = {}, None, Divergence()
        self.run_settings = {}
        self.train()  # a loaded model comes in evaluation mode

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        loss = self.batch_loss(batch)
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        self.divergence.note(loss, self.global_step, scaled=scaled)
        self.log("train/loss", loss)
        if is_logging_step(self.trainer, self.global_step + 1):
            self.divergence.check(self.trainer)
            self.log("loss", loss, prog_bar=True, logger=False)  # the bar fetches what it shows
        return loss

    def on_validation_start(self) -> None:
        self.divergence.check(self.trainer)

    def on_train_end(self) -> None:
        self.divergence.check(self.trainer)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = build({**self.optimizer_spec, "_partial_": False}, params=parameters)
        if not self.scheduler_spec:
            return optimizer
        scheduler = build({**self.scheduler_spec, "_partial_": False}, optimizer=optimizer)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.description()


def uncompiled(name: str) -> str:
    """Return the `name` of a weight without the prefix that `torch.compile` adds."""
    return name.replace("_orig_mod.", "")
