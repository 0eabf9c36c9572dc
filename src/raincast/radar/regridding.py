"""Regrid rain so that its total is conserved."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from raincast.errors import DataError
from raincast.radar.grid import Grid
from raincast.radar.units import Field


def conserving(values: Field, source: Grid, target: Grid) -> Field:
    """Give each `target` cell the area-weighted mean of the `source` cells that it overlaps.

    A cell of which more than half lies outside `source`, or has no data there, is NaN.

    Raises:
        DataError: The grids differ, and one of them has no projection.
    """
    is_same_size = np.allclose(source.sides_km, target.sides_km, rtol=0.01)
    if source.crs is None or target.crs is None:
        if source.shape == target.shape and is_same_size:
            return values
        raise DataError(
            f"it has {source} and the radar has {target}. Without both projections, they must be "
            "on the same grid."
        )
    if source == target:
        return values
    is_known = np.isfinite(values).ravel()
    weights = _overlaps(source, target)
    total = weights @ np.where(is_known, values.ravel(), np.float32(0))
    covered = weights @ is_known.astype(np.float32)
    return (total / np.where(covered > 0.5, covered, np.float32("nan"))).reshape(target.shape)


@lru_cache(maxsize=2)
def _overlaps(source: Grid, target: Grid) -> Any:
    """Return the fraction of each `target` cell in each `source` cell.

    A target cell is taken as a box of the same size along the source's axes. That is exact where
    the grids are parallel, and moves rain by a fraction of a cell where they are not.
    """
    centres = source.locate(*target.places(*np.indices(target.shape)))
    rows, columns = (_along(*axis) for axis in zip(centres, source.shape, strict=True))
    cells = rows[0][:, :, None] * source.columns + columns[0][:, None]
    fractions = rows[1][:, :, None] * columns[1][:, None]
    starts = np.arange(len(cells) + 1) * cells[0].size
    shape = (len(cells), source.rows * source.columns)
    weights = sparse.csr_array((fractions.ravel(), cells.ravel(), starts), shape)
    weights.eliminate_zeros()
    return weights


def _along(centres: Any, count: int) -> tuple[Any, Any]:
    """Return the source cells along one axis that each target cell touches, and by how much."""
    centres = np.where(np.isfinite(centres), centres, -1e6)
    widths = np.hypot(*np.gradient(centres)).reshape(-1, 1)
    # At the seam of a global grid, neighbours lie at opposite ends.
    widths = widths.clip(1e-6, 1.5 * np.median(widths) + 1e-6)
    starts = centres.reshape(-1, 1) + 0.5 - widths / 2
    cells = np.floor(starts) + np.arange(int(np.ceil(widths.max())) + 1)
    inside = np.minimum(cells + 1, starts + widths) - np.maximum(cells, starts)
    fractions = inside.clip(min=0) / widths * ((cells >= 0) & (cells < count))
    return cells.clip(0, count - 1).astype(np.int32), fractions.astype(np.float32)
