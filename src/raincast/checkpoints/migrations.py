"""Bring a checkpoint to today's format, in one step for each format."""

from pathlib import Path
from typing import Any

from raincast.config import migrations as of_settings
from raincast.models.header import CHECKPOINT_KEY

Checkpoint = dict[str, Any]


def migrate(checkpoint: Checkpoint, path: Path) -> None:
    """Bring the `checkpoint` that was read from `path` to today's format, in place."""
    header = checkpoint[CHECKPOINT_KEY]
    for step in STEPS[header["format_version"] - 1 :]:
        step(checkpoint, header, path)
        header["format_version"] += 1
    header["run"] = header["run"] and of_settings.migrated(header["run"])


def _from_1(checkpoint: Checkpoint, header: Checkpoint, path: Path) -> None:
    header["calibration"] = header.get("calibration") or {}


def _from_2(checkpoint: Checkpoint, header: Checkpoint, path: Path) -> None:
    """Leave the resolution and the growth bound to the model's arguments."""
    header.setdefault("info", None)


def _from_3(checkpoint: Checkpoint, header: Checkpoint, path: Path) -> None:
    """Change nothing: the record of a calibration has a default for what format 4 added."""


def _from_4(checkpoint: Checkpoint, header: Checkpoint, path: Path) -> None:
    """Add the keys that were optional. A run's folder knows the settings that its files lack."""
    folder = path.absolute().parent
    if not header.get("run") and folder.name == "checkpoints":
        header["run"] = of_settings.recorded_settings(folder.parent)
    header["run"] = header.get("run") or {}
    header.setdefault("periods", [])
    if header["model"]["_target_"] == "raincast.models.learned.Learned":
        header["model"].setdefault("inflow", False)  # as its calibration was fitted
    if "optimizer_states" in checkpoint:
        checkpoint.setdefault("wandb_id", None)
        checkpoint.setdefault("data_digests", {})


STEPS = (_from_1, _from_2, _from_3, _from_4)
