"""GRIB1 and GRIB2, as in NOAA's MRMS and in weather models. ecCodes decodes them."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from raincast.errors import ConfigError, UnreadableFileError, require_extra
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grib_grid import grid_of, north_first
from raincast.radar.grid import Grid
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided
from raincast.radar.times import seconds
from raincast.radar.units import Field, Unit

TOTAL, RATE, REFLECTIVITY, OTHER = range(4)  # the best measure of rain comes first
KINDS = {"tp": TOTAL, "prate": RATE, "tprate": RATE, "avg_prate": RATE, "avg_tprate": RATE}
KINDS |= dict.fromkeys(("refc", "refd", "bref", "rare"), REFLECTIVITY)
# The WMO's parameters of all precipitation, which ecCodes names only at some levels and centres.
WMO_RAIN = ((0, 1, 7), (0, 1, 8), (0, 1, 52))

# ecCodes lacks the table of MRMS. Its parameters are named here by (category, number).
MRMS_DISCIPLINE, MRMS_STEP_S, MRMS_NO_ECHO = 209, 120, -99
MRMS_TOTALS_S = {(6, n): 3600 * (1, 3, 6, 12, 24, 48, 72)[(n - 2) % 7] for n in range(2, 44)}
MRMS_TOTALS_S[6, 45] = 900
MRMS_REFLECTIVITIES = {(3, 57), (3, 58), (8, 8), (9, 0), (10, 0), (10, 2), (11, 0), (11, 1)}


class Header(NamedTuple):
    """What one message says of its field.

    Attributes:
        place: Its bytes in the file.
        name: The parameter's short name, or else its numbers, as in 209/6/1.
        kind: TOTAL, RATE, REFLECTIVITY or OTHER.
        unit: The parameter's unit.
        issued: The reference time.
        valid: The end of its period.
        period_s: The length of that period, or 0 if it states none.
        member: Its number in an ensemble, if it has one.
    """

    place: slice
    name: str
    kind: int
    unit: str
    issued: np.datetime64
    valid: np.datetime64
    period_s: int
    member: int | None


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is GRIB."""
    # A bulletin's heading may come first.
    return (
        re.match(rb"[\x01\r\n -~]{0,80}GRIB..[\x00-\xff][\x01\x02]", blob.head, re.DOTALL)
        is not None
    )


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    chosen = rain_messages(blob, options)
    for header, grid in chosen:
        unit = options.unit_of(header.unit, header.name)
        interval_s, usual_s = options.timing(unit, header.period_s)
        values = values_of(blob.content[header.place])
        rate = options.decode(values, unit, interval_s)
        if header.name.startswith(f"{MRMS_DISCIPLINE}/"):
            usual_s = MRMS_STEP_S
            if unit == Unit("dbz"):
                rate[values == MRMS_NO_ECHO] = 0
        # An analysis may be a total from its reference time on, as a run's first total is.
        lead_s = seconds(header.valid - header.issued)
        is_forecast = lead_s > (header.period_s if header.member is None else 0)
        issued = header.issued if is_forecast else None
        yield Frame(header.valid, rate, grid, interval_s, issued, "", usual_s, len(chosen))


def rain_messages(blob: Blob, options: ReadOptions) -> list[tuple[Header, Grid]]:
    """List the messages of `options.variable`, or of the best measure of rain. None is decoded."""
    try:
        require_extra("a GRIB file", "gis", "eccodes")
    except ConfigError as error:
        raise PerhapsStrayError(str(error)) from None
    headers = list(_headers(blob.content))
    if options.variable:
        chosen = [x for x in headers if x.name.lower() == options.variable.lower()]
    else:
        best = min(REFLECTIVITY, *(header.kind for header in headers))
        chosen = [header for header in headers if header.kind == best]
    if len({header.name for header in chosen}) != 1:
        found = ", ".join(sorted({header.name for header in headers}))
        refusal = undecided("variable", found=f"it holds {found}")
        raise refusal if chosen else PerhapsStrayError(str(refusal))
    return [(header, grid_of(_message(blob.content[header.place]))) for header in chosen]


def values_of(content: bytes) -> Field:
    """Decode one message, in its own unit, with row 0 north and NaN for no data."""
    import eccodes

    message = _message(content)
    message.set("missingValue", np.inf, check_values=False)
    try:
        values = message.get_array("values").astype(np.float32)
    except (eccodes.FunctionalityNotEnabledError, KeyError):
        packing = message.get("dataRepresentationTemplateNumber")
        raise UnreadableFileError(f"its packing, 5.{packing}, is not supported.") from None
    values[values == np.inf] = np.nan
    return north_first(values, message)


def _message(content: bytes) -> Any:
    import eccodes

    return eccodes.GRIBMessage(eccodes.codes_new_from_message(content))


def _headers(content: bytes) -> Iterator[Header]:
    end = 0
    while (start := content.find(b"GRIB", end)) >= 0:
        first, last = (4, 7) if content[start + 7] == 1 else (8, 16)
        end = start + int.from_bytes(content[start + first : start + last])
        if first == 4 and end - start >= 1 << 23:  # ECMWF then counts in blocks of 120 bytes
            end = start + _message(content[start : start + 120 * (end - start)])["totalLength"]
        if end <= start or content[end - 4 : end] != b"7777":
            raise UnreadableFileError("it is truncated. Get it again or remove it.")
        yield _header(_message(content[start:end]), slice(start, end))


def _header(message: Any, place: slice) -> Header:
    name, unit = message.get("shortName", "unknown"), message.get("units", "")
    code = tuple(map(message.get, ("discipline", "parameterCategory", "parameterNumber")))
    if name == "unknown" and code in WMO_RAIN:
        is_total = code[2] == 8 or message.get("stepType") == "accum"
        name, unit = ("tp", "mm") if is_total else ("prate", "mm/s")
    kind = KINDS.get(name, OTHER)
    name = "/".join(map(str, code)) if name == "unknown" and None not in code else name
    issued = _time(message["dataDate"], message["dataTime"]) + message.get("second", 0)
    message.set("stepUnits", "s", check_values=False)
    first_s, last_s = (message.get(f"{key}:int", 0) for key in ("startStep", "endStep"))
    if kind == TOTAL and message.get("centre") == "ecmf" and first_s == last_s:
        first_s = 0  # ECMWF's GRIB1 labels a total since the run's start as an instant
    if code[0] == MRMS_DISCIPLINE:
        if code[1:] in MRMS_TOTALS_S:
            kind, unit, first_s = TOTAL, "mm", last_s - MRMS_TOTALS_S[code[1:]]
        elif code[1:] in MRMS_REFLECTIVITIES:
            kind = REFLECTIVITY
        elif code[1:] == (6, 1):
            kind, unit = RATE, "mm/h"
    # ECMWF gives its deterministic run the number 0 of an ensemble of none.
    is_member = message.get("numberOfForecastsInEnsemble") != 0
    member = message.get("perturbationNumber") if is_member else None
    unit = "dBZ" if kind == REFLECTIVITY else unit
    return Header(place, name, kind, unit, issued, issued + last_s, last_s - first_s, member)


def _time(date: int, clock: int) -> np.datetime64:
    return np.datetime64(pd.Timestamp(f"{date:08}T{clock:04}"), "s")
