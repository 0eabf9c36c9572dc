"""Bring a field from one grid onto another."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import sparse

from raincast.errors import DataError
from raincast.radar.grid import Grid
from raincast.radar.units import Field

# Each method averages a box around a target cell's centre. These are the least and the largest
# width of that box, in source cells. A box of one cell gives bilinear interpolation.
WIDTHS = {"conserving": (1e-6, np.inf), "smooth": (1, np.inf), "nearest": (1e-6, 1e-6)}
Method = Literal["conserving", "smooth", "nearest"]
FINEST = 4  # a finer source is first averaged to about so many cells across a target cell


def regridded(values: Field, source: Grid, target: Grid, method: Method = "conserving") -> Field:
    """Return the `values` of the `source` grid on the `target` grid.

    "conserving" gives each cell the area-weighted mean of those that it overlaps, which keeps the
    total of rain. "smooth" also interpolates coarser cells. "nearest" changes no value. A cell is
    NaN if the source lacks more than half of it.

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
    if method != "nearest" and (side := int(target.cell_km / source.cell_km / FINEST)) > 1:
        blocks = xr.DataArray(values).coarsen(dim_0=side, dim_1=side, boundary="pad")
        values = blocks.mean().values  # type: ignore[attr-defined]
        source = replace(source.coarsened(side), rows=len(values), columns=values.shape[1])
    is_known = np.isfinite(values).ravel()
    weights = _overlaps(source, target, method)
    total = weights @ np.where(is_known, values.ravel(), np.float32(0))
    covered = weights @ is_known.astype(np.float32)
    # Interpolation at the source's corner has only a quarter of its box.
    least = 0.24 if method == "smooth" else 0.5
    return (total / np.where(covered > least, covered, np.float32("nan"))).reshape(target.shape)


@lru_cache(maxsize=4)
def _overlaps(source: Grid, target: Grid, method: Method) -> Any:
    """Return the fraction of each `target` cell in each `source` cell.

    A target cell is taken as a box of the same size along the source's axes. That is exact where
    the grids are parallel, and moves rain by a fraction of a cell where they are not.
    """
    centres = source.locate(*target.places(*np.indices(target.shape)))
    is_global = source.in_degrees and source.columns * source.dx > 359.9
    rows = _along(centres[0], source.rows, method, wraps=False)
    columns = _along(centres[1], source.columns, method, wraps=is_global)
    cells = rows[0][:, :, None] * source.columns + columns[0][:, None]
    fractions = rows[1][:, :, None] * columns[1][:, None]
    starts = np.arange(len(cells) + 1) * cells[0].size
    shape = (len(cells), source.rows * source.columns)
    weights = sparse.csr_array((fractions.ravel(), cells.ravel(), starts), shape)
    weights.eliminate_zeros()
    return weights


def _along(centres: Any, count: int, method: Method, *, wraps: bool) -> tuple[Any, Any]:
    """Return the source cells along one axis that each target cell touches, and by how much."""
    centres = np.where(np.isfinite(centres), centres, -1e6)
    widths = np.hypot(*np.gradient(centres)).reshape(-1, 1)
    # At the seam of a global grid, neighbours lie at opposite ends.
    widths = widths.clip(max=1.5 * np.median(widths)).clip(*WIDTHS[method])
    starts = centres.reshape(-1, 1) + 0.5 - widths / 2
    cells = np.floor(starts) + np.arange(int(np.ceil(widths.max())) + 1)
    inside = np.minimum(cells + 1, starts + widths) - np.maximum(cells, starts)
    cells = cells % count if wraps else cells
    fractions = inside.clip(min=0) / widths * ((cells >= 0) & (cells < count))
    return cells.clip(0, count - 1).astype(np.int32), fractions.astype(np.float32)
