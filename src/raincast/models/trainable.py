"""The base of every nowcast model that is trained."""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from raincast.data.batches import Batch, past_of, resolution_of
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError, DataError, TooManyLeadsError
from raincast.losses import LogCosh, MaskedLoss, Threshold
from raincast.metrics.base import THRESHOLDS, Case
from raincast.metrics.validation import SourceScores
from raincast.metrics.validation import guarded_csi as guarded_csi
from raincast.models.base import Nowcaster
from raincast.models.learner import CHECKPOINT_KEY as CHECKPOINT_KEY
from raincast.models.learner import FORMAT_VERSION as FORMAT_VERSION
from raincast.models.learner import PLAIN_OPTIMIZER, Learner
from raincast.models.released import ReleasedTrainable
from raincast.networks.side import SideInput
from raincast.nowcasting.layers import Layers
from raincast.settings.building import Spec, build, leading_arguments

log = logging.getLogger(__name__)

# A network that is made to be rolled out counts as trained for so many steps, as RainNet is.
ROLLOUT_STEPS = 12


class Trainable(ReleasedTrainable, Learner, Nowcaster):
    """A model with its own training: set `train_steps`, and implement `forecast` and `objective`.

        class Mine(Trainable):
            history, train_steps = 4, 6

            def __init__(self, width=16):   # the arguments are saved in checkpoints
                super().__init__()
                self.network = ...

            def forecast(self, past, steps, probabilities): ...
            def objective(self, past, future): ...

    It is a LightningModule. For several optimisers, override `training_step` and
    `configure_optimizers` as in plain Lightning, and leave `objective` out.

    Args:
        settings: The plain values that rebuild the model, if not its constructor's arguments.

    Attributes:
        train_steps: Number of future frames in a training sequence.
        loss: The loss that `prepare` was given, for an `objective` that wants it.
        max_steps: The last lead time, if the model is known to give no more.
        side_channels: For a model that takes auxiliary predictors, the number of its channels into
            which the module `side` mixes them.
        validation_metrics: The settings of further metrics, which validation logs as val/NAME.
        validation_members: Number of ensemble members that it draws for those.
    """

    loss: MaskedLoss
    train_steps: int
    validation_steps: int
    max_steps: int | None = None
    side_channels = 0
    validation_metrics: Mapping[str, Spec] = {}
    validation_members = 8

    def __init__(self, settings: Mapping[str, Any] | None = None) -> None:
        super().__init__(settings)
        self.label = type(self).__name__ if self.label == Nowcaster.label else self.label
        self.step_min = self.settings.get("step_min", self.step_min)
        self.cell_km = self.settings.get("cell_km", self.cell_km)

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """Return the training loss.

        Args:
            past: Rain rates in mm/h as (batch, history, y, x), with NaN for no data.
            future: The observations that followed, as (batch, train_steps, y, x), likewise.
        """
        raise NotImplementedError

    def batch_loss(self, batch: Batch) -> Tensor:
        """Call `objective`. Override this if the loss needs the resolution of the `batch`."""
        return self.objective(past_of(batch), batch["future"][:, : self.train_steps])

    # The rest connects the model to the data module, the Trainer and checkpoints.

    @property
    def scored_thresholds(self) -> tuple[float, ...]:
        """The thresholds that the loss must score, or none if it scores rain rates."""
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
        """Choose the loss and the optimiser. Without this, training uses Adam at 1e-4.

        Args:
            loss: A loss that fits what the model predicts.
            optimizer: Its settings, as in `{"_target_": "torch.optim.Adam", "lr": 1e-3}`.
            scheduler: Likewise, the settings of a scheduler that is stepped after each batch.
            validation_steps: Number of lead times to validate; by default the data module's.
            border: Cells at each edge that validation leaves out, if `validation_steps` is given.

        Raises:
            ConfigError: The loss scores something other than what the model predicts.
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
        """Return the loss that `prepare` was given, or else the simplest that fits the model."""
        if hasattr(self, "loss"):
            return self.loss
        return Threshold(thresholds=self.scored_thresholds) if self.thresholds else LogCosh()

    def fit_to(self, data: RadarDataModule) -> None:
        """Take the resolution and the validation settings of the data, and tell it what to serve.

        Args:
            data: The data module. Lightning's `fit` passes its own.
        """
        self.learns_at(data.step_s / 60, data.store.grid.cell_km)
        self._connect(data)

    def learns_at(self, step_min: float, cell_km: float) -> None:
        """Bind the model to the `step_min` and `cell_km` of its data, unless it supports ranges."""
        if self.supported_step_min is None:
            self.step_min, self.cell_km = resolution = float(step_min), float(cell_km)
            named = zip(("step_min", "cell_km"), resolution, strict=True)
            self.settings |= {key: value for key, value in named if key in self.settings}

    def add_layers(self, layers: Layers) -> None:
        """Add auxiliary predictors before training. The same `layers` again keep their weights."""
        if layers and not self.side_channels:
            raise ConfigError(f"{type(self).__name__} takes no auxiliary predictors (layers).")
        if list(layers.stored()) != list(self.layers.stored()):
            self.side = SideInput(self.side_channels, layers.channels) if layers else nn.Identity()
        self.layers = layers

    def apart(self, past: Tensor) -> tuple[Tensor | None, Tensor]:
        """Split `past` into its auxiliary predictors, or None, and its frames."""
        count = self.layers.channels
        return (past[:, :count], past[:, count:]) if count else (None, past)

    def score_names(self) -> list[str]:
        sources = self.source_names if len(self.source_names) > 1 else []
        groups = ["val", *(f"val/{source}" for source in sources)]
        return [f"{group}/{name}" for group in groups for name in self.validation[0].names()]

    def description(self) -> dict[str, Any]:
        layers = {"layers": self.layers.stored()} if self.layers else {}
        return super().description() | {"info": self.info.stored()} | layers

    def restore(self, header: Mapping[str, Any]) -> None:
        super().restore(header)
        self.add_layers(Layers.of(header.get("layers")))
        if info := header.get("info"):
            self.max_growth = info["max_growth"]
            if info["step_min"] and info["cell_km"]:
                self.learns_at(info["step_min"][0], info["cell_km"][0])

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, RadarDataModule) and stage == "fit":
            self.fit_to(data)
        elif isinstance(data, RadarDataModule) and stage == "validate":
            self._connect(data)
            try:
                self.info.require_resolution(data.step_s / 60, data.store.grid.cell_km)
            except DataError as error:
                log.warning("These scores understate the model. %s", error)
        super().setup(stage)

    def on_validation_epoch_start(self) -> None:
        for scores in self.validation:
            scores.reset(self.device)

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        if not batch["counted"].all():
            return
        past, steps, resolution = past_of(batch), self.validation_steps, resolution_of(batch)
        scores = self.validation[int(batch["source"][0]) if "source" in batch else 0]
        try:
            arguments = (past, steps, bool(scores.further), resolution)
            rate, probability = self(*leading_arguments(self.forward, arguments))
        except TooManyLeadsError as error:
            self.validation_steps = self.max_steps = error.available
            return self.validation_step(batch, index)
        try:
            loss = self.batch_loss(batch)
        except NotImplementedError:  # the model has a training_step of its own
            loss = rate.new_tensor(torch.nan)
        case = Case(rate, batch["future"][:, :steps], past[:, -1], probability, self.thresholds)
        if self.gives_members and scores.further:
            leads = self._draw_batch(past, steps, self.validation_members, index, resolution)
            case = case._replace(members=torch.stack(list(leads), dim=2))
        scores.update(loss, case)

    def on_validation_epoch_end(self) -> None:
        reduce = self.trainer.strategy.reduce
        by_source = torch.stack(
            [scores.values(reduce(scores.loss_sums, reduce_op="sum")) for scores in self.validation]
        )
        values = torch.cat([by_source.nanmean(dim=0), by_source.flatten()])
        for name, value in zip(self.score_names(), values, strict=False):
            shown = "_" not in name and name.count("/") == 1
            self.log(name, value, prog_bar=shown, sync_dist=True)

    def _trained_min(self) -> float | None:
        steps = getattr(self, "train_steps", 1)
        return (self.step_min or 5) * (steps if steps > 1 else ROLLOUT_STEPS)

    def _connect(self, data: RadarDataModule) -> None:
        if not hasattr(self, "optimizer_spec"):
            self.prepare(self.own_loss(), PLAIN_OPTIMIZER)
        if self.scores_as_data:
            steps = min(source.steps["validation"] for source in data.validated or [data])
            borders = {str(source.name): source.border for source in data.validated or [data]}
            self._score(min(steps, self.max_steps or steps), borders)
        data.fit_to(history=self.history, train_steps=self.train_steps)
        data.serve(self.layers)

    def _score(self, steps: int, borders: Mapping[str, int]) -> None:
        levels = THRESHOLDS if self.gives_rate else self.thresholds
        self.source_names, self.validation_steps = list(borders), steps
        self.validation: Any = nn.ModuleList()
        for cells in borders.values():
            context = {"steps": steps, "step_min": self.step_min or 5, "cell_km": self.cell_km or 1}
            further = {k: build(spec, **context) for k, spec in self.validation_metrics.items()}
            scores = SourceScores(levels, steps, cells, of_rate=self.gives_rate, further=further)
            self.validation.append(scores)


def _describe(thresholds: tuple[float, ...]) -> str:
    return f"the probability of reaching {list(thresholds)} mm/h" if thresholds else "a rain rate"
