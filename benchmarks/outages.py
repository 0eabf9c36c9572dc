"""How often sound data is taken for an outage, and what a real outage costs."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

import raincast
from benchmarks.inputs import RY, RY_ODIM, YW, radar_files
from benchmarks.measuring import Result
from raincast.archive.sample import sample_store
from raincast.metrics import CSI
from raincast.nowcasting.outages import find_outages

KNMI = "knmi-rain-2010-08-26"
SEQUENCES = (RY, "dwd-ry-2020-09-07", "dwd-ry-2025-09-21", RY_ODIM, YW, KNMI)
SEQUENCES += ("knmi-netcdf-2011-09-10",)


def _half_zeroed(frames: Any, index: int) -> Any:
    covered = np.flatnonzero(np.isfinite(frames[index]).any(axis=0))
    return frames[index] * (np.arange(frames.shape[2]) > covered.mean())


SPOILS: dict[str, Callable[[Any, int], Any]] = {
    "zeroed": lambda frames, index: frames[index] * 0,
    "half zeroed": _half_zeroed,
    "missing": lambda frames, index: frames[index] * np.nan,
    "repeated": lambda frames, index: frames[index - 1],
}


def false_alarms() -> Iterator[Result]:
    for name in ("the sample", *SEQUENCES):
        frames = raincast.read(sample_store() if name == "the sample" else radar_files(name)).values
        found = [find_outages(frames[end - 4 : end]) for end in range(4, len(frames) + 1)]
        kinds = [{outage.kind for outage in outages} for outages in found]
        counts = {k: sum(k in own for own in kinds) for k in ("missing", "zeroed", "repeated")}
        yield Result(
            f"{name}, windows flagged", sum(map(bool, found)), f"of {len(found)}: {counts}"
        )


def _skill(model: Any, cases: list[Any], spoil: Any = None, index: int = 0) -> Any:
    """The mean CSI at 1 mm/h and the total rain, from four frames."""
    csi, total = CSI([1]), 0.0
    for frames in cases:
        past = frames[:5].copy()
        if spoil:
            past[index] = spoil(past, index)
        forecast = model.nowcast(past[1:], 12)
        csi.update(torch.from_numpy(forecast)[None], torch.from_numpy(frames[5:])[None])
        total += np.nansum(forecast, dtype=float)
    return np.array([float(csi.compute().nanmean()), total])


def costs(names: tuple[str, ...] = ("dense", "pretrained")) -> Iterator[Result]:
    frames = raincast.read(radar_files(KNMI)).values
    rows, columns = (np.flatnonzero(np.isfinite(frames[0]).any(axis=axis)) for axis in (1, 0))
    frames = frames[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    cases = [frames[first : first + 17] for first in range(0, len(frames) - 16, 12)]
    for name in names:
        model = raincast.load(name)
        sound = _skill(model, cases)
        for kind, spoil in SPOILS.items():
            csi, rain = np.transpose([_skill(model, cases, spoil, n) / sound for n in (1, 2, 3)])
            detail = f"oldest frame first: {(1 - csi).round(3)}"
            yield Result(f"{name}, {kind}: CSI lost", 1 - csi.min(), detail, at_most=0.1)
            yield Result(f"{name}, {kind}: change in rain", np.abs(rain - 1).max(), at_most=0.2)


def run() -> Iterator[Result]:
    logging.getLogger("raincast").setLevel(logging.ERROR)
    yield from false_alarms()
    yield from costs()
