"""Train a model, or carry a run on."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lightning import seed_everything

from raincast.checkpoints.files import read_checkpoint
from raincast.checkpoints.loading import checkpoint_path
from raincast.checkpoints.saving import BEST, LAST
from raincast.errors import CheckpointError, ConfigError
from raincast.machine.files import write_atomically
from raincast.models.header import CHECKPOINT_KEY
from raincast.models.trainable import Trainable
from raincast.runs.composing import composed
from raincast.runs.folder import open_run
from raincast.runs.launchers import is_rank_zero
from raincast.runs.overrides import architecture_of
from raincast.runs.processes import on_devices
from raincast.runs.settings import TrainSettings
from raincast.runs.wiring import left_in_place
from raincast.workflows.assembling import assemble, new_model, starting_weights
from raincast.workflows.fitting import fit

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
    if architecture_of(str(init_from)) and model_object is None:
        overrides = [f"init_from={init_from}", *overrides]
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
    return new_model(settings, None, {})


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
        source = starting_weights(settings)
        resumed = stored.get(CHECKPOINT_KEY, {}).get("model", {})
        model, data = assemble(settings, model, source, resumed)
        if resume:
            _require_resumable(stored, model, resume)
            log.info("Resuming at step %d from %s", stored["global_step"], resume)
            if is_rank_zero() and not same_run and (best := resume.with_name(BEST)).exists():
                write_atomically(folder / BEST, best.read_bytes())
        del stored
        current.record_data(data.store)
        return TrainingRun(current.folder, fit(settings, current, model, data, resume, source))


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
