"""Read and write checkpoints. Loading someone else's file never runs their code."""

import io
import pickle
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from raincast.checkpoints.migrations import migrate
from raincast.config.building import build, locate, targets_in
from raincast.errors import CheckpointError, ConfigError, RaincastError
from raincast.machine.files import write_atomically
from raincast.models.header import CHECKPOINT_KEY, FORMAT_VERSION
from raincast.models.schedules import warmup_cosine
from raincast.models.trainable import Trainable

HARMLESS = ("raincast.networks.", "raincast.models.", "raincast.losses.", "torch.optim.")


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Read a checkpoint's tensors and plain values, and check its format version."""
    try:
        checkpoint = torch.load(Path(path).expanduser(), map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise CheckpointError(f"Cannot open the checkpoint {path}: {error.strerror}.") from error
    except pickle.UnpicklingError as error:
        raise CheckpointError(
            f"{path} is no checkpoint, or holds objects that could run code. raincast loads only "
            "tensors and plain values."
        ) from error
    except Exception as error:  # damaged bytes can make the reader raise anything
        raise CheckpointError(f"{path} is truncated or no checkpoint. Get it again.") from error
    header = checkpoint.get(CHECKPOINT_KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(header, dict) or not isinstance(header.get("format_version"), int):
        raise CheckpointError(f"{path} was not written by raincast, so it names no model.")
    if header["format_version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has checkpoint format {header['format_version']}, and this raincast reads up "
            f"to {FORMAT_VERSION}. Upgrade raincast."
        )
    migrate(checkpoint, Path(path).expanduser())
    return checkpoint


def write_checkpoint(checkpoint: dict[str, Any], path: str | Path) -> None:
    """Write a checkpoint atomically, unless its weights are no longer finite."""
    if not all(weights.isfinite().all() for weights in checkpoint["state_dict"].values()):
        raise RaincastError(
            f"The weights are no longer finite, so training stopped and {path} is left as it was. "
            "Resume with a lower optimizer.lr, or set trainer.gradient_clip_val."
        )
    content = io.BytesIO()
    torch.save(checkpoint, content)
    write_atomically(path, content.getvalue())


def write_weights(source: Path, path: Path) -> None:
    """Copy what nowcasts and fine-tuning need, without the state of the training."""
    checkpoint = read_checkpoint(source)
    write_checkpoint({key: checkpoint[key] for key in (CHECKPOINT_KEY, "state_dict")}, path)


def write_calibration(path: Path, calibration: dict[str, Any]) -> None:
    """Put a `calibration` into the checkpoint at `path`."""
    checkpoint = read_checkpoint(path)
    checkpoint[CHECKPOINT_KEY]["calibration"] = calibration
    write_checkpoint(checkpoint, path)


def load_checkpoint(
    path: str | Path, *, trust: bool = False, named: Iterable[str] = ()
) -> Trainable:
    """Rebuild a checkpoint's model.

    Classes from outside raincast are built only with `trust`, or if the user has `named` them.
    """
    checkpoint = read_checkpoint(path)
    spec = checkpoint[CHECKPOINT_KEY].get("model")
    if not trust:
        require_trusted(path, spec, named)
    try:
        model = build(spec)
        model.restore(checkpoint[CHECKPOINT_KEY])
        model.load_state_dict(checkpoint["state_dict"])
    except ConfigError as error:
        copy = Path(path).absolute().parent.parent / "source"
        if isinstance(error.__cause__, ImportError) and copy.is_dir():
            raise CheckpointError(f"{error} The run has a copy: set PYTHONPATH={copy}.") from None
        raise
    except (RuntimeError, KeyError, AttributeError) as error:
        raise CheckpointError(f"The weights in {path} do not fit the model it names.") from error
    # Every run has files of these names, so its label says more.
    stem = Path(path).stem
    model.weights_name = f"{model.label}/{stem}" if stem in ("best", "last", "weights") else stem
    return model


def require_trusted(path: str | Path, settings: Any, named: Iterable[str] = ()) -> None:
    """Refuse a checkpoint whose `settings` name code that is neither harmless nor `named`."""
    foreign = sorted(x for x in set(targets_in(settings)) - set(named) if not _is_harmless(x))
    if foreign:
        raise CheckpointError(
            f"{path} wants to build {', '.join(foreign)}, which is not one of raincast's models "
            "or networks and could run any code. If you trust the file, pass trust=true."
        )


def _is_harmless(target: str) -> bool:
    """Say whether `target` is a part of a model or of its training. Its name is checked first."""
    if not target.startswith(HARMLESS):
        return False
    try:
        found = locate(target)
    except ConfigError:
        return False
    is_part = isinstance(found, type) and issubclass(found, nn.Module | Optimizer | LRScheduler)
    return found is warmup_cosine or (is_part and found.__module__.startswith(HARMLESS))


class SafeCheckpointIO(TorchCheckpointIO):
    """Makes Lightning save and resume through the functions above."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)
