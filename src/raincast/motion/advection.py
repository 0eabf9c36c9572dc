"""Advect rain along a motion field.

Every lead time is interpolated once from the observed field, so blur does not build up with lead
time (Germann and Zawadzki, 2002).
"""

from collections.abc import Iterable, Iterator
from typing import Any

import cv2
import numpy as np

from raincast.motion.flow import Velocity
from raincast.radar.units import Field, unmasked

# Motion is smooth, so displacements are worked out on a grid this many times coarser.
COARSENING = 4
INVERSION_ROUNDS = 4


def advect(
    rain: Field,
    velocity: Velocity,
    *,
    steps: int,
    curved: bool = False,
    outside: float | None = None,
) -> Field:
    """Advect a rain field by a dense motion field.

    Args:
        rain: Rain rates as (y, x). Any NaN moves along.
        velocity: The motion as (y, x, 2), right and down in cells per step. It may be `coarsened`.
        steps: Number of lead times.
        curved: Follow the streamlines (semi-Lagrangian). Otherwise each cell keeps its first
            vector.
        outside: The value that enters from beyond the grid; by default that of the edge.

    Returns:
        The advected fields as (steps, y, x).
    """
    rain, (rows, columns) = unmasked(rain), rain.shape
    size = _coarse_size(rows, columns)
    to_coarse = np.array([size[0] / columns, size[1] / rows], np.float32)
    coarse = cv2.resize(velocity, size, interpolation=cv2.INTER_AREA) * to_coarse
    displacements = (_along_streamlines if curved else _along_straight_lines)(coarse, steps)
    cells = _cells(rows, columns)
    sources = np.empty_like(cells)
    forecast = np.empty((steps, rows, columns), np.float32)
    for field, displacement in zip(forecast, displacements, strict=True):
        cv2.resize(displacement / to_coarse, (columns, rows), dst=sources)
        np.subtract(cells, sources, out=sources)
        _sample(rain, sources, field, outside)
    return forecast


def coarsened(velocity: Velocity) -> Velocity:
    """Average `velocity` to the grid on which `advect` uses it. Its unit stays the same."""
    coarse: Any = cv2.resize(
        velocity, _coarse_size(*velocity.shape[:2]), interpolation=cv2.INTER_AREA
    )
    return coarse


def _coarse_size(rows: int, columns: int) -> tuple[int, int]:
    return -(-columns // COARSENING), -(-rows // COARSENING)


def warp_affine(rain: Field, to_source: Iterable[Any]) -> Field:
    """Warp `rain` by each 2 x 3 matrix, which maps a cell (x, y) to the source of its rain."""
    rain, matrices = unmasked(rain), list(to_source)
    forecast = np.empty((len(matrices), *rain.shape), np.float32)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    for field, matrix in zip(forecast, matrices, strict=True):
        cv2.warpAffine(rain, matrix, rain.shape[::-1], field, flags, cv2.BORDER_REPLICATE)
    return forecast


def shifted(rain: Field, velocity: Velocity, steps: float) -> Field:
    """Return `rain` some `steps` later, or earlier, along a smooth `velocity`. NaN moves along."""
    sources = _cells(*rain.shape)
    sources -= np.float32(steps) * velocity
    return _sample(rain, sources)


def _cells(rows: int, columns: int) -> Any:
    """Return the (x, y) of every cell, as (rows, columns, 2)."""
    cells = np.empty((rows, columns, 2), np.float32)
    cells[..., 0], cells[..., 1] = np.arange(columns), np.arange(rows)[:, None]
    return cells


def _sample(field: Any, positions: Any, out: Any = None, outside: float | None = None) -> Any:
    no_second_map: Any = None
    border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
    return cv2.remap(field, positions, no_second_map, cv2.INTER_LINEAR, out, border, outside or 0)


def _along_straight_lines(velocity: Any, steps: int) -> Iterator[Any]:
    """Solve d(x) = lead * v(x - d(x)): the vector belongs to where the rain starts."""
    cells = _cells(*velocity.shape[:2])
    for lead in range(1, steps + 1):
        total = displacement = lead * velocity
        for _ in range(INVERSION_ROUNDS):
            displacement = _sample(total, cells - displacement)
        yield displacement


def _along_streamlines(velocity: Any, steps: int) -> Iterator[Any]:
    cells = _cells(*velocity.shape[:2])
    displacement = one_step = next(_along_straight_lines(velocity, 1))
    for _ in range(steps):
        yield displacement
        displacement = displacement + _sample(one_step, cells - displacement)
