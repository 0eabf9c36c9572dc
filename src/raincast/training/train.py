"""Train a model, or carry a run on."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from raincast.checkpoints.files import read_checkpoint
from raincast.checkpoints.saving import BEST, LAST
from raincast.config.composing import composed
from raincast.config.overrides import quoted, understood
from raincast.config.settings import TrainSettings
from raincast.errors import ConfigError
from raincast.models.trainable import Trainable
from raincast.runs.folder import open_run
from raincast.runs.launchers import is_rank_zero
from raincast.runs.own_code import edited_since, keep_copy, own_code
from raincast.runs.plan import plan
from raincast.runs.processes import on_devices
from raincast.runs.wiring import left_in_place
from raincast.training.assembling import assemble, new_model
from raincast.training.fitting import fit
from raincast.training.recipes import with_model
from raincast.training.resuming import Resumption

log = logging.getLogger(__name__)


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
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    if model is None and experiment is None:
        named = [f"{key}={quoted(os.fspath(x))}" for key, x in values.items() if x is not None]
        named += [f"loss={loss}"] if loss else []
        overrides = with_model([*named, *understood(overrides)])
    if model_object is not None:
        values |= {"model_name": model_object.label, "model": model_object.description()["model"]}
    settings = composed("train", groups, overrides, values)
    chooses_loss = loss is not None or any(o.lstrip("+").startswith("loss") for o in overrides)
    if model_object is not None and not chooses_loss:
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
    return new_model(settings)


def run_training(settings: TrainSettings, model: Trainable | None = None) -> TrainingRun:
    """Run `raincast train`. A `model` replaces the one that the settings name."""
    return on_devices(partial(_train, settings, model), settings.trainer)


def _train(settings: TrainSettings, model: Trainable | None) -> TrainingRun:
    folder = Path(settings.run_dir).expanduser()
    # The settings do not show whether an object's weights and code are still the same.
    may_be_finished = model is None or settings.resume
    if may_be_finished and (result := plan(folder, settings).result):
        log.warning("%s holds this run, which has finished.", folder)
        _warn_of_edits(settings, folder)
        return TrainingRun(folder, result["score"])
    resumption = Resumption.of(settings)
    parts = None
    if resumption:  # which may be refused, and must then leave the folder as it was
        parts = assemble(settings, model, resumption.path)
        parts[0].checkpoint_header.add_periods(resumption.header["periods"])
        resumption.require_same(*parts[:2])
    in_place = bool(resumption and resumption.in_place)
    wandb_id = resumption.stored["wandb_id"] if resumption else None
    with open_run(settings, resuming=in_place, wandb_id=wandb_id) as current:
        model, data, source = parts or assemble(settings, model, None)
        if is_rank_zero():
            if resumption:
                resumption.begin(folder / "checkpoints")
                _warn_of_edits(settings, folder)
            keep_copy(own_code(settings.plain(), model.modules()), folder)
        current.record_data(data.first.store)
        score = fit(settings, current, model, data, source, resumption)
        return TrainingRun(folder, score)


def _warn_of_edits(settings: TrainSettings, folder: Path) -> None:
    if edited := edited_since(own_code(settings.plain()), folder):
        log.warning("%s has been edited since this run began.", " and ".join(edited))
