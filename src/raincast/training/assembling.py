"""Build the model and the data module of a training run from its settings."""

import logging
from pathlib import Path
from typing import Any

import torch
from lightning import seed_everything

from raincast.checkpoints.files import load_checkpoint
from raincast.checkpoints.loading import load, needs_training
from raincast.config.building import build, targets_in
from raincast.config.settings import TrainSettings
from raincast.data.datamodule import RadarDataModule
from raincast.errors import CheckpointError, ConfigError, require_count
from raincast.losses import LogCosh
from raincast.models.base import Nowcaster
from raincast.models.header import uncompiled
from raincast.models.learned_tracks import LearnedTrack
from raincast.models.trainable import Trainable
from raincast.models.transforms import Transform
from raincast.nowcasting.layers import Layers
from raincast.runs.wiring import make_data

log = logging.getLogger(__name__)

LEAST_FITTING = 0.5  # the fraction of a model's weights that init_from must give
CRPS_SETTINGS = {"_target_": "raincast.metrics.CRPS"}


def new_model(settings: TrainSettings, source: Nowcaster | None = None) -> Trainable:
    """Build the model that the `settings` name, which will start from the weights of `source`."""
    spec = settings.model
    if not needs_training(spec):
        raise ConfigError(
            f"model={settings.model_name} is not trained here; score it with `raincast "
            "evaluate`. To fine-tune shipped weights, name them with init_from= instead."
        )
    if isinstance(source, Trainable) and "row0" in spec:
        spec = {**spec, "row0": source.checkpoint_header.arguments.get("row0", spec["row0"])}
    steps = settings.data.get("steps", 12)
    require_count("data.steps", steps)
    loss = build(settings.loss) if settings.loss else LogCosh()
    context = {"thresholds": loss.thresholds, "steps": steps, "noise": loss.noise}
    known = getattr(source, "auxiliary_predictors", None)
    context["layer_channels"] = (known or Layers.of(settings.layers)).channels
    if spec.get("leads") in (None, 1) and not spec.get("guided"):
        context |= loss.suits_recursion
    model = build(spec, **context)
    model.label = settings.name or model.label
    if source is not None and settings.name == settings.model_name:
        model.label = f"{source.label.removesuffix('_tuned')}_tuned"
    _prepare(settings, model)
    return model


def assemble(
    settings: TrainSettings, model: Trainable | None, resumed: Path | None
) -> tuple[Trainable, RadarDataModule, Nowcaster | None]:
    """Return the model, the data, and the model that is fine-tuned, if any.

    Args:
        settings: The run's settings.
        model: A model object, in place of the one that the settings name.
        resumed: The checkpoint from which the run goes on. It holds all that `init_from` gave.
    """
    seed_everything(settings.seed, verbose=False)
    source = None
    if settings.init_from and not resumed:
        source = load(settings.init_from, trust=settings.trust, device="cpu")
    if model is not None:
        model.label = settings.name or model.label
        _prepare(settings, model)
    elif resumed:
        model = load_checkpoint(resumed, trust=settings.trust, named=targets_in(settings.model))
        if settings.name not in (None, settings.model_name):
            model.label = settings.name
        _prepare(settings, model)
    else:
        model = new_model(settings, source)
    if isinstance(model, Trainable):
        _add_validation_metrics(settings, model)
        _require_fitting_data(settings, model)
    data = make_data(settings)
    model.fit_to(data)
    if isinstance(model, Trainable):
        _add_layers(settings, model, data, source)
    if source is not None:
        _start_from(source, model, settings)
    if settings.freeze_encoder:
        encoder = getattr(getattr(model, "network", model), "encoder", None)
        if not (source or resumed) or encoder is None:
            raise ConfigError("freeze_encoder needs init_from=, and a network with an `encoder`.")
        encoder.requires_grad_(False)
    if settings.compile and type(model).training_step is Trainable.training_step:
        model.training_setup.compiled = torch.compile(type(model).batch_loss)
    elif settings.compile:
        for part in model.children():
            part.compile()  # in place, so that the weights keep their names
    data.setup("fit")
    return model, data, source


def _prepare(settings: TrainSettings, model: Any) -> None:
    """Give the model its loss and optimiser, and drop what was fitted to its earlier weights."""
    if not isinstance(model, Trainable):  # a track extrapolator has a loss of its own
        model.prepare(settings.optimizer, settings.scheduler)
        return
    loss = build(settings.loss) if settings.loss else model.own_loss()
    model.train().prepare(loss, settings.optimizer, settings.scheduler)
    model.calibration = {}


def _start_from(source: Any, model: Any, settings: TrainSettings) -> None:
    """Copy the weights whose name and shape fit, unless they would be of little use."""
    wanted, offered = (
        {uncompiled(k): v for k, v in x.state_dict().items()} for x in (model, source)
    )
    fitting = {k: v for k, v in offered.items() if k in wanted and wanted[k].shape == v.shape}
    taken, size = (sum(x.numel() for x in weights.values()) for weights in (fitting, wanted))
    problem = None
    if taken <= LEAST_FITTING * size:
        problem = f"gives only {taken:,} of the model's {size:,} weights"
    elif not _same_transform(source, model):
        problem = "was trained with another model.transform"
    if problem and not (settings.allow_mismatch and fitting):
        raise CheckpointError(
            f"init_from={settings.init_from} {problem}. Leave model= and its settings out, so "
            "that the checkpoint brings its own, or set allow_mismatch=true."
        )
    model.load_state_dict(fitting, strict=False)
    fresh = dict.fromkeys(key.rpartition(".")[0] for key in wanted if key not in fitting)
    log.info("init_from: %s", f"could not take {', '.join(fresh)}" if fresh else "took every layer")
    if isinstance(source, Trainable):
        model.checkpoint_header.add_periods(source.checkpoint_header.periods)
    elif isinstance(source, LearnedTrack):
        model.days = sorted({*model.days, *source.days})


def _same_transform(*models: Any) -> bool:
    if not all(isinstance(getattr(model, "transform", None), Transform) for model in models):
        return True
    rates = torch.tensor([0.1, 1, 10, 100])  # not 0, where the choices differ harmlessly
    first, second = (model.transform.encode(rates) for model in models)
    return torch.allclose(first, second)


def _require_fitting_data(settings: TrainSettings, model: Trainable) -> None:
    history, steps = (settings.data.get(key) for key in ("history", "train_steps"))
    if history is not None and history < model.history:
        raise ConfigError(
            f"{model.label} needs {model.history} past frames, but data.history={history}. Raise "
            "that, or lower model.history."
        )
    if steps not in (None, model.train_steps):
        raise ConfigError(
            f"data.train_steps={steps} has no effect, since {model.label} trains on "
            f"{model.train_steps} lead times. Set model.leads or model.rollout instead."
        )


def _add_validation_metrics(settings: TrainSettings, model: Trainable) -> None:
    model.validation_members = settings.validation_members
    model.validation_metrics = {**model.validation_metrics, **settings.validation_metrics}
    if model.training_setup.loss.members or settings.monitor.name.endswith("/crps"):
        model.validation_metrics = {"crps": CRPS_SETTINGS, **model.validation_metrics}


def _add_layers(
    settings: TrainSettings, model: Trainable, data: RadarDataModule, source: Any
) -> None:
    """Add auxiliary predictors. A model that was trained with some keeps their normalisation."""
    known = model.auxiliary_predictors or getattr(source, "auxiliary_predictors", None)
    layers = Layers.of(settings.layers)
    if known and set(layers.stored()) <= set(known.stored()):
        model.add_layers(known.located(settings.layers))
    elif layers:
        model.add_layers(layers.normalised(data.uses("train")))
    data.serve(model.auxiliary_predictors)
