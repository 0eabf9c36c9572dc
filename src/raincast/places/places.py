"""Points and areas on a grid, and the mean of a field over each."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from raincast.errors import DataError
from raincast.places.globe import Outline
from raincast.radar.grid import Grid
from raincast.radar.units import Field

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Places:
    """Points or areas, as weights on the cells of a grid.

    Attributes:
        kind: "point" or "area".
        names: Each place's name.
        cells: The flat numbers of the grid cells that any place touches.
        weights: The fraction of each place that lies in each of those, as (places, cells).
        outlines: Each place's rings of (column, row), for drawing.
    """

    kind: str
    names: Sequence[str]
    cells: Any
    weights: Any
    outlines: Sequence[Sequence[Any]]

    @classmethod
    def of_points(cls, cells: Mapping[str, tuple[int, int]], grid: Grid) -> Self:
        """Make places of the named (row, column) in `cells`."""
        flat = np.array([row * grid.columns + column for row, column in cells.values()])
        spots = [[np.array([[column, row]], float)] for row, column in cells.values()]
        return cls("point", list(map(str, cells)), flat, sparse.eye_array(len(flat)).tocsr(), spots)

    @classmethod
    def of_areas(cls, outlines: Mapping[str, Any], grid: Grid, source: str) -> Self:
        """Make places of the `outlines` that `read_outlines` gives, or of plain shapes."""
        import shapely

        outlines = {k: v if isinstance(v, Outline) else Outline(v) for k, v in outlines.items()}
        flat, fractions = zip(
            *(_overlap(x.shape, x.fraction, grid) for x in outlines.values()), strict=True
        )
        outside = [name for name, touched in zip(outlines, flat, strict=True) if not len(touched)]
        if len(outside) == len(outlines):
            raise DataError(
                f"Every area of {source} lies outside the grid ({grid}). Check its projection, "
                "which areas_crs can replace, and that longitude comes before latitude."
            )
        if outside:
            listed = ", ".join(outside[:5]) + (", ..." if len(outside) > 5 else "")
            log.warning(
                "These areas of %s lie outside the grid, and are missing: %s", source, listed
            )
        cells, columns = np.unique(np.concatenate(flat), return_inverse=True)
        rows = np.repeat(np.arange(len(flat)), list(map(len, flat)))
        weights = sparse.csr_array(
            (np.concatenate(fractions), (rows, columns)), (len(flat), len(cells))
        )
        rings = [
            list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(simple))))
            for simple in shapely.simplify([outline.shape for outline in outlines.values()], 0.05)
        ]
        return cls("area", list(outlines), cells, weights, rings)

    def covered(self, fields: Field) -> Any:
        """Return the fraction of each place that has data in `fields` (..., y, x)."""
        return self._summed(np.isfinite(self._cells_of(fields)))

    def means(self, fields: Field) -> Any:
        """Average `fields` (..., y, x) over the part of each place that has data, or give NaN."""
        values = self._cells_of(fields)
        with np.errstate(invalid="ignore"):
            return self._summed(np.nan_to_num(values)) / self._summed(np.isfinite(values))

    def _cells_of(self, fields: Field) -> Any:
        return fields.reshape(*fields.shape[:-2], -1)[..., self.cells]

    def _summed(self, values: Any) -> Any:
        sums = self.weights @ values.reshape(-1, len(self.cells)).T.astype(float)
        return sums.T.reshape(*values.shape[:-1], len(self.names))


def _overlap(shape: Any, fraction: float, grid: Grid) -> tuple[Any, Any]:
    """Return the numbers of the cells that `shape` overlaps, and the fraction of it in each."""
    import shapely

    if shape.is_empty:
        return np.empty(0, int), np.empty(0)
    left, top, right, bottom = np.rint(shape.bounds).astype(int)
    rows = np.arange(max(top, 0), min(bottom + 1, grid.rows))
    columns = np.arange(max(left, 0), min(right + 1, grid.columns))
    sizes = np.zeros((len(rows), len(columns)))
    boxes = shapely.box(columns - 0.5, -0.5, columns + 0.5, 0.5)
    for row_sizes, row in zip(sizes, rows, strict=True):
        # A strip has few corners, which makes its many overlaps quick.
        strip = shape.intersection(shapely.box(left - 1, row - 0.5, right + 1, row + 0.5))
        strip = shapely.transform(strip, lambda points, row=row: points - (0, row))
        row_sizes[:] = shapely.area(shapely.intersection(boxes, strip))
    inside = fraction * sizes.sum() / shape.area if sizes.any() else 0
    if grid.in_degrees:
        sizes *= np.cos(np.radians(grid.y[rows]))[:, None]
    down, across = np.nonzero(sizes > 1e-9 * sizes.max(initial=0))
    fractions = sizes[down, across] * inside / (sizes.sum() or 1)
    return rows[down] * grid.columns + columns[across], fractions
