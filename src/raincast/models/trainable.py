"""What all models with weights share: training, validation and their part of a checkpoint."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from raincast.building import Spec, build
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError, RaincastError
from raincast.losses import LogCosh, MaskedLoss, Threshold
from raincast.metrics import CSI, MAE
from raincast.metrics.base import THRESHOLDS
from raincast.models.base import Nowcaster, forecast_of
from raincast.models.validation import SourceScores
from raincast.models.validation import guarded_csi as guarded_csi
from raincast.nowcasting.inputs import Scale

FORMAT_VERSION = 2
CHECKPOINT_KEY = "raincast"
Batch = Mapping[str, Tensor]
PLAIN_OPTIMIZER = {"_target_": "torch.optim.Adam", "lr": 1e-4}


class Trainable(Nowcaster):
    """`settings` are the plain arguments that rebuild the model; `prepare` readies it to train."""

    network: nn.Module
    loss: MaskedLoss
    # How many future frames a training sequence needs.
    train_steps: int
    # The last lead, if the model cannot go on.
    max_steps: int | None = None

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__()
        self.settings = dict(settings)
        # What `calibrate` has fitted, as plain values. Clearing it turns that off.
        self.calibration: dict[str, Any] = {}
        self.step_min, self.cell_km = settings["step_min"], settings["cell_km"]

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """The loss on a batch in mm/h."""
        raise NotImplementedError

    def batch_loss(self, batch: Batch) -> Tensor:
        """A model that needs a batch's times or cell size overrides this."""
        return self.objective(batch["past"], batch["future"][:, : self.train_steps])

    @property
    def scored_thresholds(self) -> tuple[float, ...]:
        """Those that the loss must have."""
        return self.thresholds

    def prepare(
        self,
        loss: MaskedLoss,
        optimizer: Spec,
        scheduler: Spec | None = None,
        *,
        validation_steps: int | None = None,
        border: int = 0,
    ) -> None:
        """Refuses a loss that does not fit the output.

        Without `validation_steps`, those and the unscored `border` will be the data module's.
        """
        if tuple(loss.thresholds) != self.scored_thresholds:
            raise ConfigError(
                f"The model predicts {_describe(self.scored_thresholds)}, but the loss scores "
                f"{_describe(loss.thresholds)}. Choose another loss= or model=."
            )
        self.loss, self.optimizer_spec, self.scheduler_spec = loss, optimizer, scheduler
        self.scores_as_data = validation_steps is None
        self._score(validation_steps or 1, {"": border})

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        """Fit a `calibration`, if the model has a use for one, on each source's batches of one.

        Their future is as long as is validated, and NaN wherever it is not scored.
        """
        return {}

    def own_loss(self) -> MaskedLoss:
        """The one that it was prepared with, or else the plainest that fits."""
        if hasattr(self, "loss"):
            return self.loss
        return Threshold(thresholds=self.scored_thresholds) if self.thresholds else LogCosh()

    def fit_to(self, data: RadarDataModule) -> None:
        """Take the data's scale and validation, and tell it which frames this model needs."""
        if not hasattr(self, "optimizer_spec"):
            self.prepare(self.own_loss(), PLAIN_OPTIMIZER)
        self.learns_at(data.step_s / 60, data.store.grid.cell_km)
        if self.scores_as_data:
            steps = min(source.steps["validation"] for source in data.validated or [data])
            borders = {str(source.name): source.border for source in data.validated or [data]}
            self._score(min(steps, self.max_steps or steps), borders)
        data.fit_to(history=self.history, train_steps=self.train_steps)

    def learns_at(self, step_min: float, cell_km: float) -> None:
        self.step_min, self.cell_km = step_min, cell_km
        self.settings |= {"step_min": step_min, "cell_km": cell_km}

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if stage in ("fit", "validate") and isinstance(data, RadarDataModule):
            self.fit_to(data)
        if stage == "fit":
            self.train()  # a loaded model comes ready to nowcast

    def _score(self, steps: int, borders: Mapping[str, int]) -> None:
        levels = THRESHOLDS if self.gives_rate else self.thresholds
        self.source_names, self.validation_steps = list(borders), steps
        self.validation: Any = nn.ModuleList(
            SourceScores(levels, steps, cells, of_rate=self.gives_rate)
            for cells in borders.values()
        )

    @property
    def csi(self) -> CSI:
        """Of the first validated source."""
        return self.validation[0].csi

    @property
    def mae(self) -> MAE:
        return self.validation[0].mae

    def score_names(self) -> list[str]:
        """What validation logs: the means over the sources and, of several, each one's own."""
        sources = self.source_names if len(self.source_names) > 1 else []
        groups = ["val", *(f"val/{source}" for source in sources)]
        return [f"{group}/{name}" for group in groups for name in self.validation[0].names()]

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        loss = self.batch_loss(batch)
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
        loss = self.batch_loss(batch)
        rate = forecast_of(self, past, self.validation_steps, False, Scale.of(batch)).rate
        source = int(batch["source"][0]) if "source" in batch else 0
        self.validation[source].update(loss, rate, future[:, : self.validation_steps])

    def on_validation_epoch_end(self) -> None:
        reduce = self.trainer.strategy.reduce
        each = torch.stack(
            [s.values(reduce(s.loss_sums, reduce_op="sum")) for s in self.validation]
        )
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
        header = {"format_version": FORMAT_VERSION, "label": self.label, "model": model}
        return {**header, "calibration": self.calibration}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.description()


def _describe(thresholds: tuple[float, ...]) -> str:
    return f"the probability of reaching {list(thresholds)} mm/h" if thresholds else "a rain rate"
