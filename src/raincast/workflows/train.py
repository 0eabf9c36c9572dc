"""Train a model, or carry a run on."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lightning import seed_everything

from raincast.checkpoints.files import (
    read_checkpoint,
    take_weights,
)
from raincast.checkpoints.loading import checkpoint_path, load, needs_training
from raincast.checkpoints.saving import BEST, LAST
from raincast.data.datamodule import RadarDataModule
from raincast.errors import CheckpointError, ConfigError, require_count
from raincast.machine.files import write_atomically
from raincast.models.base import Nowcaster
from raincast.models.trainable import CHECKPOINT_KEY, Trainable
from raincast.nowcasting.layers import Layers
from raincast.runs.composing import composed
from raincast.runs.folder import open_run
from raincast.runs.launchers import is_rank_zero
from raincast.runs.overrides import architecture_of
from raincast.runs.processes import on_devices
from raincast.runs.settings import TrainSettings
from raincast.runs.wiring import left_in_place, make_data
from raincast.settings.building import Spec, build, locate
from raincast.workflows.fitting import fit

log = logging.getLogger(__name__)

CRPS_SETTINGS = {"_target_": "raincast.metrics.CRPS"}


@dataclass(frozen=True)
class TrainingRun:
    """What `raincast.train` returns.

    Attributes:
        folder: The run's folder.
        score: The best monitored score, or None without validation.
    """

    folder: Path
    score: float | None

    @property
    def best(self) -> Path:
        """The checkpoint with the best monitored score, with its calibration."""
        return self.folder / "checkpoints" / BEST

    @property
    def last(self) -> Path:
        """The latest checkpoint, from which the run can be resumed."""
        return self.folder / "checkpoints" / LAST

    @property
    def weights(self) -> Path:
        """The best checkpoint without the optimiser's state, for sharing."""
        return self.folder / "checkpoints" / "weights.ckpt"


def train(
    model: str | Trainable | None = None,
    *,
    loss: str | None = None,
    data: str | os.PathLike[str] | None = None,
    experiment: str | None = None,
    init_from: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    run_dir: str | os.PathLike[str] | None = None,
) -> TrainingRun:
    """Train a model, as `raincast train` does.

    Args:
        model: The name of a model config, or a model object, which is trained in place.
        loss: The name of a loss config. A model object otherwise keeps its own loss.
        data: The name of a data config, or the path of radar files or a store; by default the
            sample.
        experiment: The name of an experiment config.
        init_from: Weights to fine-tune: a shipped model's name, a checkpoint or a run's folder.
        resume: A checkpoint whose run is carried on, or "auto" for the last one in `run_dir`.
        overrides: Further settings as on the command line, such as "trainer.max_steps=100".
        run_dir: The folder for checkpoints and logs; by default a new one under runs/.

    Returns:
        The run's folder, checkpoints and best score.

    Raises:
        RaincastError: A setting or the data cannot be used, or the loss diverged.
    """
    model_object = None if model is None or isinstance(model, str) else model
    if model_object is not None and not isinstance(model_object, Trainable):
        raise ConfigError(
            f"A {type(model_object).__name__} cannot be trained; raincast.create makes one."
        )
    groups = {
        "model": None if model_object else model,
        "loss": loss,
        "data": data,
        "experiment": experiment,
    }
    values: dict[str, Any] = {"init_from": init_from, "resume": resume, "run_dir": run_dir}
    if architecture_of(str(init_from)) and model_object is None:
        overrides = [f"init_from={init_from}", *overrides]
    if model_object is not None:
        values |= {"model_name": model_object.label, "model": model_object.description()["model"]}
    settings = composed("train", groups, overrides, values)
    if (
        model_object is not None
        and loss is None
        and not any(o.lstrip("+").startswith("loss") for o in overrides)
    ):
        settings["loss"] = {}
    with left_in_place([] if model_object is None else [model_object]):
        run = run_training(TrainSettings.of(settings), model_object)
    if model_object is not None:  # on several devices, a copy was trained
        model_object.load_state_dict(read_checkpoint(run.last)["state_dict"])
    return run


def create(
    model: str = "rainnet_small", *, loss: str | None = None, overrides: Sequence[str] = ()
) -> Trainable:
    """Build an untrained model with its loss and optimiser, for `train` or your own Trainer.

    Args:
        model: The name of a model config.
        loss: The name of a loss config.
        overrides: Further settings as on the command line, such as "model.network.width=4".

    Raises:
        ConfigError: The model needs no training, or the loss does not fit it.
    """
    values = composed("train", {"model": model, "loss": loss}, overrides, {})
    settings = TrainSettings.of(values)
    return _new_model(settings, None, {})


def run_training(settings: TrainSettings, model: Trainable | None = None) -> TrainingRun:
    """Run `raincast train`. A `model` replaces the one that the settings name."""
    return on_devices(partial(_train, settings, model), settings.trainer)


def _train(settings: TrainSettings, model: Trainable | None) -> TrainingRun:
    folder = Path(settings.run_dir).expanduser() / "checkpoints"
    resume = _resume_path(settings.resume, folder)
    stored = read_checkpoint(resume) if resume else {}
    same_run = resume is not None and resume.parent.resolve() == folder.resolve()
    with open_run(settings, resuming=same_run, wandb_id=stored.get("wandb_id")) as current:
        seed_everything(settings.seed, verbose=False)
        source = _starting_weights(settings)
        resumed = stored.get(CHECKPOINT_KEY, {}).get("model", {})
        model, data = _assemble(settings, model, source, resumed)
        if resume:
            _require_resumable(stored, model, resume)
            log.info("Resuming at step %d from %s", stored["global_step"], resume)
            if is_rank_zero() and not same_run and (best := resume.with_name(BEST)).exists():
                write_atomically(folder / BEST, best.read_bytes())
        del stored
        current.record_data(data.store)
        return TrainingRun(current.folder, fit(settings, current, model, data, resume, source))


def _starting_weights(settings: TrainSettings) -> Nowcaster | None:
    start = settings.init_from
    if start == "pretrained":  # the latest weights of the architecture that was chosen
        target, network = settings.model["_target_"], settings.model.get("network") or {}
        if target == "raincast.models.advected.Advected":
            start = "pretrained_1"
        elif target == "raincast.models.evolving.Evolving" and not network.get("smooth_inflow"):
            start = "pretrained_3"
    return load(start, trust=settings.trust, device="cpu") if start else None


def _resume_path(resume: str | None, folder: Path) -> Path | None:
    if resume == "auto":
        return folder / LAST if (folder / LAST).exists() else None
    return checkpoint_path(resume, LAST) if resume else None


def _require_resumable(stored: dict[str, Any], model: Trainable, path: Path) -> None:
    if "optimizer_states" not in stored:
        raise CheckpointError(f"{path} holds weights alone. Start from it with init_from=.")
    then, now = (
        {**header["model"], "layers": list(header.get("layers", ()))}
        for header in (stored[CHECKPOINT_KEY], model.description())
    )
    if changed := [f"{key} was {then[key]}" for key in now if then.get(key, now[key]) != now[key]]:
        raise CheckpointError(
            f"{path} is of another model: {'; '.join(changed)}. Resume with the settings in that "
            "run's config.yaml, or start a new run from it with init_from=."
        )


def _new_model(settings: TrainSettings, source: Nowcaster | None, resumed: Spec) -> Trainable:
    spec = settings.model
    if not needs_training(spec):
        raise ConfigError(
            f"model={settings.model_name} is not trained here; score it with `raincast "
            "evaluate`. To fine-tune shipped weights, name them with init_from= instead."
        )
    if not issubclass(locate(spec["_target_"]), Trainable):  # it brings its own loss
        learner = build(spec)
        learner.restore(
            {"label": settings.name or learner.label, "days": getattr(source, "days", ())}
        )
        learner.prepare(settings.optimizer, settings.scheduler)
        return learner
    loss = build(settings.loss)
    if isinstance(source, Trainable) and "row0" in source.settings and "row0" in spec:
        spec = {**spec, "row0": source.settings["row0"]}
    if resumed.get("_target_") == spec["_target_"]:
        # A run goes on as it began: without settings that came later, and with its own defaults.
        spec = {
            k: resumed[k] if v in (None, "auto") else v for k, v in spec.items() if k in resumed
        }
        if isinstance(network := spec.get("network"), dict):
            spec["network"] = {k: v for k, v in network.items() if k in resumed["network"]}
    steps = settings.data.get("steps", 12)
    require_count("data.steps", steps)
    recursive = spec.get("leads") in (None, 1) and not spec.get("guided")
    loss_defaults = loss.suits_recursion if recursive and not resumed else {}
    model = build(spec, thresholds=loss.thresholds, steps=steps, noise=loss.noise, **loss_defaults)
    model.label = settings.name or model.label
    model.prepare(loss, settings.optimizer, settings.scheduler)
    return model


def _assemble(
    settings: TrainSettings, model: Trainable | None, source: Nowcaster | None, resumed: Spec
) -> tuple[Trainable, RadarDataModule]:
    """Build the model and its data, and give the model the weights of `source`."""
    is_unnamed = model is None and settings.name == settings.model_name
    if model is None:
        model = _new_model(settings, source, resumed)
    else:
        loss = build(settings.loss) if settings.loss else model.own_loss()
        model.train().prepare(loss, settings.optimizer, settings.scheduler)
        model.label, model.calibration = settings.name or model.label, {}
    if source is not None and is_unnamed:
        model.label = f"{source.label.removesuffix('_tuned')}_tuned"
    if isinstance(model, Trainable):
        model.validation_members = settings.validation_members
        model.validation_metrics = {**model.validation_metrics, **settings.validation_metrics}
        if model.loss.members or settings.monitor.name.endswith("/crps"):
            model.validation_metrics = {"crps": CRPS_SETTINGS, **model.validation_metrics}
    data = make_data(settings)
    model.fit_to(data)
    if isinstance(model, Trainable):
        _add_layers(settings, model, data, source)
    if source is not None:
        fresh = take_weights(model, source)
        log.info(
            "init_from: %s", f"could not take {', '.join(fresh)}" if fresh else "took every layer"
        )
    if settings.freeze_encoder:
        encoder = getattr(getattr(model, "network", model), "encoder", None)
        if source is None or encoder is None:
            raise ConfigError("freeze_encoder needs init_from=, and a network with an `encoder`.")
        encoder.requires_grad_(False)
    if settings.compile:
        for part in [model.network] if hasattr(model, "network") else model.children():
            part.compile()  # in place, so that the weights keep their names
    data.setup("fit")
    return model, data


def _add_layers(
    settings: TrainSettings, model: Trainable, data: RadarDataModule, source: Any
) -> None:
    """Add auxiliary predictors. A model that was trained with some keeps their normalisation."""
    known = model.layers or getattr(source, "layers", None)
    layers = Layers.of(settings.layers)
    if known and set(layers.stored()) <= set(known.stored()):
        model.add_layers(known.located(settings.layers))
    elif layers:
        model.add_layers(layers.normalised(data.uses("train")))
    data.serve(model.layers)
