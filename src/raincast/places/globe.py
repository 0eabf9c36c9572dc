"""Bring outlines from longitude and latitude onto a grid, counting them only where they lie.

A projection can fold the far side of the earth over the grid, and tears what crosses its seam. So
an outline is first cut, in degrees, to the grid's surroundings.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from raincast.radar.grid import Grid

MARGIN_DEGREES = 3.0
LONGEST_EDGE_DEGREES = 0.2  # a straight line bends in another projection


class Outline(NamedTuple):
    """The part of an area that lies near the grid, and the `fraction` of the area that this is.

    `shape` is a shapely geometry in (column, row), in which cells have whole centres.
    """

    shape: Any
    fraction: float = 1.0


def unwrapped(shape: Any) -> Any:
    """Continue the longitudes of each polygon of `shape` past 180, where its edges cross there."""
    import shapely

    def continued(points: Any) -> Any:
        jumps = np.diff(points[:, 0], prepend=points[:1, 0])
        turns = np.cumsum(np.sign(jumps) * ((abs(jumps) > 180) & (abs(jumps) < 360)))
        return points if turns[-1] else points - np.outer(360 * turns, [1, 0])  # round a pole

    if shape is None or shape.is_empty or shape.bounds[2] - shape.bounds[0] <= 180:
        return shape
    return shapely.GeometryCollection(
        [shapely.transform(part, continued) for part in shapely.get_parts(shape)]
    ).buffer(0)


def surroundings(grid: Grid, margin: float = MARGIN_DEGREES) -> tuple[float, float, float, float]:
    """Return (west, south, east, north) of `grid` and a `margin`, with west below east."""
    cells = np.meshgrid(*(np.linspace(-0.5, side - 0.5, 41) for side in grid.shape))
    longitude, latitude = (x[np.isfinite(x)] for x in grid.places(*cells))
    middle = float(grid.places(grid.rows // 2, grid.columns // 2)[0])
    east_of_middle = (longitude - middle + 180) % 360 - 180
    west, east = max(east_of_middle.min() - margin, -180), min(east_of_middle.max() + margin, 180)
    return middle + west, latitude.min() - margin, middle + east, latitude.max() + margin


def on_grid(shapes: Mapping[str, Any], grid: Grid) -> dict[str, Outline]:
    """Project `shapes` in WGS 84 onto `grid`. One that lies far from it becomes empty."""
    import shapely

    west, south, east, north = surroundings(grid)
    boxes = shapely.MultiPolygon(
        [shapely.box(west + turn, south, east + turn - 1e-9, north) for turn in (-360, 0, 360)]
    )
    outlines = {}
    for name, shape in shapes.items():
        near = shape if boxes.contains(shape) else shape.intersection(boxes)
        near = shapely.MultiPolygon(
            [x for x in shapely.get_parts(near) if x.geom_type == "Polygon"]
        )
        dense = shapely.segmentize(near, LONGEST_EDGE_DEGREES)
        cells = shapely.transform(dense, lambda points: grid.locate(*points.T)[::-1].T)
        outlines[name] = Outline(shapely.make_valid(cells), _true_area(near) / _true_area(shape))
    return outlines


def _true_area(shape: Any) -> float:
    """Return the area in Lambert's cylindrical projection, which keeps areas in proportion."""
    import shapely

    def equal_area(points: Any) -> Any:
        return np.c_[points[:, 0], np.sin(np.radians(points[:, 1]))]

    return shapely.transform(shapely.segmentize(shape, 1), equal_area).area
