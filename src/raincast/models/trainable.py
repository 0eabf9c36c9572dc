"""What all nowcasts with weights share: their loss, validation and extra layers."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from raincast.building import Spec
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError
from raincast.losses import LogCosh, MaskedLoss, Threshold
from raincast.metrics import CSI, MAE
from raincast.metrics.base import THRESHOLDS
from raincast.models.base import Nowcaster, forecast_of, past_of
from raincast.models.learner import CHECKPOINT_KEY as CHECKPOINT_KEY
from raincast.models.learner import FORMAT_VERSION as FORMAT_VERSION
from raincast.models.learner import PLAIN_OPTIMIZER, Learner
from raincast.models.learner import Batch as Batch
from raincast.models.validation import SourceScores
from raincast.models.validation import guarded_csi as guarded_csi
from raincast.networks.side import SideInput
from raincast.nowcasting.inputs import Scale
from raincast.nowcasting.layers import Layers


class Trainable(Learner, Nowcaster):
    """`prepare` readies it to train."""

    loss: MaskedLoss
    # How many future frames a training sequence needs.
    train_steps: int
    # The last lead, if the model cannot go on.
    max_steps: int | None = None
    # If it can take extra layers: the number of its channels into which `side` mixes them.
    side_channels = 0

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__(settings)
        self.step_min, self.cell_km = settings["step_min"], settings["cell_km"]

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """The loss on a batch in mm/h."""
        raise NotImplementedError

    def batch_loss(self, batch: Batch) -> Tensor:
        """A model that needs a batch's times or cell size overrides this."""
        return self.objective(past_of(batch), batch["future"][:, : self.train_steps])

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
        if loss.members and not self.gives_members:
            raise ConfigError("The loss scores members, and this model gives none. Create it anew.")
        self.loss, self.optimizer_spec, self.scheduler_spec = loss, optimizer, scheduler
        self.scores_as_data = validation_steps is None
        self._score(validation_steps or 1, {"": border})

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
        data.serve(self.layers)

    def add_layers(self, layers: Layers) -> None:
        """Before the optimiser is made. The same layers again keep the weights that they have."""
        if layers and not self.side_channels:
            raise ConfigError(f"{type(self).__name__} takes no extra layers.")
        if list(layers.stored()) != list(self.layers.stored()):
            self.side = SideInput(self.side_channels, layers.channels) if layers else nn.Identity()
        self.layers = layers

    def apart(self, past: Tensor) -> tuple[Tensor | None, Tensor]:
        """The layers, if there are any, and the frames."""
        count = self.layers.channels
        return (past[:, :count], past[:, count:]) if count else (None, past)

    def learns_at(self, step_min: float, cell_km: float) -> None:
        self.step_min, self.cell_km = step_min, cell_km
        self.settings |= {"step_min": step_min, "cell_km": cell_km}

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if stage in ("fit", "validate") and isinstance(data, RadarDataModule):
            self.fit_to(data)
        super().setup(stage)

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

    def on_validation_epoch_start(self) -> None:
        for scores in self.validation:
            scores.reset(self.device)

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        if not batch["counted"].all():
            return
        past, future = past_of(batch), batch["future"]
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

    def description(self) -> dict[str, Any]:
        return super().description() | ({"layers": self.layers.stored()} if self.layers else {})

    def restore(self, header: Mapping[str, Any]) -> None:
        super().restore(header)
        self.add_layers(Layers.of(header.get("layers")))


def _describe(thresholds: tuple[float, ...]) -> str:
    return f"the probability of reaching {list(thresholds)} mm/h" if thresholds else "a rain rate"
