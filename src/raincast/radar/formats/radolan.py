"""DWD's RADOLAN binary composites.

They are decoded here, and checked against wradlib in the tests: importing wradlib would double the
time of a cold `raincast predict`.
"""

import re
from collections.abc import Iterator
from datetime import datetime
from functools import cache, lru_cache

import numpy as np

from raincast.errors import UnreadableFileError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid, project
from raincast.radar.options import ReadOptions
from raincast.radar.units import DWD_ZR, Field, Unit

REFLECTIVITY = {"RX", "WX", "EX", "WN"}
ONE_BYTE = {"RX", "WX", "EX"}
WEEKLY = {"W1", "W2", "W3", "W4"}
DEPTH = {"RY", "RZ", "YW", "RW", "RH", "RB", "RL", "RU", "RO", "RK", "SQ", "SH", "SF"}
DEPTH |= {"EY", "EZ", "EH", "EB", "EW", "RV", "RQ", "RS", "S2", "S3", "D2", "D3", *WEEKLY}
STEREOGRAPHIC = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +units=m"
FIRST_WGS84_VERSION = 5
# (rows, columns): the km from the west and south edges to 9 E, 51 N, and those of a cell.
GRIDS = {
    (200, 200): (200, 200, 2),
    (450, 450): (450, 450, 2),
    (460, 460): (460, 460, 2),
    (900, 900): (450, 450, 1),
    (1100, 900): (370, 550, 1),
    (1200, 1100): (470, 600, 1),
    (1500, 1400): (600, 800, 1),
    (2400, 2400): (1550, 1250, 1),
    (4800, 4400): (470, 600, 0.25),
}
VALUE_BITS, NO_DATA_BIT, CLUTTER_BIT = 0x0FFF, 0x2000, 0x8000
NO_VALUE_BYTES = (249, 250)


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is a RADOLAN composite."""
    return re.match(rb"[A-Z%][A-Z0-9]\d{15}BY", blob.head) is not None


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode the file's frame to mm/h."""
    product = blob.head[:2].decode()
    if product not in REFLECTIVITY | DEPTH:
        raise UnreadableFileError(
            f"RADOLAN {product} is not among the products that raincast reads: "
            f"{', '.join(sorted(REFLECTIVITY | DEPTH))}."
        )
    end = blob.content.index(b"\x03")
    # Tokens that are not asked for are passed over, so a new one does no harm.
    header = re.split(r"MS ?[ \d]{3}", blob.content[:end].decode("latin-1"))[0]
    header = re.sub("SW.{9}", " ", header)  # the software's version may end in a letter
    shape = (_number(header, "GP"), _number(header, r"GP *\d+x"))
    grid = radolan_grid(*shape, wgs84=_number(header, "VS", 0) >= FIRST_WGS84_VERSION)
    kind = np.dtype("u1" if product in ONE_BYTE else "<u2")
    codes = np.frombuffer(blob.content, kind, grid.rows * grid.columns, end + 1).reshape(shape)
    unit_min = 1440 if _number(header, r"INT *\d+ *U", 0) else 10 if product in WEEKLY else 1
    unit = Unit("dbz" if product in REFLECTIVITY else "depth")
    interval_s, usual_s = options.timing(unit, 60 * unit_min * _number(header, "INT"))
    zr = tuple(options.zr) if options.zr else None
    exponent = _number(header, "PR *E", None if product in DEPTH else 0)
    rate = _rates(product, exponent, interval_s, zr)[codes[::-1]]
    time = np.datetime64(datetime.strptime(header[2:8] + header[13:17], "%d%H%M%m%y"), "s")
    lead_min = _number(header, "VV", -1)
    issued = None if lead_min < 0 or (product == "WN" and lead_min == 0) else time
    valid = time + np.timedelta64(max(lead_min, 0), "m")
    yield Frame(valid, rate, grid, interval_s, issued, usual_s=usual_s)


def _number(header: str, token: str, default: int | None = None) -> int:
    if found := re.search(rf"(?<![A-Z]){token} *([-+]?\d+)", header[17:]):
        return int(found[1])
    if default is None:
        raise UnreadableFileError(f"its header lacks the token {token[:3].strip()}.")
    return default


@lru_cache(maxsize=8)
def _rates(
    product: str, exponent: int, interval_s: int | None, zr: tuple[float, ...] | None
) -> Field:
    """Tabulate the rate in mm/h that each code stands for."""
    codes, options = np.arange(1 << 16), ReadOptions(zr=zr)
    values = (codes & VALUE_BITS) * float(f"1e{exponent}")
    missing = np.isin(codes, NO_VALUE_BYTES) if product in ONE_BYTE else codes & NO_DATA_BIT > 0
    values[missing] = np.nan
    if product in DEPTH:
        return options.to_rate(values, Unit("depth"), interval_s)
    # Here, unlike in the depth products, the clutter code takes the place of the value.
    values[codes & CLUTTER_BIT > 0] = np.nan
    return options.to_rate(values / 2 - 32.5, Unit("dbz"), usual_zr=DWD_ZR)


@cache
def radolan_grid(rows: int, columns: int, *, wgs84: bool = False) -> Grid:
    """Return the RADOLAN grid of this size, on the sphere or on the `wgs84` ellipsoid."""
    if (rows, columns) not in GRIDS:
        raise UnreadableFileError(f"{rows} x {columns} is not a known RADOLAN grid.")
    crs = f"{STEREOGRAPHIC} {'+ellps=WGS84' if wgs84 else '+R=6370040'}"
    west, south, cell = (1000.0 * km for km in GRIDS[rows, columns])
    x, y = project(crs, 9, 51)
    return Grid(
        rows, columns, cell, cell, x - west + cell / 2, y - south + (rows - 0.5) * cell, crs
    )
