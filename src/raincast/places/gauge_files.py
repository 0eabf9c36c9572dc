"""Read rain gauges from a long or wide CSV table, or from OpenSense NetCDF."""

import io
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.places import points
from raincast.places.gauges import Gauge
from raincast.radar.cf_time import decoded_times, stated_times
from raincast.radar.containers import Blob
from raincast.radar.formats import cf
from raincast.radar.times import utc_times
from raincast.radar.units import parse_unit
from raincast.tables.dates import infer_day_first, parse_cell
from raincast.tables.spreadsheets import decimal_mark, decoded, headed_rows, only_blob, parse_number

log = logging.getLogger(__name__)

DEPTH_NAMES = ["rainfall_amount", "rain_mm", "rainfall_mm", "precipitation_mm", "amount_mm"]
DEPTH_NAMES += ["rain", "rainfall", "precipitation", "amount", "depth", "value"]
OTHER_NAMES = {
    "gauge": "name",
    **points.OTHER_NAMES,
    **dict.fromkeys(("timestamp", "datetime", "date"), "time"),
    **dict.fromkeys(DEPTH_NAMES, "mm"),
}
NO_VALUE = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
Located = Mapping[str, Sequence[float]]


def read_gauges(
    path: str | Path,
    located: Located | None = None,
    *,
    encoding: str | None = None,
    day_first: bool | None = None,
) -> list[Gauge]:
    """Read the rain that gauges have caught. Those that cannot be used are named and left out.

    Args:
        path: OpenSense NetCDF; or a long table of name, time and mm, perhaps with latitude and
            longitude; or a wide table of time and each gauge's mm. A time with no bounds is the
            end of its interval.
        located: The latitude and longitude of the gauges that the file does not place, by name.
        encoding: A table's code page, if the guess is wrong.
        day_first: Whether 03/04/2020 is in April, if the table does not show it.

    Raises:
        DataError: The file has no such layout, or no gauge can be used.
    """
    blob = only_blob(path)
    listed = {str(name).casefold(): place for name, place in (located or {}).items()}
    if cf.recognises(blob):
        places, rows = _from_netcdf(blob)
    else:
        places, rows = _from_table(decoded(blob.content, path, encoding), path, day_first, listed)
    gauges, unusable = [], []
    for name, own in rows.groupby("name", sort=False):
        place = places.get(str(name)) or listed.get(str(name).casefold())
        try:
            if place is None or not np.isfinite(place).all():
                raise DataError("it has no latitude and longitude. List them in points=")
            gauges.append(Gauge.of(str(name), place, own))
        except DataError as error:
            unusable.append(f"The gauge {name} is left out, since {error}.")
    if not gauges:
        raise DataError(" ".join([f"{path} holds no gauge that can be used.", *unusable[:3]]))
    for problem in unusable:
        log.warning(problem)
    return gauges


def _from_netcdf(blob: Blob) -> tuple[Located, pd.DataFrame]:
    with cf.open_dataset(blob) as stored:
        dataset = decoded_times(stored).load()
    variables = {str(name).casefold(): dataset[name] for name in dataset.variables}
    for other, usual in OTHER_NAMES.items():
        if other in variables:
            variables.setdefault(usual, variables[other])
    if absent := {"mm", "name", "time", *points.RANGES} - set(variables):
        wanted = {"mm": "rainfall_amount", "name": "id"}.get(min(absent), min(absent))
        raise DataError(f"{blob.name} has no {wanted}, which OpenSense's layout requires.")
    clock, names = variables["time"], np.atleast_1d(variables["name"].values.astype(str))
    amount = variables["mm"].transpose(..., *clock.dims)
    stated = str(amount.attrs.get("units", "mm"))
    if parse_unit(stated) != parse_unit("mm"):
        raise DataError(f"The {amount.name} of {blob.name} is in {stated}. Convert it to mm.")
    if (stamps := utc_times(clock)) is None:
        raise DataError(f"The time of {blob.name} has no unit, such as 'seconds since 1970-01-01'.")
    ends, periods_s = stated_times([clock.copy(data=stamps)], dataset) or (stamps, None)
    axes = pd.MultiIndex.from_product([names, ends], names=["name", "time"])
    rows = axes.to_frame(index=False).assign(mm=amount.values.ravel().astype(float))
    if periods_s is not None:
        rows["start"] = np.tile(ends - np.asarray(periods_s, "timedelta64[s]"), len(names))
    places = np.column_stack([variables[axis].values for axis in points.RANGES]).tolist()
    return dict(zip(names.tolist(), places, strict=True)), rows


def _from_table(
    text: str, path: str | Path, day_first: bool | None, listed: Located
) -> tuple[Located, pd.DataFrame]:
    header, labels, numbered = headed_rows(io.StringIO(text, None), ["time"], path, OTHER_NAMES)
    rows, clock = list(numbered), labels.index("time")
    if day_first is None:
        day_first = infer_day_first({row[clock] for _, row in rows}, path)
    mark = decimal_mark({cell for _, row in rows for cell in row})
    is_long = "name" in labels and "mm" in labels
    columns = [] if is_long else _gauge_columns(header, clock, listed, path)
    times: dict[str, np.datetime64] = {}
    places: dict[str, Sequence[float]] = {}
    readings, problems = [], []
    for line, row in rows:
        where, cells = f"{path}, line {line}", dict(zip(labels, row, strict=True))
        values = {cells["name"]: cells["mm"]} if is_long else {header[n]: row[n] for n in columns}
        try:
            if row[clock] not in times:
                times[row[clock]] = parse_cell(row[clock], day_first, where)
        except DataError as error:
            problems.append(str(error))
            continue
        for name, cell in values.items():
            depth = parse_number(cell, mark)
            if not name or (np.isnan(depth) and cell.casefold() not in NO_VALUE):
                problems.append(f"{where}: {cell!r} is no clear depth in mm of a named gauge.")
            else:
                readings.append((name, times[row[clock]], depth))
            if is_long and name not in places:
                with suppress(DataError, KeyError):  # another row may place it
                    places[name] = [points.degrees(cells[a], a, where) for a in points.RANGES]
    # So many are no odd rows, and the rest may be misread too.
    if len(problems) > max(len(readings) / 10, 1):
        raise DataError(problems[0])
    if problems:
        log.warning("%d readings are left out, the first for this: %s", len(problems), problems[0])
    return places, pd.DataFrame(readings, columns=["name", "time", "mm"])


def _gauge_columns(header: list[str], clock: int, listed: Located, path: str | Path) -> list[int]:
    """Return the columns of a wide table that are `listed` as gauges."""
    columns = [number for number, name in enumerate(header) if name.casefold() in listed]
    if not columns:
        raise DataError(
            f"{path} needs the columns name, time and mm. If it has a column for each gauge, list "
            "their names, latitudes and longitudes in points=."
        )
    if others := [x for n, x in enumerate(header) if x and n not in (clock, *columns)]:
        log.warning("points= does not place these columns of %s: %s", path, ", ".join(others))
    return columns
