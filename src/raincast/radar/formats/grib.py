"""GRIB1 and GRIB2, as in NOAA's MRMS and in weather models."""

import re
from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from raincast.errors import UnreadableFileError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided
from raincast.radar.rasters import north_first, open_raster, raster_grid
from raincast.radar.units import parse_unit

RAIN = re.compile("precip|rain|reflectivity|qpe|hsr", re.IGNORECASE)
ENSEMBLE_TEMPLATES, MEMBER_FIELD = ("1", "11"), 16
TIME_UNITS_S = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1}  # code table 4.4
EDITION_1_UNITS_S = TIME_UNITS_S | {13: 900, 14: 1800, 254: 1}
EDITION_1_PERIODS = (2, 3, 4)  # in its code table 5: a range, a mean and a total
MRMS_DISCIPLINE, MRMS_STEP_S, MRMS_NO_ECHO = "209", 120, -99


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is GRIB."""
    # A bulletin's heading may come first.
    return (
        re.match(rb"[\x01\r\n -~]{0,80}GRIB..[\x00-\xff][\x01\x02]", blob.head, re.DOTALL)
        is not None
    )


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    # GDAL passes over a last message that is cut off.
    if not blob.content.rstrip(b"\0\r\n\x03").endswith(b"7777"):
        raise UnreadableFileError("it is truncated. Get it again or remove it.")
    with open_raster(blob, "GRIB") as raster:
        bands = _chosen({band: raster.tags(band) for band in raster.indexes}, options)
        grid = raster_grid(raster, options)
        spans_s = _edition_1_spans_s(blob.content)
        for band, tags in bands.items():
            unit = options.unit_of(tags["GRIB_UNIT"], tags["GRIB_ELEMENT"])
            reference, valid, lead_s = (
                int(tags[f"GRIB_{key}"].split()[0])
                for key in ("REF_TIME", "VALID_TIME", "FORECAST_SECONDS")
            )
            lead_s = _signed_lead_s(tags, lead_s)
            stated_s = spans_s[band - 1] if spans_s else valid - reference - lead_s
            if options.forecasts and valid == reference:
                continue
            if named := re.search(r"(\d\d)([HM])(?![a-z])", tags["GRIB_ELEMENT"]):
                stated_s = int(named[1]) * (3600 if named[2] == "H" else 60)
            interval_s, usual_s = options.timing(unit, stated_s)
            values = raster.read(band, out_dtype=np.float32)
            rate = options.decode(values, unit, interval_s)
            if raster.nodatavals[band - 1] is not None:
                rate[values == np.float32(raster.nodatavals[band - 1])] = np.nan
            if tags.get("GRIB_DISCIPLINE") == MRMS_DISCIPLINE:
                usual_s = MRMS_STEP_S
                if unit.kind == "dbz":
                    rate[values == MRMS_NO_ECHO] = 0
            # The first sum of a model's run starts at its reference time, as an analysis may.
            is_member = tags.get("GRIB_PDS_PDTN") in ENSEMBLE_TEMPLATES and valid > reference
            is_forecast = lead_s > 0 or is_member or options.forecasts
            issued = np.datetime64(reference, "s") if is_forecast else None
            member = _template(tags)[MEMBER_FIELD] if is_member else None
            time, rate = np.datetime64(valid, "s"), north_first(rate, raster, options)
            yield Frame(time, rate, grid, interval_s, issued, "", usual_s, len(bands), member)


def _edition_1_spans_s(content: bytes) -> list[int]:
    """Return the period of each GRIB1 message's mean or total, which GDAL does not tell."""
    spans_s, start = [], content.find(b"GRIB")
    while start >= 0 and content[start + 7] == 1:
        unit, first, last, kind = content[start + 25 : start + 29]
        is_period = kind in EDITION_1_PERIODS
        spans_s.append((last - first) * EDITION_1_UNITS_S.get(unit, 0) if is_period else 0)
        length = int.from_bytes(content[start + 4 : start + 7])
        start = content.find(b"GRIB", start + max(length, 8))
    return spans_s


def _element(tags: dict[str, str]) -> str:
    """Return the name of a band's quantity. GDAL adds the hours of a total, as in APCP06."""
    return re.sub(r"(?<=^[A-Z]{4})\d+m?$|(?<=^[A-Z]{5})\d+m?$", "", tags["GRIB_ELEMENT"])


def _template(tags: dict[str, str]) -> list[int]:
    """Return the values of the product definition template."""
    return list(map(int, tags["GRIB_PDS_TEMPLATE_ASSEMBLED_VALUES"].split()))


def _signed_lead_s(tags: dict[str, str], lead_s: int) -> int:
    """Return the forecast time. GDAL misreads the sign bit of a negative one."""
    numbers = list(map(int, tags.get("GRIB_PDS_TEMPLATE_NUMBERS", "").split()))
    if int(tags.get("GRIB_PDS_PDTN", 99)) > 15 or len(numbers) < 13 or numbers[9] < 128:
        return lead_s
    return -(int.from_bytes(bytes(numbers[9:13])) - 2**31) * TIME_UNITS_S[numbers[8]]


def _chosen(bands: dict[int, dict[str, str]], options: ReadOptions) -> dict[int, dict[str, str]]:
    name_of = _element if options.forecasts else itemgetter("GRIB_ELEMENT")
    found = sorted(set(map(name_of, bands.values())))
    rainy = {
        name_of(tags)
        for tags in bands.values()
        if RAIN.search(tags["GRIB_COMMENT"] + tags["GRIB_ELEMENT"])
        and parse_unit(tags["GRIB_UNIT"])
    }
    names = {options.variable} & set(found) if options.variable else rainy
    if len(names) != 1:
        error = undecided("variable", found=f"it holds {', '.join(found)}")
        raise error if rainy or options.variable else PerhapsStrayError(str(error))
    return {band: tags for band, tags in bands.items() if name_of(tags) in names}
