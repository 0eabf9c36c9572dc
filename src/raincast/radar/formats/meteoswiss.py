"""MeteoSwiss's five-minute AQC and CPC depths, as GIF."""

import io
import re
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from raincast.errors import UnreadableFileError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.units import ZR, Unit

GRID = Grid(640, 710, 1000.0, 1000.0, 255_500.0, 479_500.0, "EPSG:21781")
HEADER = re.compile(rb"PRDT=([A-Z]{3})(\d{9})")


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is one of MeteoSwiss's GIFs."""
    return blob.head.startswith(b"GIF8") and HEADER.search(blob.content) is not None


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode the file's frame to mm/h."""
    from PIL import Image

    product, stamp = (part.decode() for part in HEADER.findall(blob.content)[0])
    minutes = int(next(iter(re.findall(rb"ACCUm=(\d+)", blob.content)), 5))
    if product not in ("AQC", "CPC") or minutes != 5:
        raise UnreadableFileError(
            f"it holds MeteoSwiss's {product} over {minutes} min, whose scale raincast does not "
            "know. It reads AQC and CPC over 5 min."
        )
    codes = np.asarray(Image.open(io.BytesIO(blob.content)))
    if codes.shape != GRID.shape:
        raise UnreadableFileError(f"its {codes.shape} pixels are not the Swiss grid.")
    # The depth in mm follows the law of a reflectivity, in half decibels.
    depths = ZR(316, 1.5).rate((np.arange(256) - 71.5) / 2)
    depths[:2], depths[251:255], depths[255] = 0, 0, np.nan
    interval_s = options.timing(Unit("depth"), 60 * minutes)[0]
    rate = options.to_rate(depths, Unit("depth"), interval_s)[codes]
    yield Frame(np.datetime64(datetime.strptime(stamp, "%y%j%H%M"), "s"), rate, GRID, interval_s)
