"""What all that `raincast train` trains shares: its steps, optimiser and part of a checkpoint."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lightning import LightningModule
from torch import Tensor, nn

from raincast.building import Spec, build
from raincast.models.divergence import Divergence, is_logging_step

FORMAT_VERSION = 2
CHECKPOINT_KEY = "raincast"
Batch = Mapping[str, Tensor]
PLAIN_OPTIMIZER = {"_target_": "torch.optim.Adam", "lr": 1e-4}


class Learner(LightningModule):
    """`settings` are the plain arguments that rebuild the model."""

    label: str
    network: nn.Module
    optimizer_spec: Spec
    scheduler_spec: Spec | None
    # How far ahead `calibrate` wants to see, if that is further than is validated.
    calibration_min = 0.0

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__()
        self.settings = dict(settings)
        # What `calibrate` has fitted, as plain values. Clearing it turns that off.
        self.calibration: dict[str, Any] = {}
        self.divergence = Divergence()

    def batch_loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def score_names(self) -> list[str]:
        """What validation logs."""
        raise NotImplementedError

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        """Fit a `calibration`, if the model has a use for one, on each source's batches of one.

        Their future is as long as is validated, and NaN wherever it is not scored. "later"
        holds any further frames up to `calibration_min` that the validation period has.
        """
        return {}

    def restore(self, header: Mapping[str, Any]) -> None:
        """Take back what `description` holds beside the settings, before the weights are loaded."""
        self.calibration = dict(header.get("calibration") or {})
        self.label = str(header.get("label", self.label))

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.divergence = Divergence()
            self.train()  # a loaded model comes ready to forecast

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

    def description(self) -> dict[str, Any]:
        """Plain values from which `raincast.load` rebuilds this model."""
        target = f"{type(self).__module__}.{type(self).__qualname__}"
        model = {"_target_": target, "_recursive_": False, **self.settings}
        header = {"format_version": FORMAT_VERSION, "label": self.label, "model": model}
        return {**header, "calibration": self.calibration}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.description()
