"""Load a model by its name, its file or its W&B artifact."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import h5py
import torch
from omegaconf import OmegaConf
from yaml import YAMLError

from raincast.checkpoints.files import load_checkpoint
from raincast.checkpoints.keras import load_keras_rainnet
from raincast.config.building import Spec, build, locate
from raincast.errors import CheckpointError, ConfigError, require_choice
from raincast.machine.files import CONF, cache_folder, model_names
from raincast.models.base import Nowcaster
from raincast.models.devices import best_device, gpu_problem
from raincast.models.learned import Learned
from raincast.models.learned_tracks import LearnedTrack
from raincast.models.trainable import Trainable

WANDB_SCHEME = "wandb://"
WEIGHTS = Path(__file__).parent / "weights"
TRACKS = WEIGHTS / "tracks" / "learned.ckpt"
LEARNED = "raincast.models.learned.Learned"
Device = str | torch.device


def load(
    name: str | os.PathLike[str],
    *,
    trust: bool = False,
    calibrated: bool = True,
    device: Device = "auto",
) -> Nowcaster:
    """Load a model that is ready to nowcast.

    Args:
        name: A model that needs no training, such as "pretrained" or "dense"; a checkpoint or a
            run's folder; RainNet's Keras file; or wandb://entity/project/name:alias.
        trust: Let a checkpoint build classes from outside raincast, which could run any code.
        calibrated: False leaves out what the model has fitted on validation data.
        device: Where a network runs. "auto" is a GPU if there is one.

    Returns:
        The model, in evaluation mode.

    Raises:
        ConfigError: There is no such model, or it has no weights yet.
        CheckpointError: The file cannot be read, or needs `trust`.

    Examples:
        >>> load("pretrained").info.history
        4
    """
    name, names = os.fspath(name), model_names()
    if name in names:
        spec = model_config(CONF / "model" / f"{name}.yaml")
        return from_config(spec, name, calibrated=calibrated, device=device)
    path = checkpoint_path(name)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise ConfigError(f"{name!r} is no model and no file. The models are: {', '.join(names)}.")
    if is_keras(path):
        return _ready(load_keras_rainnet(path), calibrated, device)
    return _ready(load_checkpoint(path, trust=trust), calibrated, device)


def is_keras(path: Path) -> bool:
    """Say whether `path` is an HDF5 file, as RainNet's published weights are."""
    return path.is_file() and h5py.is_hdf5(path)


def model_config(path: Path) -> Spec:
    """Read the `_target_` and arguments of a model from its YAML file."""
    try:
        settings: Any = OmegaConf.to_container(OmegaConf.load(path))
        spec = settings if "_target_" in settings else settings.get("model", {})
        # Only networks that are still to be trained take their class from another config.
        return {"_target_": LEARNED, **spec} if "defaults" in settings else spec
    except (OSError, AttributeError, TypeError, YAMLError) as error:
        raise ConfigError(f"{path} is no config of a model: {error}") from error


def _usable(device: Device) -> torch.device:
    if device == "auto":
        return torch.device(best_device())
    if str(device).startswith("cuda") and (problem := gpu_problem()):
        raise ConfigError(f"device={device} cannot be used: {problem}")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0].partition(". ")[0][:120]
        raise ConfigError(f"device={device} cannot be used: {reason}. Use auto or cpu.") from None


def _ready(model: Nowcaster, calibrated: bool, device: Device) -> Nowcaster:
    device = _usable(device)
    if next(model.parameters(), None) is not None:  # the baselines work in NumPy
        model.to(device)
    for part in () if calibrated else model.modules():
        if isinstance(part, Trainable):
            part.calibration = {}
    return model.eval()


def from_config(
    spec: Spec, name: str, *, calibrated: bool = True, device: Device = "cpu"
) -> Nowcaster:
    """Build a model that needs no training."""
    if needs_training(spec):
        raise ConfigError(
            f"{name} has no weights yet. Train it with `raincast train model={name}`, then use "
            "that run's checkpoints/best.ckpt as the checkpoint."
        )
    model = build(spec)
    model.label = name
    return _ready(model, calibrated, device)


def needs_training(spec: Spec) -> bool:
    """Say whether `spec` describes a model that has to be trained first."""
    target = locate(spec.get("_target_"))
    return isinstance(target, type) and issubclass(target, Trainable | LearnedTrack)


def pretrained(weights: str, architecture: str | None = None) -> Nowcaster:
    """Load weights that ship in the package.

    Args:
        weights: The name of their file.
        architecture: The model config that fine-tunes them. Only `init_from` reads it.
    """
    require_choice("model.weights", weights, sorted(path.stem for path in WEIGHTS.glob("*.ckpt")))
    model = load_checkpoint(WEIGHTS / f"{weights}.ckpt")
    if isinstance(model, Learned):
        model.forecasts_inflow = model.checkpoint_header.arguments["inflow"] = True
    periods = json.loads((WEIGHTS / "periods.json").read_bytes())
    model.checkpoint_header.add_periods(periods.get(weights, ()))
    return model


def track_extrapolator(
    checkpoint: str | None = None, *, trust: bool = False, cell_km: float = 1, step_min: float = 5
) -> LearnedTrack:
    """Load the shipped track extrapolator, or a `checkpoint`, for data at this resolution."""
    model: Any = load_checkpoint(checkpoint_path(checkpoint or str(TRACKS)), trust=trust)
    if not isinstance(model, LearnedTrack):
        raise CheckpointError(f"{checkpoint} holds a nowcast, and no track extrapolator.")
    model.cell_km, model.step_min = cell_km, step_min
    return model.eval()


def checkpoint_path(reference: str, in_run: str = "best.ckpt") -> Path:
    """Return the local path of a checkpoint.

    A run's folder stands for its file `in_run`. A W&B artifact is first downloaded into the cache.
    """
    if not reference.startswith(WANDB_SCHEME):
        path = Path(reference).expanduser()
        run = path / "checkpoints" if (path / "checkpoints").is_dir() else path
        return run / in_run if path.is_dir() else path
    import wandb

    try:
        artifact = wandb.Api().artifact(reference.removeprefix(WANDB_SCHEME))
        folder = hashlib.sha256(artifact.digest.encode()).hexdigest()[:16]
        root = Path(artifact.download(root=str(cache_folder() / "artifacts" / folder)))
    except (wandb.Error, ValueError, OSError) as error:
        raise CheckpointError(
            f"Cannot get {reference}: {error} Check `wandb login` and the form "
            "wandb://entity/project/name:alias."
        ) from error
    files = sorted(root.rglob("*.ckpt"))
    if len(files) != 1:
        raise CheckpointError(f"{reference} holds {len(files)} .ckpt files, not one.")
    return files[0]
