"""Take apart the batches that `RadarDataModule` serves."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from raincast.nowcasting.info import Resolution
from raincast.nowcasting.inputs import Inputs
from raincast.radar.grid import Grid

Batch = Mapping[str, Tensor]


def past_of(batch: Batch) -> Tensor:
    """Return what a model is given: any auxiliary predictors, then the past frames."""
    if "layers" not in batch:
        return batch["past"]
    return torch.cat([batch["layers"], batch["past"]], dim=1)


def resolution_of(batch: Batch, item: int = 0) -> Resolution:
    """Return the resolution of one sequence, or 5 min and 1 km if the batch does not state it."""
    if "step_min" not in batch:
        return Resolution()
    return Resolution(float(batch["step_min"][item]), *batch["cell_km"][item].tolist())


def inputs_of(batch: Batch, grid: Grid | None = None) -> Iterator[Inputs]:
    """Yield each sequence of a batch on `grid`, as the pipeline's `prepare` takes it."""
    frames = torch.cat([batch[key] for key in ("earlier", "past") if key in batch], dim=1)
    for item, sequence in enumerate(frames.cpu().numpy()):
        inputs, resolution = Inputs(sequence, grid=grid), resolution_of(batch, item)
        if "step_min" in batch:
            inputs.step_min, inputs.sides_km = resolution.step_min, resolution[1:]
        if "time" in batch:
            ages = np.timedelta64(round(60 * resolution.step_min), "s") * np.arange(len(sequence))
            inputs.times = np.datetime64(int(batch["time"][item]), "s") - ages[::-1]
        if "layers" in batch:
            inputs.layers = batch["layers"][item].cpu().numpy()
        yield inputs
