"""The orientation, cell size and projection of a CF variable."""

import json
from functools import lru_cache

import numpy as np
import pyproj
import xarray as xr

from raincast.errors import ConfigError, UnreadableFileError
from raincast.radar.grid import Grid, check_size, metric_crs, project
from raincast.radar.options import ReadOptions, undecided

METRES = {"m": 1, "metre": 1, "meter": 1, "km": 1000, "kilometre": 1000, "kilometer": 1000}
X_NAMES = {"x", "lon", "longitude", "projection_x_coordinate", "easting", "xc", "col", "columns"}
X_NAMES |= {"rlon", "grid_longitude"}
LEAST_CELL_M = 20  # a smaller spacing with no unit is in km
PROJECTION_KEYS = ("crs_wkt", "spatial_ref", "proj4_params", "proj4", "proj4_string", "projdef")


def north_up(
    variable: xr.DataArray, dataset: xr.Dataset, options: ReadOptions
) -> tuple[xr.DataArray, Grid]:
    """Turn `variable` (time, two spatial axes) into (time, north to south, west to east)."""
    time, y, x = variable.dims
    if is_x(variable[y]):
        variable, y, x = variable.transpose(time, x, y), x, y
    check_size(variable.sizes[y], variable.sizes[x])
    if min(variable.shape[1:]) < 2:
        return _without_projection(variable, dataset, options)
    scale = _scale(variable[y])
    crs = options.projection or _projection(variable, dataset, scale or 1)
    if scale is not None:
        xs, ys = (variable[axis].values.astype(np.float64) * scale for axis in (x, y))
    elif crs and (axes := _unlabelled_axes(variable, dataset, crs, options)):
        xs, ys = axes
    else:
        return _without_projection(variable, dataset, options)
    if _in_degrees(variable[y]):
        xs = np.unwrap(xs, period=360)
    dx, dy = (float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (xs, ys))
    if not (np.allclose(np.diff(xs), dx, rtol=0.02) and np.allclose(np.diff(ys), dy, rtol=0.02)):
        raise UnreadableFileError("its grid is not evenly spaced. Regrid it first.")
    if _in_degrees(variable[y]):
        crs = _geographic(crs, variable[y])
    grid = Grid(len(ys), len(xs), abs(dx), abs(dy), float(xs.min()), float(ys.max()), crs)
    return variable[:, :: -1 if dy > 0 else 1, :: -1 if dx < 0 else 1], grid


def _unlabelled_axes(
    variable: xr.DataArray, dataset: xr.Dataset, crs: str, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return x and y in `crs` for axes that have no unit, or None if they cannot be known.

    The cells' latitudes and longitudes decide. Without any, the axes must be known as projected.
    """
    y, x = (variable[axis] for axis in variable.dims[1:])
    latitude, longitude = (_plane(dataset, variable, prefix) for prefix in ("lat", "lon"))
    if latitude is not None and longitude is not None:
        rows, columns = (np.array([0, side - 1]) for side in latitude.shape)
        corners = np.ix_(rows, columns)
        across, down = project(crs, longitude[corners], latitude[corners])
        xs = np.linspace(across[:, 0].mean(), across[:, 1].mean(), len(x))
        ys = np.linspace(down[0].mean(), down[1].mean(), len(y))
        skew = max(np.ptp(across, axis=0).max(), np.ptp(down, axis=1).max())
        if skew < abs(xs[1] - xs[0]) / 2:
            # The file's own axes are more exact, if they are the same ones.
            for scale in (1, 1000):
                if np.allclose(
                    np.r_[x, y] * scale, np.r_[xs, ys], rtol=0, atol=abs(xs[1] - xs[0]) / 2
                ):
                    return x.values * float(scale), y.values * float(scale)
            return xs, ys
        if options.crs:
            raise ConfigError(f"its latitudes and longitudes are no regular grid in {options.crs}.")
        return None
    is_projected = str(y.attrs.get("standard_name")) == "projection_y_coordinate"
    if not (is_projected or (options.crs and y.name in dataset.variables)):
        return None
    spacing = abs(float(y[1] - y[0]))
    in_km = spacing < LEAST_CELL_M and not Grid(1, 1, 1, 1, crs=crs).in_degrees
    return x.values * (1000.0 if in_km else 1.0), y.values * (1000.0 if in_km else 1.0)


def is_x(axis: xr.DataArray) -> bool:
    """Say whether the name or the attributes of `axis` mark it as running from west to east."""
    labels = (axis.name, axis.attrs.get("axis"), axis.attrs.get("standard_name"))
    return any(str(label).lower() in X_NAMES for label in labels)


def _in_degrees(axis: xr.DataArray) -> bool:
    units = str(axis.attrs.get("units", ""))
    return units.startswith("degree") or (not units and axis.name in ("lat", "latitude", "rlat"))


def _scale(axis: xr.DataArray) -> float | None:
    """Return the metres, or degrees, in one unit of `axis`, or None if it has no known unit."""
    if _in_degrees(axis):
        return 1
    return METRES.get(str(axis.attrs.get("units", "")).lower().removesuffix("s"))


def _geographic(crs: str | None, latitude: xr.DataArray) -> str:
    """Return the CRS of axes in degrees: the stated one if it is geographic, and else WGS 84."""
    stated = Grid(1, 1, 1, 1, crs=crs)
    rotated = latitude.name == "rlat" or latitude.attrs.get("standard_name") == "grid_latitude"
    if rotated and not stated.is_rotated:
        raise UnreadableFileError("its axes are about a rotated pole, which it does not state.")
    return crs if crs and stated.in_degrees else "EPSG:4326"


def _projection(variable: xr.DataArray, dataset: xr.Dataset, scale: float) -> str | None:
    name = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", "crs"))
    name = str(name).partition(":")[0]  # CF's long form also lists the coordinates
    if name not in dataset.variables:  # arithmetic on a DataArray drops the attribute
        keys = {"grid_mapping_name", "crs_wkt"}
        name = next((n for n, v in dataset.variables.items() if keys & v.attrs.keys()), None)
    mapping = {} if name is None else dict(dataset[name].attrs)
    texts = [mapping.get(key) for key in PROJECTION_KEYS]
    texts.append(dataset.attrs.get("projection"))
    if "grid_mapping_name" not in mapping:
        texts.append(dataset.attrs.get("proj_string"))
    for text in texts:
        if isinstance(text, str) and pyproj.crs.is_wkt(text) | pyproj.crs.is_proj(text):
            return metric_crs(text)
    if "grid_mapping_name" not in mapping:
        return None
    for key in ("false_easting", "false_northing"):  # CF gives them in the axes' unit
        mapping[key] = mapping.get(key, 0) * scale
    return _from_cf(json.dumps(mapping, default=lambda value: value.tolist()))


@lru_cache(maxsize=8)
def _from_cf(mapping: str) -> str:
    return pyproj.CRS.from_cf(json.loads(mapping)).to_wkt()


def _without_projection(
    variable: xr.DataArray, dataset: xr.Dataset, options: ReadOptions
) -> tuple[xr.DataArray, Grid]:
    """Take what is missing from two-dimensional latitudes and longitudes, if there are any."""
    row0, cell_km = options.row0, options.cell_km
    latitude, longitude = (_plane(dataset, variable, prefix) for prefix in ("lat", "lon"))
    if latitude is not None and longitude is not None and len(latitude) > 1:
        row0 = row0 or ("north" if np.nanmean(latitude[0] - latitude[-1]) > 0 else "south")
        ends = (longitude[0], latitude[0], longitude[-1], latitude[-1])
        metres = np.nanmean(pyproj.Geod(ellps="WGS84").inv(*ends)[2]) / (len(latitude) - 1)
        cell_km = cell_km or float(f"{metres / 1000:.2g}")
    if row0 is None or cell_km is None:
        missing = [key for key, value in (("row0", row0), ("cell_km", cell_km)) if value is None]
        raise undecided(*missing, found="it has no coordinates with units")
    grid = Grid(variable.shape[1], variable.shape[2], cell_km * 1000, cell_km * 1000)
    return (variable if row0 == "north" else variable[:, ::-1]), grid


def _plane(dataset: xr.Dataset, variable: xr.DataArray, prefix: str) -> np.ndarray | None:
    """Return the two-dimensional coordinate whose name starts with `prefix`, if there is one."""
    for name, candidate in dataset.variables.items():
        label = str(candidate.attrs.get("standard_name", name)).lower()
        if label.startswith(prefix) and set(candidate.dims) == set(variable.dims[1:]):
            return candidate.transpose(*variable.dims[1:]).values
    return None
