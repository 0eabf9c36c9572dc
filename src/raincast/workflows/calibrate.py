"""The last step of training: fit on the validation data what the best weights still need."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import default_collate

from raincast.checkpoints.files import load_checkpoint, write_calibration
from raincast.data.datamodule import RadarDataModule
from raincast.data.source import DataSource
from raincast.models.trainable import Batch


def calibrate(
    path: Path, data: RadarDataModule, *, steps: int, cases: int, device: torch.device
) -> None:
    """Add the calibration to the run's own checkpoint at `path`."""
    model = load_checkpoint(path, trust=True).to(device).eval()
    model.calibration = {}
    with torch.no_grad():
        fitted = model.calibrate([_batches(s, steps, cases, device) for s in data.validated])
    if fitted:
        write_calibration(path, fitted)


def _batches(source: DataSource, steps: int, cases: int, device: torch.device) -> Iterator[Batch]:
    sequences, inner = source.sequences("validation"), slice(source.border, -source.border or None)
    for number in np.unique(np.linspace(0, len(sequences) - 1, cases).round().astype(int)):
        batch = default_collate([sequences[int(number)]])
        future = torch.full_like(batch["future"][:, :steps], torch.nan)
        future[..., inner, inner] = batch["future"][:, :steps, inner, inner]
        yield {key: value.to(device) for key, value in {**batch, "future": future}.items()}
