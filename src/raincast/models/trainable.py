"""What all models with weights share: training, validation and their part of a checkpoint."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from raincast.building import Spec, build
from raincast.errors import ConfigError, RaincastError
from raincast.losses import MaskedLoss
from raincast.metrics.base import THRESHOLDS
from raincast.models.base import Nowcaster
from raincast.models.validation import SourceScores

FORMAT_VERSION = 1
CHECKPOINT_KEY = "raincast"


class Trainable(Nowcaster):
    """`settings` are the plain arguments that rebuild the model; `prepare` readies it to train."""

    network: nn.Module
    loss: MaskedLoss
    # How many future frames a training sequence needs.
    train_steps: int

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__()
        self.settings = dict(settings)
        self.step_min, self.cell_km = settings["step_min"], settings["cell_km"]

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """The loss on a batch in mm/h."""
        raise NotImplementedError

    def prepare(
        self,
        loss: MaskedLoss,
        optimizer: Spec,
        scheduler: Spec | None = None,
        *,
        validation_steps: int = 1,
        border: int = 0,
        sources: Mapping[str, int] | None = None,
    ) -> None:
        """Refuses a loss that does not fit the output.

        `border` is left out of the scores; several validated `sources` each give theirs by name.
        """
        if tuple(loss.thresholds) != self.thresholds:
            raise ConfigError(
                f"The model predicts {_describe(self.thresholds)}, but the loss scores "
                f"{_describe(loss.thresholds)}. Choose another loss= or model=."
            )
        self.loss, self.optimizer_spec, self.scheduler_spec = loss, optimizer, scheduler
        levels, borders = THRESHOLDS if self.gives_rate else self.thresholds, sources or {"": border}
        self.source_names, self.validation_steps = list(borders), validation_steps
        self.validation: Any = nn.ModuleList(
            SourceScores(levels, validation_steps, cells, of_rate=self.gives_rate)
            for cells in borders.values()
        )

    def score_names(self) -> list[str]:
        """What validation logs: the means over the sources, then each one's if there are several."""
        sources = self.source_names if len(self.source_names) > 1 else []
        groups = ["val", *(f"val/{source}" for source in sources)]
        return [f"{group}/{name}" for group in groups for name in self.validation[0].names()]

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        loss = self.objective(batch["past"], batch["future"])
        # All ranks must stop together, or the others would wait for ever.
        if not self.trainer.strategy.reduce_boolean_decision(bool(loss.isfinite())):
            raise RaincastError(
                f"The loss is not finite at step {self.global_step}, so training stopped; the "
                "last good checkpoint is kept. Resume with a lower optimizer.lr, or set "
                "trainer.gradient_clip_val."
            )
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def on_validation_epoch_start(self) -> None:
        for scores in self.validation:
            scores.reset(self.device)

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        if not batch["counted"].all():
            return
        past, future = batch["past"], batch["future"]
        loss = self.objective(past, future[:, : self.train_steps])
        rate = self(past, self.validation_steps).rate
        source = int(batch["source"][0]) if "source" in batch else 0
        self.validation[source].update(loss, rate, future[:, : self.validation_steps])

    def on_validation_epoch_end(self) -> None:
        reduce = self.trainer.strategy.reduce
        each = torch.stack([s.values(reduce(s.loss_sums, reduce_op="sum")) for s in self.validation])
        values = torch.cat([each.nanmean(dim=0), each.flatten()])
        for name, value in zip(self.score_names(), values, strict=False):
            shown = "_" not in name and name.count("/") == 1
            self.log(name, value, prog_bar=shown, sync_dist=True)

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
        return {"format_version": FORMAT_VERSION, "label": self.label, "model": model}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.description()


def _describe(thresholds: tuple[float, ...]) -> str:
    return f"the probability of reaching {list(thresholds)} mm/h" if thresholds else "a rain rate"
