"""Build the model and the data module of a training run from its settings."""

import logging
from typing import Any

from raincast.checkpoints.files import take_weights
from raincast.checkpoints.loading import load, needs_training
from raincast.config.building import Spec, build, locate
from raincast.config.settings import TrainSettings
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError, require_count
from raincast.losses import LogCosh
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable
from raincast.nowcasting.layers import Layers
from raincast.runs.wiring import make_data

log = logging.getLogger(__name__)

CRPS_SETTINGS = {"_target_": "raincast.metrics.CRPS"}


def starting_weights(settings: TrainSettings) -> Nowcaster | None:
    """Load the model that `init_from` names, if any."""
    start = settings.init_from
    return load(start, trust=settings.trust, device="cpu") if start else None


def new_model(settings: TrainSettings, source: Nowcaster | None, resumed: Spec) -> Trainable:
    """Build the model, which will start from `source`, or go on as the `resumed` one."""
    spec = settings.model
    if not needs_training(spec):
        raise ConfigError(
            f"model={settings.model_name} is not trained here; score it with `raincast "
            "evaluate`. To fine-tune shipped weights, name them with init_from= instead."
        )
    if not issubclass(locate(spec["_target_"]), Trainable):
        return _track_extrapolator(settings, source)
    if isinstance(source, Trainable) and "row0" in spec:
        spec = {**spec, "row0": source.checkpoint_header.arguments.get("row0", spec["row0"])}
    if resumed.get("_target_") == spec["_target_"]:
        spec = _as_it_began(spec, resumed)
    steps = settings.data.get("steps", 12)
    require_count("data.steps", steps)
    loss = build(settings.loss) if settings.loss else LogCosh()
    context = {"thresholds": loss.thresholds, "steps": steps, "noise": loss.noise}
    is_autoregressive = spec.get("leads") in (None, 1) and not spec.get("guided")
    if is_autoregressive and not resumed:
        context |= loss.suits_recursion
    model = build(spec, **context)
    model.label = settings.name or model.label
    model.prepare(loss, settings.optimizer, settings.scheduler)
    return model


def _track_extrapolator(settings: TrainSettings, source: Nowcaster | None) -> Any:
    model = build(settings.model)
    model.restore({"label": settings.name or model.label, "days": getattr(source, "days", ())})
    model.prepare(settings.optimizer, settings.scheduler)
    return model


def _as_it_began(spec: Spec, resumed: Spec) -> dict[str, Any]:
    """Leave out the settings that came after the run began, and keep the defaults that it had."""
    began = {}
    for key, value in spec.items():
        if key not in resumed:
            continue
        if isinstance(value, dict) and isinstance(resumed[key], dict):
            value = {name: x for name, x in value.items() if name in resumed[key]}
        began[key] = resumed[key] if value in (None, "auto") else value
    return began


def assemble(
    settings: TrainSettings, model: Trainable | None, source: Nowcaster | None, resumed: Spec
) -> tuple[Trainable, RadarDataModule]:
    """Build the data, and the model unless one is given. Give it the weights of `source`."""
    if model is None:
        model = new_model(settings, source, resumed)
        if source is not None and settings.name == settings.model_name:
            model.label = f"{source.label.removesuffix('_tuned')}_tuned"
    else:
        loss = build(settings.loss) if settings.loss else model.own_loss()
        model.train().prepare(loss, settings.optimizer, settings.scheduler)
        model.label = settings.name or model.label
        model.calibration = {}
    if isinstance(model, Trainable):
        _add_validation_metrics(settings, model)
        _require_fitting_data(settings, model)
    data = make_data(settings)
    model.fit_to(data)
    if isinstance(model, Trainable):
        _add_layers(settings, model, data, source)
    if source is not None:
        fresh = take_weights(model, source)
        outcome = f"could not take {', '.join(fresh)}" if fresh else "took every layer"
        log.info("init_from: %s", outcome)
        if isinstance(source, Trainable):
            model.checkpoint_header.add_periods(source.checkpoint_header.periods)
    if settings.freeze_encoder:
        encoder = getattr(getattr(model, "network", model), "encoder", None)
        if source is None or encoder is None:
            raise ConfigError("freeze_encoder needs init_from=, and a network with an `encoder`.")
        encoder.requires_grad_(False)
    if settings.compile:
        parts: Any = [model.network] if hasattr(model, "network") else model.children()
        for part in parts:
            part.compile()  # in place, so that the weights keep their names
    data.setup("fit")
    return model, data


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
