"""The base of every nowcast model that is trained."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from raincast.config.building import Spec, named_arguments
from raincast.data.batches import Batch, past_of
from raincast.data.datamodule import RadarDataModule
from raincast.data.periods import periods_of
from raincast.errors import ConfigError, DataError
from raincast.losses import LogCosh, MaskedLoss, Threshold
from raincast.models.base import Nowcaster
from raincast.models.divergence import Divergence
from raincast.models.header import CHECKPOINT_KEY, Header, uncompiled
from raincast.models.training import TrainingSetup
from raincast.models.validation import Validation
from raincast.networks.side import SideInput
from raincast.nowcasting.forecaster import keeps_its_names
from raincast.nowcasting.layers import Layers

log = logging.getLogger(__name__)

# A network that is made to be rolled out counts as trained for so many steps, as RainNet is.
ROLLOUT_STEPS = 12


@keeps_its_names
class Trainable(Nowcaster):
    """A model with its own training: set `train_steps`, and implement `forecast` and `objective`.

        class Mine(Trainable):
            history, train_steps = 4, 6

            def __init__(self, width=16):   # the arguments are saved in checkpoints
                super().__init__()
                self.network = ...

            def forecast(self, past, steps, probabilities): ...
            def objective(self, past, future): ...

    It is a LightningModule. For several optimisers, set `automatic_optimization` to False, override
    `training_step` and `configure_optimizers`, and leave `objective` out. `new_optimizer` builds
    each from the run's settings, and `manual_backward` stops the run if a loss is not finite.

    Attributes:
        train_steps: Number of future frames in a training sequence.
        loss: The loss that `prepare` was given, for an `objective` that wants it. A `loss` of
            your own that is no `MaskedLoss` is left alone.
        calibration: What `calibrate` has fitted, as plain values. Empty if uncalibrated.
        calibration_min: The longest lead time that `calibrate` needs, if validation's is shorter.
        max_steps: The last lead time, if the model is known to give no more.
        side_channels: For a model that takes auxiliary predictors, the number of its channels into
            which the module `side` mixes them.
        validation_metrics: The settings of further metrics, which validation logs as val/NAME.
        validation_members: Number of ensemble members that it draws for those.
        checkpoint_header: The part that holds what a checkpoint needs besides the weights.
        training_setup: The part that holds the optimiser's settings and guards the loss.
        validation_scores: The part that validates the model.
    """

    checkpoint_header: Header
    loss: MaskedLoss
    train_steps: int
    max_steps: int | None = None
    calibration_min = 0.0
    side_channels = 0
    validation_metrics: Mapping[str, Spec] = {}
    validation_members = 8

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        vars(model)["checkpoint_header"] = Header(named_arguments(cls, args, kwargs))
        return model

    def __init__(self) -> None:
        super().__init__()
        arguments = self.checkpoint_header.arguments
        self.training_setup = TrainingSetup()
        self.validation_scores = Validation()
        self.label = type(self).__name__ if self.label == Nowcaster.label else self.label
        self.step_min = arguments.get("step_min", self.step_min)
        self.cell_km = arguments.get("cell_km", self.cell_km)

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

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        """Fit whatever the model needs besides its weights. By default that is nothing.

        Args:
            sources: For each data source, validation batches of one sequence, with their outages
                filled. Their "future" is NaN wherever it is not scored, and "later" holds any
                frames up to `calibration_min`.

        Returns:
            Plain values, which become the model's `calibration`.
        """
        return {}

    def new_optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        """Build an optimiser from the run's `optimizer` settings.

        Args:
            parameters: Those that it is to train, such as `self.critic.parameters()`.
        """
        return self.training_setup.new_optimizer(parameters)

    # The rest connects the model's parts to the data module, the Trainer and checkpoints.

    @property
    def calibration(self) -> dict[str, Any]:
        return self.checkpoint_header.calibration

    @calibration.setter
    def calibration(self, fitted: dict[str, Any]) -> None:
        self.checkpoint_header.calibration = fitted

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
        if isinstance(getattr(self, "loss", loss), MaskedLoss):
            self.loss = loss
        self.training_setup = TrainingSetup(optimizer, scheduler, loss)
        self.validation_scores.follows_data = validation_steps is None
        self.validation_scores.configure(self, validation_steps or 1, {"": border})

    def own_loss(self) -> MaskedLoss:
        """Return the loss that `prepare` was given, or else the simplest that fits the model."""
        if isinstance(getattr(self, "loss", None), MaskedLoss):
            return self.loss
        return Threshold(thresholds=self.scored_thresholds) if self.thresholds else LogCosh()

    def fit_to(self, data: RadarDataModule) -> None:
        """Take the resolution and the validation settings of the data, and tell it what to serve.

        Args:
            data: The data module. Lightning's `fit` passes its own.
        """
        trained = [data.first, *(source for source in data.sources if source.share)]
        self.learns_at([x.step_s / 60 for x in trained], [x.store.grid.cell_km for x in trained])
        self._connect(data)
        self.checkpoint_header.add_periods(periods_of(data.sources))

    def learns_at(self, steps_min: Sequence[float], cells_km: Sequence[float]) -> None:
        """Let the model accept the time steps and grid spacings of its data, the main one first."""
        self.trained_at = tuple(tuple(map(float, each)) for each in (steps_min, cells_km))
        if self.supported_step_min is None:
            self.step_min, self.cell_km = float(steps_min[0]), float(cells_km[0])
            arguments = self.checkpoint_header.arguments
            for key in arguments.keys() & {"step_min", "cell_km"}:
                arguments[key] = getattr(self, key)

    def add_layers(self, layers: Layers) -> None:
        """Add auxiliary predictors before training. The same `layers` again keep their weights."""
        if layers and not self.side_channels:
            raise ConfigError(f"{type(self).__name__} takes no auxiliary predictors (layers).")
        if layers and not isinstance(getattr(self, "side", None), SideInput | nn.Identity | None):
            raise ConfigError(
                f"{type(self).__name__} has a `side` of its own, but a model with auxiliary "
                "predictors needs that name for the module that mixes them in. Rename yours."
            )
        if list(layers.stored()) != list(self.auxiliary_predictors.stored()):
            self.side = SideInput(self.side_channels, layers.channels) if layers else nn.Identity()
        self.auxiliary_predictors = layers

    def apart(self, past: Tensor) -> tuple[Tensor | None, Tensor]:
        """Split `past` into its auxiliary predictors, or None, and its frames."""
        count = self.auxiliary_predictors.channels
        return (past[:, :count], past[:, count:]) if count else (None, past)

    def score_names(self) -> list[str]:
        """Return the names of the scores that validation logs."""
        return self.validation_scores.names()

    def description(self) -> dict[str, Any]:
        """Return the checkpoint's header, from which `raincast.load` rebuilds the model."""
        header = self.checkpoint_header.stored(type(self), self.label)
        header["info"] = self.info.stored()
        if self.auxiliary_predictors:
            header["layers"] = self.auxiliary_predictors.stored()
        return header

    def restore(self, header: Mapping[str, Any]) -> None:
        """Take back what the `header` holds besides the arguments, before the weights load."""
        self.checkpoint_header.restore(header)
        self.label = str(header["label"])
        self.add_layers(Layers.of(header.get("layers")))
        if info := header["info"]:
            self.max_growth = info["max_growth"]
            if info["step_min"] and info["cell_km"]:
                steps_min = [*filter(None, [self.step_min]), *info["step_min"]]
                self.learns_at(steps_min, [*filter(None, [self.cell_km]), *info["cell_km"]])

    def weights_digest(self) -> str:
        return self.checkpoint_header.digest(self.state_dict())

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Load `state_dict` as torch does, whether or not either side was `torch.compile`d."""
        names = {uncompiled(name): name for name in self.state_dict()}
        if any(names.get(uncompiled(name), name) != name for name in state_dict):
            state_dict = {names.get(uncompiled(k), k): v for k, v in state_dict.items()}
        return super().load_state_dict(state_dict, *args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.description()

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ConfigError(
                "Apple's GPU has no float64, in which the scores are summed. Give the Trainer "
                'accelerator="cpu".'
            )
        data = getattr(self.trainer, "datamodule", None)
        if stage == "fit":
            if isinstance(data, RadarDataModule):
                self.fit_to(data)
            self._start_afresh()
        elif stage == "validate" and isinstance(data, RadarDataModule):
            self._connect(data)
            try:
                self.info.require_resolution(data.first.step_s / 60, data.first.store.grid.cell_km)
            except DataError as error:
                log.warning("These scores understate the model. %s", error)

    def configure_optimizers(self) -> Any:
        return self.training_setup.configured(self)

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        batch_loss = self.training_setup.compiled or type(self).batch_loss
        return self.training_setup.logged(self, batch_loss(self, batch))

    def manual_backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        self.training_setup.guard(self, loss.sum())
        super().manual_backward(loss, *args, **kwargs)

    def on_validation_start(self) -> None:
        self.training_setup.divergence.check(self.trainer)

    def on_validation_end(self) -> None:
        self.training_setup.validated(self.trainer)

    def on_train_end(self) -> None:
        self.training_setup.divergence.check(self.trainer)

    def on_validation_epoch_start(self) -> None:
        for scores in self.validation_scores.sources:
            scores.reset(self.device)

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        if batch["counted"].all():
            self.validation_scores.update(self, batch, seed=index)

    def on_validation_epoch_end(self) -> None:
        values = self.validation_scores.values(self.trainer.strategy)
        for name, value in zip(self.score_names(), values, strict=False):
            shown = "_" not in name and name.count("/") == 1
            self.log(name, value, prog_bar=shown, sync_dist=True)

    def _start_afresh(self) -> None:
        """Forget all that belongs to the weights as they were before this training."""
        if self.calibration:
            log.warning(
                "Training drops the calibration of %s, which was fitted to the old weights. "
                "Afterwards, fit a new one with raincast.calibrate(model, data).",
                self.label,
            )
        self.checkpoint_header.calibration = {}
        self.checkpoint_header.run = {}
        self.weights_name = None
        self.training_setup.divergence = Divergence()
        self.train()  # a loaded model comes in evaluation mode

    def _trained_min(self) -> float | None:
        steps = getattr(self, "train_steps", 1)
        return max([self.step_min or 5, *self.trained_at[0]]) * (
            steps if steps > 1 else ROLLOUT_STEPS
        )

    def _connect(self, data: RadarDataModule) -> None:
        draws_leads = any(source.augmentation.timing for source in data.sources)
        if draws_leads and type(self).batch_loss is Trainable.batch_loss:
            raise ConfigError(
                f"data.augment.timing draws targets at random lead times, which {self.label} "
                "would take for consecutive ones. Set it to null. Only a model whose `batch_loss` "
                'reads "lead_min", such as `pretrained`, can use it.'
            )
        setup = self.training_setup
        if setup.loss is None:
            self.prepare(self.own_loss(), setup.optimizer, setup.scheduler)
        if self.validation_scores.follows_data:
            sources = data.validated or [data.first]
            steps = min(source.steps["validation"] for source in sources)
            borders = {str(source.name): source.border for source in sources}
            self.validation_scores.configure(self, min(steps, self.max_steps or steps), borders)
        data.fit_to(history=self.history, train_steps=self.train_steps)
        data.serve(self.auxiliary_predictors)


def _describe(thresholds: tuple[float, ...]) -> str:
    return f"the probability of reaching {list(thresholds)} mm/h" if thresholds else "a rain rate"
