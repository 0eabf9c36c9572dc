"""Put the points, areas, rules and gauges that a command names on the radar's grid."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from raincast.config.settings import EvaluateSettings, WithPlaces
from raincast.errors import ConfigError, DataError
from raincast.places.gauge_files import read_gauges
from raincast.places.gauges import Gauge
from raincast.places.outlines import read_outlines
from raincast.places.places import Places
from raincast.places.points import locate_points, read_points
from raincast.radar.grid import Grid

log = logging.getLogger(__name__)


def named_places(settings: WithPlaces, grid: Grid) -> Iterator[Places]:
    """Yield the points and then the areas, as far as `settings` name any."""
    if settings.points:
        yield Places.of_points(locate_points(_points(settings), grid), grid)
    if settings.areas:
        choices = {"crs": settings.areas_crs, "layer": settings.areas_layer}
        outlines = read_outlines(settings.areas, grid, name=settings.area_name, **choices)
        yield Places.of_areas(outlines, grid, settings.areas)


def placed_gauges(settings: EvaluateSettings, grid: Grid) -> tuple[list[Gauge], Places]:
    """Return the gauges that lie on `grid`, and their cells."""
    if grid.crs is None:
        raise ConfigError("gauges= needs radar files that state their projection. Set read.crs.")
    day_first = (settings.data.get("split") or {}).get("day_first")
    encoding = settings.gauges_encoding
    gauges = read_gauges(
        str(settings.gauges), _points(settings), encoding=encoding, day_first=day_first
    )
    latitudes, longitudes = np.array([gauge.place for gauge in gauges], float).T
    cells = np.rint(grid.locate(longitudes, latitudes)).T
    is_inside = ((cells >= 0) & (cells < grid.shape)).all(axis=1)
    if not is_inside.any():
        raise DataError(f"Every gauge of {settings.gauges} lies outside the grid ({grid}).")
    if outside := [gauges[number].name for number in np.flatnonzero(~is_inside)]:
        log.warning("%d gauges, such as %s, lie outside the grid.", len(outside), outside[0])
    gauges = [gauges[number] for number in np.flatnonzero(is_inside)]
    named = {gauge.name: gauge.place for gauge in gauges}
    return gauges, Places.of_points(locate_points(named, grid), grid)


def _points(settings: WithPlaces) -> Mapping[str, Any]:
    if isinstance(settings.points, str):
        return read_points(settings.points, settings.points_encoding)
    return settings.points
