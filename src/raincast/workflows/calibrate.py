"""The last step of training: fit on the validation data what the best weights still need."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import default_collate

from raincast.checkpoints.files import load_checkpoint, write_calibration
from raincast.data.datamodule import RadarDataModule
from raincast.data.selection import room_around
from raincast.data.source import DataSource
from raincast.models.trainable import Batch


def calibrate(
    path: Path, data: RadarDataModule, *, steps: int, cases: int, device: torch.device
) -> None:
    """Add the calibration to the run's own checkpoint at `path`."""
    model = load_checkpoint(path, trust=True).to(device).eval()
    model.calibration = {}
    batches = [_batches(s, steps, model.calibration_min, cases, device) for s in data.validated]
    with torch.no_grad():
        fitted = model.calibrate(batches)
    if fitted:
        write_calibration(path, fitted)


def _batches(
    source: DataSource, steps: int, longest_min: float, cases: int, device: torch.device
) -> Iterator[Batch]:
    sequences, inner = source.sequences("validation"), slice(source.border, -source.border or None)
    room = room_around(source.store.records, source.step_s, source.masks["validation"])
    lengths = room[sequences.newest_inputs, 1].clip(max=60 * longest_min // source.step_s)
    for number in np.unique(np.linspace(0, len(sequences) - 1, cases).round().astype(int)):
        own = replace(sequences, steps=max(steps, int(lengths[number])))
        batch = default_collate([own[int(number)]])
        future = torch.full_like(batch["future"], torch.nan)
        future[..., inner, inner] = batch["future"][..., inner, inner]
        batch |= {"future": future[:, :steps], "later": future[:, steps:]}
        yield {key: value.to(device) for key, value in batch.items()}
