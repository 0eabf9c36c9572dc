"""The Finnish Meteorological Institute's reflectivity composites, as PGM."""

import io
import re
from collections.abc import Iterator

import numpy as np

from raincast.errors import UnreadableFileError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid, project
from raincast.radar.options import ReadOptions
from raincast.radar.times import parse_time
from raincast.radar.units import Unit

SCALE, NO_ECHO, NO_DATA, STEP_S = (0.5, -32), 0, 255, 300
# The header leaves out the earth and the origin; these are the ones that pysteps uses.
PROJECTION = "+proj=stere +lon_0={} +lat_0={} +lat_ts={} +R=6371288 +x_0=380886.31 +y_0=3395677.92"


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is one of FMI's PGM composites."""
    return blob.head.startswith(b"P5") and b"# obstime" in blob.content[:8192]


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode the file's frame to mm/h."""
    from PIL import Image

    text = blob.content[:8192].decode("latin-1")
    header = dict(re.findall(r"^# *(\w+) +(.*?)\s*$", text, re.MULTILINE))
    if "reflectivity" not in header.get("param", "reflectivity").lower():
        raise UnreadableFileError(f"it holds {header['param']}, and not reflectivity.")
    if header.get("type") != "stereographic":
        raise UnreadableFileError("it is not on FMI's stereographic grid.")
    codes = np.asarray(Image.open(io.BytesIO(blob.content)))
    rate = options.decode(codes, Unit("dbz"), None, SCALE)
    rate[codes == NO_ECHO], rate[codes == NO_DATA] = 0, np.nan
    angles = ("centrallongitude", "centrallatitude", "truelatitude")
    crs = PROJECTION.format(*(float(header[key]) for key in angles))
    dx, dy = (float(header[f"metersperpixel_{axis}"]) for axis in "xy")
    west, south = project(crs, *map(float, header["bottomleft"].split()))
    grid = Grid(
        len(codes), codes.shape[1], dx, dy, west + dx / 2, south + (len(codes) - 0.5) * dy, crs
    )
    yield Frame(
        parse_time(header["obstime"], "obstime"), rate, grid, options.step_s, usual_s=STEP_S
    )
