"""Collect the tracks of all corners in a stream of frames (de Souza et al., 2020, section 2.1)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raincast.motion.corners import Corners, values_at
from raincast.radar.units import Field


@dataclass
class Track:
    """A point (x, y) in cells and the rain rate there, for each step from `start`."""

    start: np.datetime64
    points: list[Any] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)


def collect_tracks(
    frames: Iterable[tuple[np.datetime64, Field]], corners: Corners, *, step_s: int
) -> Iterator[Track]:
    """Yield each track when it ends, so that memory holds only the active ones.

    A gap in the `frames` ends all tracks.
    """
    living: list[Track] = []
    points = np.empty((0, 2), np.float32)
    previous = None
    for time, rate in frames:
        image = corners.image(rate)
        if previous is not None and time - previous[0] == np.timedelta64(step_s, "s"):
            points = corners.step(previous[1], image, points)
        else:
            points = np.full_like(points, np.nan)
        kept = np.isfinite(points[:, 0])
        yield from (track for track, alive in zip(living, kept, strict=True) if not alive)
        living = [track for track, alive in zip(living, kept, strict=True) if alive]
        points, new = points[kept], corners.detect(image, rate)
        distances = np.linalg.norm(new[:, None] - points, axis=2) * corners.cell_km
        new = new[(distances > corners.spacing_km).all(axis=1)]
        living += [Track(time) for _ in new]
        points = np.concatenate([points, new])
        for track, point, value in zip(
            living, points.tolist(), values_at(rate, points), strict=True
        ):
            track.points.append(point)
            track.rates.append(float(value))
        previous = time, image
    yield from living
