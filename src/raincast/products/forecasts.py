"""Forecasts that someone has stored: raincast's or pysteps' NetCDF, or DWD's RV."""

import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from raincast.errors import DataError, UnreadableFileError
from raincast.radar.containers import Source, find_files
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.scan import scan
from raincast.radar.times import Times, seconds
from raincast.radar.units import Field

log = logging.getLogger(__name__)


class StoredForecasts:
    """Looks forecasts up by issue and lead time, on the observations' `grid` and step.

    Forecasts on another grid are taken from the nearest cell. `members` is 0 unless they are
    ensembles.
    """

    def __init__(self, source: Source, grid: Grid, step_s: int, steps: int) -> None:
        self.grid, self.step_s, self.steps = grid, step_s, steps
        self.files: dict[np.datetime64, dict[Path, None]] = defaultdict(dict)
        self.leads: dict[np.datetime64, set[int]] = defaultdict(set)
        self.nearest: dict[Grid, Any] = {}
        remedy, sizes = "Check the path.", set()
        for path in find_files(source):
            for finding in scan(path, ReadOptions()):
                if isinstance(finding, UnreadableFileError):
                    log.warning(remedy := str(finding))
                elif isinstance(finding, Frame) and finding.issued is not None:
                    self.files[finding.issued][path] = None
                    self.leads[finding.issued].add(self._lead(finding))
                    sizes.add(finding.members)
        if not self.files:
            raise DataError(f"{source} holds no forecast that can be scored. {remedy}")
        if len(sizes) > 1:
            raise DataError(
                f"{source} mixes ensembles of {sorted(sizes)} members. Keep them apart."
            )
        self.members = sizes.pop()

    def available(self, issued: Times) -> np.ndarray:
        """Whether each lead is there, as (times, steps)."""
        leads = range(1, self.steps + 1)
        return np.array([[lead in self.leads.get(time, ()) for lead in leads] for time in issued])

    def read(self, issued: np.datetime64, member: int | None = None) -> Field:
        """The one field or a `member` as (steps, y, x), with NaN at leads that are not there."""
        rate = np.full((self.steps, *self.grid.shape), np.nan, np.float32)
        for path in self.files[issued]:
            for frame in scan(path, ReadOptions(member=member)):
                if (
                    isinstance(frame, Frame)
                    and frame.issued == issued
                    and (lead := self._lead(frame))
                ):
                    rate[lead - 1] = self._on_grid(frame)
        return rate

    def _lead(self, frame: Frame) -> int:
        """In steps; 0 if it is none of those that are scored."""
        assert frame.issued is not None
        if (period_s := frame.interval_s or frame.usual_s) not in (None, self.step_s):
            raise DataError(
                f"{frame.source} covers {(period_s or 0) / 60:g} min a lead, but the "
                f"observations cover {self.step_s / 60:g} min, so they cannot be compared."
            )
        lead, rest = divmod(seconds(frame.time - frame.issued), self.step_s)
        return lead if not rest and 0 < lead <= self.steps else 0

    def _on_grid(self, frame: Frame) -> Field:
        if self.grid.matches(frame.grid):
            return frame.rate
        if self.grid.crs is None or frame.grid.crs is None:
            raise DataError(
                f"{frame.source} has {frame.grid} and the observations have {self.grid}. "
                "Without both projections, they must be on the same grid."
            )
        if frame.grid not in self.nearest:
            cells = np.rint(frame.grid.locate(*self.grid.places(*np.indices(self.grid.shape))))
            # Cells outside the forecast's grid point at a row or column of NaN.
            limits = np.array(frame.grid.shape)[:, None, None]
            self.nearest[frame.grid] = tuple(cells.clip(-1, limits).astype(int))
        return np.pad(frame.rate, (0, 1), constant_values=np.nan)[self.nearest[frame.grid]]
