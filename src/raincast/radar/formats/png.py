"""Grey PNGs with a linear scale that the user states, as in HKO-7 and other research sets."""

import io
from collections.abc import Iterator

import numpy as np

from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is a PNG."""
    return blob.head.startswith(b"\x89PNG")


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode the file's frame to mm/h."""
    from PIL import Image

    missing = [key for key in ("scale", "unit", "cell_km") if getattr(options, key) is None]
    if missing or options.cell_km is None:
        error = undecided(*missing, found="a PNG holds bare codes")
        raise error if options.scale else PerhapsStrayError(str(error))
    picture = Image.open(io.BytesIO(blob.content))
    grid = Grid(picture.height, picture.width, options.cell_km * 1000, options.cell_km * 1000)
    if picture.mode.startswith("I"):
        codes = np.asarray(picture)
        clear = codes == picture.info.get("transparency", -1)
    else:
        pixels = np.asarray(picture.convert("RGBA"))
        codes, clear = pixels[..., 0], pixels[..., 3] == 0
        if (pixels[..., 1:3] != pixels[..., :1])[~clear].any():
            raise PerhapsStrayError("it is in colour, and only grey has a linear scale.")
    time, stated_s = options.time_of(blob.name, blob.position)
    unit = options.unit_of("")
    interval_s, usual_s = options.timing(unit, stated_s)
    rate = options.decode(codes, unit, interval_s)
    rate[clear] = np.nan
    rate = rate[::-1] if options.row0 == "south" else rate
    yield Frame(time, rate, grid, interval_s, usual_s=usual_s)
