"""Fit a trained model's calibration on validation data."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch.utils.data import default_collate

from raincast.data.batches import Batch, inputs_of
from raincast.data.datamodule import RadarDataModule
from raincast.data.selection import room_around
from raincast.data.source import DataSource
from raincast.errors import ConfigError, require_count
from raincast.machine.progress import with_progress
from raincast.models.calling import evaluating
from raincast.models.trainable import Trainable
from raincast.nowcasting.info import ModelInfo
from raincast.nowcasting.pipeline import prepare

log = logging.getLogger(__name__)


def calibrate(model: Trainable, data: RadarDataModule, *, cases: int = 50) -> None:
    """Fit a model's calibration, in place. `raincast.train` does this by itself.

    Use it after training in your own Trainer, and before saving the checkpoint. Depending on the
    model, it fits probability matching, probability thresholds or the ensemble's noise.

    Args:
        model: A trained model.
        data: The data whose validation split is used.
        cases: The most forecasts to make from each data source.

    Raises:
        ConfigError: The data has no validation split.
    """
    require_count("cases", cases)
    if not data.validates:
        raise ConfigError("Calibration needs validation data. Set data.split.validation.")
    data.fit_to(history=model.history, train_steps=model.train_steps)
    data.serve(model.auxiliary_predictors)
    model.calibration = {}
    steps = min(source.sequences("validation").steps for source in data.validated)
    steps = min(steps, model.max_steps or steps)
    log.info("Calibrating on up to %d validation cases of each source.", cases)
    settings = (steps, cases, model.device, "Calibrating", model.calibration_min)
    with torch.no_grad(), evaluating(model):
        prepared = partial(_with_outages_filled, info=model.info)
        batches = [map(prepared, validation_batches(x, *settings)) for x in data.validated]
        model.calibration = model.calibrate(batches)


def _with_outages_filled(batch: Batch, info: ModelInfo) -> Batch:
    (given,) = inputs_of(batch)
    frames = prepare(given, info, warn=False, any_resolution=True).frames
    past = torch.from_numpy(frames)[None].to(batch["past"].device)
    return {key: value for key, value in batch.items() if key != "earlier"} | {"past": past}


def validation_batches(
    source: DataSource,
    steps: int,
    cases: int,
    device: torch.device,
    activity: str,
    later_min: float = 0,
) -> Iterator[Batch]:
    """Yield up to `cases` validation sequences, evenly spread, each as a batch of one.

    A batch's "future" has `steps` frames, with NaN in the unscored border. "later" holds any
    further ones up to `later_min`. The progress bar is labelled by `activity`.
    """
    sequences, inner = source.sequences("validation"), slice(source.border, -source.border or None)
    room = room_around(source.store.records, source.step_s, source.masks["validation"])
    lengths = room[sequences.newest_inputs, 1].clip(max=60 * later_min // source.step_s)
    numbers = np.unique(np.linspace(0, len(sequences) - 1, cases).round().astype(int))
    for number in with_progress(numbers, f"{activity} on {source.name}", len(numbers)):
        longest = replace(sequences, steps=max(steps, int(lengths[number])), with_earlier=True)
        batch = default_collate([longest[int(number)]])
        future = torch.full_like(batch["future"], torch.nan)
        future[..., inner, inner] = batch["future"][..., inner, inner]
        batch |= {"future": future[:, :steps], "later": future[:, steps:]}
        yield {key: value.to(device) for key, value in batch.items()}
