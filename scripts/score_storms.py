"""Score models on the storms in an archive, as "Storms" in docs/figures.md describes.

python scripts/score_storms.py ARCHIVE pretrained dense
python scripts/score_storms.py ARCHIVE pretrained steps --members 20
"""

import argparse
from collections.abc import Iterator

import pandas as pd
import torch
import xarray as xr
from scipy.ndimage import uniform_filter

import raincast
from raincast import metrics

HISTORY = 4
EVERY_MIN = 30
SIDE, BORDER = 256, 16  # cells
STORM = 64  # the side in cells of the square whose mean rain places the storm
HEAVY_RATE, HEAVY_CELLS = 20, 50  # a case needs so many cells of so many mm/h
INNER = (..., slice(BORDER, -BORDER), slice(BORDER, -BORDER))


def storms(frames: xr.DataArray, steps: int) -> Iterator[xr.DataArray]:
    """Yield each case's past and future frames, in the square around its heaviest rain."""
    for issue in range(HISTORY - 1, len(frames) - steps, round(EVERY_MIN / frames.step_min)):
        latest = frames[issue].fillna(0).values
        if (latest >= HEAVY_RATE).sum() < HEAVY_CELLS:
            continue
        centre = divmod(uniform_filter(latest, STORM).argmax(), latest.shape[1])
        top, left = (
            max(min(middle - SIDE // 2, size - SIDE), 0)
            for middle, size in zip(centre, latest.shape, strict=True)
        )
        yield frames[issue + 1 - HISTORY : issue + 1 + steps, top : top + SIDE, left : left + SIDE]


def scores(name: str, frames: xr.DataArray, members: int) -> dict[str, float]:
    model, steps = raincast.load(name), round(60 / frames.step_min)
    period = {"steps": steps, "window": 8, "step_min": frames.step_min}
    mae, csi = metrics.MAE(steps), metrics.CSI([20, 30, 50], steps)
    crps, warnings = metrics.TotalCRPS(tail=5, **period), metrics.TotalWarnings([10], **period)
    for seed, case in enumerate(storms(frames, steps)):
        past, observed = case[:HISTORY], torch.tensor(case.values[None, HISTORY:])
        if members:
            forecast = model.ensemble(past, steps, members, seed)
        else:
            forecast = model.nowcast(past, steps)
        for metric in (crps, warnings) if members else (mae, csi):
            metric.update(torch.tensor(forecast.values[None])[INNER], observed[INNER])
    if members:
        found = {"tail_crps": crps.compute()["tail_crps"], **warnings.compute()}
    else:
        pooled = zip(("csi_20", "csi_30", "csi_50"), csi.over_all_leads(), strict=True)
        found = {"mae": mae.compute().mean(), **dict(pooled)}
    return {"cases": seed + 1} | {key: value.item() for key, value in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", help="radar files without gaps")
    parser.add_argument("models", nargs="+")
    parser.add_argument("--members", type=int, default=0, help="score ensembles of this size")
    given = parser.parse_args()
    archive = raincast.read(given.archive)
    if next(storms(archive, round(60 / archive.step_min)), None) is None:
        parser.error(f"{given.archive} holds no storm that is followed by an hour of frames")
    rows = {name: scores(name, archive, given.members) for name in given.models}
    print(pd.DataFrame(rows).T.round(4).to_string())
