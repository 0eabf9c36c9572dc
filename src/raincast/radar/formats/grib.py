"""GRIB2, as in NOAA's MRMS."""

import re
from collections.abc import Iterator

import numpy as np

from raincast.errors import UnreadableFileError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided
from raincast.radar.rasters import north_first, open_raster, raster_grid
from raincast.radar.units import parse_unit

RAIN = re.compile("precip|rain|reflectivity|qpe|hsr", re.IGNORECASE)
MRMS_DISCIPLINE, MRMS_STEP_S, MRMS_NO_ECHO = "209", 120, -99


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is GRIB2."""
    # A bulletin's heading may come first.
    return re.match(rb"[\x01\r\n -~]{0,80}GRIB..[\x00-\xff]\x02", blob.head, re.DOTALL) is not None


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    # GDAL passes over a last message that is cut off.
    if not blob.content.rstrip(b"\0\r\n\x03").endswith(b"7777"):
        raise UnreadableFileError("it is truncated. Get it again or remove it.")
    with open_raster(blob, "GRIB") as raster:
        bands = _chosen({band: raster.tags(band) for band in raster.indexes}, options)
        grid = raster_grid(raster, options)
        for band, tags in bands.items():
            unit = options.unit_of(tags["GRIB_UNIT"], tags["GRIB_ELEMENT"])
            reference, valid, lead_s = (
                int(tags[f"GRIB_{key}"].split()[0])
                for key in ("REF_TIME", "VALID_TIME", "FORECAST_SECONDS")
            )
            stated_s = valid - reference - lead_s
            if named := re.search(r"(\d\d)([HM])(?![a-z])", tags["GRIB_ELEMENT"]):
                stated_s = int(named[1]) * (3600 if named[2] == "H" else 60)
            interval_s, usual_s = options.timing(unit, stated_s)
            values = raster.read(band, out_dtype=np.float32)
            rate = options.decode(values, unit, interval_s)
            if raster.nodatavals[band - 1] is not None:
                rate[values == np.float32(raster.nodatavals[band - 1])] = np.nan
            if tags["GRIB_DISCIPLINE"] == MRMS_DISCIPLINE:
                usual_s = MRMS_STEP_S
                if unit.kind == "dbz":
                    rate[values == MRMS_NO_ECHO] = 0
            issued = np.datetime64(reference, "s") if lead_s > 0 else None
            time, rate = np.datetime64(valid, "s"), north_first(rate, raster, options)
            yield Frame(time, rate, grid, interval_s, issued, "", usual_s, len(bands))


def _chosen(bands: dict[int, dict[str, str]], options: ReadOptions) -> dict[int, dict[str, str]]:
    found = sorted({tags["GRIB_ELEMENT"] for tags in bands.values()})
    rainy = {
        tags["GRIB_ELEMENT"]
        for tags in bands.values()
        if RAIN.search(tags["GRIB_COMMENT"] + tags["GRIB_ELEMENT"])
        and parse_unit(tags["GRIB_UNIT"])
    }
    names = {options.variable} & set(found) if options.variable else rainy
    if len(names) != 1:
        error = undecided("variable", found=f"it holds {', '.join(found)}")
        raise error if rainy or options.variable else PerhapsStrayError(str(error))
    return {band: tags for band, tags in bands.items() if tags["GRIB_ELEMENT"] in names}
