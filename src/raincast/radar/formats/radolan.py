"""DWD's RADOLAN binary composites, through wradlib."""

import io
import re
from collections.abc import Iterator
from functools import cache

import numpy as np
import pyproj

from raincast.errors import UnreadableFileError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.units import DWD_ZR, Unit

REFLECTIVITY = {"RX", "WX", "EX", "WN"}
DEPTH = {"RY", "RZ", "YW", "RW", "RH", "RB", "RL", "RU", "RO", "RK", "SQ", "SH", "SF"}
DEPTH |= {"EY", "EZ", "EH", "EB", "EW", "RV", "RQ", "RS"}
STEREOGRAPHIC = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +units=m"
FIRST_WGS84_VERSION = 5


def recognises(blob: Blob) -> bool:
    return re.match(rb"[A-Z%][A-Z0-9]\d{15}BY", blob.head) is not None


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    from wradlib.io import read_radolan_composite

    product = blob.head[:2].decode()
    if product not in REFLECTIVITY | DEPTH:
        raise UnreadableFileError(f"RADOLAN {product} is not a product of rain or reflectivity.")
    values, header = read_radolan_composite(io.BytesIO(blob.content), missing=np.nan)
    interval_s = header["intervalseconds"]
    if product in REFLECTIVITY:
        # Here, unlike in the depth products, the clutter code takes the place of the value.
        values.flat[header["cluttermask"]] = np.nan
        rate = options.to_rate(values / 2 - 32.5, Unit("dbz"), usual_zr=DWD_ZR)
    else:
        rate = options.to_rate(values, Unit("depth"), interval_s)
    grid = radolan_grid(*rate.shape, wgs84=header.get("formatversion", 0) >= FIRST_WGS84_VERSION)
    time = np.datetime64(header["datetime"], "s")
    lead_min = header.get("predictiontime")
    if lead_min is None or (product == "WN" and lead_min == 0):
        yield Frame(time, rate[::-1], grid, interval_s)
    else:
        yield Frame(time + np.timedelta64(lead_min, "m"), rate[::-1], grid, interval_s, issued=time)


@cache
def radolan_grid(rows: int, columns: int, *, wgs84: bool = False) -> Grid:
    from wradlib.georef import get_radolan_coordinates

    crs = f"{STEREOGRAPHIC} {'+ellps=WGS84' if wgs84 else '+R=6370040'}"
    try:
        x, y = get_radolan_coordinates(rows, columns, mode="center", crs=pyproj.CRS(crs))
    except ValueError:
        raise UnreadableFileError(f"{rows} x {columns} is not a known RADOLAN grid.") from None
    cell = round(float(x[1] - x[0]), 3)
    return Grid(rows, columns, cell, cell, float(x[0]), float(y[rows - 1]), crs)
