"""Read rain gauges from a long or wide CSV table, or from OpenSense NetCDF."""

import io
import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from raincast.errors import DataError
from raincast.places import points
from raincast.radar.cf_time import decoded_times
from raincast.radar.containers import Blob
from raincast.radar.formats import cf
from raincast.radar.times import Times, show_time, utc_times, whole_seconds
from raincast.radar.units import parse_unit
from raincast.tables.dates import infer_day_first, parse_cell
from raincast.tables.spreadsheets import decoded, headed_rows, only_blob, parse_number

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


@dataclass(frozen=True)
class Gauge:
    """One gauge.

    Attributes:
        name: Its name.
        place: Its latitude and longitude.
        times: The end of each interval, sorted, in UTC.
        depths: The mm of each interval, with NaN for no value.
        step_s: The length of the intervals.
    """

    name: str
    place: Sequence[float]
    times: Times
    depths: Any
    step_s: int

    def totals(self, starts: Times, length_s: int) -> Any:
        """Return the mm within `length_s` after each of `starts`, or NaN if any of it is absent."""
        if length_s % self.step_s:
            raise DataError(
                f"The gauge {self.name} has a step of {self.step_s / 60:g} min, which does not "
                f"divide the forecast's {length_s / 60:g} min. Change data.steps."
            )
        offsets = np.arange(self.step_s, length_s + 1, self.step_s).astype("timedelta64[s]")
        ends = starts[:, None] + offsets
        found = self.times.searchsorted(ends).clip(max=len(self.times) - 1)
        return np.where(self.times[found] == ends, self.depths[found], np.nan).sum(axis=1)


def read_gauges(
    path: str | Path,
    located: Located | None = None,
    *,
    encoding: str | None = None,
    day_first: bool | None = None,
) -> list[Gauge]:
    """Read the rain that gauges have caught. A time is the end of its interval.

    Args:
        path: OpenSense NetCDF; or a long table of name, time and mm, perhaps with latitude and
            longitude; or a wide table of time and each gauge's mm.
        located: The latitude and longitude of the gauges that the file does not place, by name.
        encoding: A table's code page, if the guess is wrong.
        day_first: Whether 03/04/2020 is in April, if the table does not show it.

    Raises:
        DataError: A cell cannot be read, a gauge has no place, or two values contradict each other.
    """
    blob = only_blob(path)
    listed = {str(name).casefold(): place for name, place in (located or {}).items()}
    if cf.recognises(blob):
        places, series = _from_netcdf(blob)
    else:
        text = decoded(blob.content, path, encoding)
        places, series = _from_table(text, path, day_first, listed)
    from_list = {name: listed[name.casefold()] for name in series if name.casefold() in listed}
    places = {**from_list, **places}  # the file's own places win
    if unplaced := [name for name in series if name not in places]:
        raise DataError(
            f"{path} does not say where the gauge {unplaced[0]!r} is. List each one's name, "
            "latitude and longitude in points=."
        )
    gauges = {name: _gauge(name, places[name], *values) for name, values in series.items()}
    if not any(gauges.values()):
        raise DataError(f"{path} holds no gauge with values at two or more times.")
    if unusable := [name for name, gauge in gauges.items() if gauge is None]:
        log.warning(
            "These gauges of %s are left out, since fewer than two values show no time step: %s",
            *(path, ", ".join(unusable)),
        )
    return [gauge for gauge in gauges.values() if gauge]


def _gauge(name: str, place: Sequence[float], times: Any, depths: Any) -> Gauge | None:
    times, depths = np.array(times, "datetime64[s]"), np.array(depths, float)
    depths[depths < 0] = np.nan  # such as -999
    unique, firsts, numbers = np.unique(times, return_index=True, return_inverse=True)
    differs = ~np.isclose(depths, depths[firsts][numbers], equal_nan=True)
    if differs.any():
        raise DataError(
            f"The gauge {name} has two values for {show_time(times[differs][0])}. Give its times "
            "in UTC, or with their offset."
        )
    # A wide table leaves the cells of a slower gauge empty.
    spacings = np.diff(unique[np.isfinite(depths[firsts])]).astype(int)
    if not len(spacings):
        return None
    return Gauge(name, place, unique, depths[firsts], int(spacings.min()))


def _from_netcdf(blob: Blob) -> tuple[Located, dict[str, Any]]:
    with cf.open_dataset(blob) as stored:
        dataset = decoded_times(stored).load()
    dataset = dataset.rename({k: k[:3] for k in ("latitude", "longitude") if k in dataset})
    if absent := {"rainfall_amount", "id", "time", "lat", "lon"} - set(map(str, dataset.variables)):
        raise DataError(f"{blob.name} has no {min(absent)}, which OpenSense's layout requires.")
    amount = dataset["rainfall_amount"].transpose(*dataset["id"].dims, "time")
    stated = str(amount.attrs.get("units", "mm"))
    if parse_unit(stated) != parse_unit("mm"):
        raise DataError(f"The rainfall_amount of {blob.name} is in {stated}. Convert it to mm.")
    if (times := utc_times(dataset["time"])) is None:
        raise DataError(f"The time of {blob.name} has no unit, such as 'seconds since 1970-01-01'.")
    names = dataset["id"].values.astype(str).tolist()
    places = np.c_[dataset["lat"].values, dataset["lon"].values].tolist()
    series = [(whole_seconds(times), depths) for depths in amount.values]
    return dict(zip(names, places, strict=True)), dict(zip(names, series, strict=True))


def _from_table(
    text: str, path: str | Path, day_first: bool | None, listed: Located
) -> tuple[Located, dict[str, Any]]:
    header, labels, numbered = headed_rows(io.StringIO(text, None), ["time"], path, OTHER_NAMES)
    rows, clock = list(numbered), labels.index("time")
    if day_first is None:
        day_first = infer_day_first({row[clock] for _, row in rows}, path)
    is_long = "name" in labels and "mm" in labels
    columns = [] if is_long else _gauge_columns(header, clock, listed, path)
    times: dict[str, np.datetime64] = {}
    places: dict[str, Sequence[float]] = {}
    series: dict[str, Any] = defaultdict(lambda: ([], []))
    for line, row in rows:
        where, cells = f"{path}, line {line}", dict(zip(labels, row, strict=True))
        if row[clock] not in times:
            times[row[clock]] = parse_cell(row[clock], day_first, where)
        if is_long and not cells["name"]:
            raise DataError(f"{where}: the gauge has no name.")
        if is_long:
            values = {cells["name"]: cells["mm"]}
            if cells["name"] not in places and cells.get("latitude") and cells.get("longitude"):
                places[cells["name"]] = [points.degrees(cells[a], a, where) for a in points.RANGES]
        else:
            values = {header[column]: row[column] for column in columns}
        for name, cell in values.items():
            depth = parse_number(cell)
            if np.isnan(depth) and cell.casefold() not in NO_VALUE:
                raise DataError(f"{where}: {cell!r} is no depth in mm. Correct it, or empty it.")
            series[name][0].append(times[row[clock]])
            series[name][1].append(depth)
    return places, series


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
