"""List the fields of anyone's stored forecasts, whatever their layout, without decoding them."""

import re
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from raincast.errors import ConfigError, DataError, UnreadableFileError
from raincast.external.stored_field import Reading, StoredField
from raincast.radar.cf_grid import north_up
from raincast.radar.cf_time import decoded_times, forecast_clocks
from raincast.radar.containers import Blob, find_files, unpack, unreadable
from raincast.radar.formats import arrays, cf, format_of, grib
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.labelled import member_axis, member_numbers
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided
from raincast.radar.packing import unpacked_rain
from raincast.radar.scan import scan
from raincast.radar.times import whole_seconds
from raincast.radar.units import Field

LAYOUT = "(forecast_reference_time, lead_time, [member,] y, x)"
TOTAL_RAIN = re.compile(
    r"(?i)tp|tot_prec|apcp.*|total.precip.*|(lwe_thickness_of_)?precipitation_amount(_acc)?"
)


class NoRainError(UnreadableFileError):
    """A valid file that holds only other quantities."""


def listed(source: Any, reading: Reading) -> Iterator[StoredField | UnreadableFileError]:
    """List the forecasts in files, or in a DataArray, a Dataset or an array in memory."""
    if not isinstance(source, xr.DataArray | xr.Dataset | np.ndarray):
        for path in find_files(source):
            yield from fields_in_file(path, reading)
        return
    # An array in memory that states no unit is in mm/h, as everywhere in raincast.
    reading = reading._replace(fallback=replace(reading.fallback, unit="mm/h"))
    try:
        if isinstance(source, xr.DataArray | xr.Dataset):
            dataset = source.to_dataset(name="rain") if isinstance(source, xr.DataArray) else source
            dataset = decoded_times(dataset, values_too=False)
            yield from fields_in_dataset(dataset, "the array", reading)
        else:
            yield from fields_in_array(source, "the array", reading)
    except (ConfigError, UnreadableFileError) as error:
        raise DataError(f"Cannot score the array: {error}") from None


def fields_in_file(path: Path, reading: Reading) -> Iterator[StoredField | UnreadableFileError]:
    """List the forecasts in a file of any format. Damage is yielded, so that the rest is read."""
    in_other_formats = False
    for blob in unpack(path):
        if not isinstance(blob, Blob):
            yield blob
            continue
        try:
            if arrays.recognises(blob):
                values = arrays.load(blob, reading.options.variable)
                yield from fields_in_array(values, blob.name, reading)
            elif format_of(blob) is cf:
                yield from _fields_in_cf(blob, reading)
            elif grib.recognises(blob):
                yield from _fields_in_grib(path, blob, reading)
            else:
                in_other_formats = True
        except PerhapsStrayError as error:
            yield NoRainError(f"Cannot read {blob.name}: {error}")
        except ConfigError as error:
            raise ConfigError(f"Cannot read {blob.name}: {error}") from None
        except Exception as error:  # damaged bytes can make a decoder raise anything
            yield unreadable(blob.name, error)
    if in_other_formats:
        yield from _fields_in_frames(path, reading)


def fields_in_array(values: Any, source: str, reading: Reading) -> Iterator[StoredField]:
    """List a bare array (issue, lead, [member,] y, x), whose issue times the settings state."""
    values = values[None] if values.ndim == 3 else values
    if values.ndim not in (4, 5):
        raise ConfigError(f"it is {values.shape}, and not (issue, lead, [member,] y, x).")
    stated = reading.options if reading.options.times or reading.options.start else reading.fallback
    if stated.times and len(stated.times) != len(values):
        raise ConfigError(
            f"it holds {len(values)} forecasts, but `times` lists {len(stated.times)}."
        )
    if not (stated.times or stated.start):
        raise ConfigError(
            "a bare array has no issue times. List them in +forecasts.NAME.times=[...], beside "
            "+forecasts.NAME.path=..., or set times=cases if it has a forecast for each case."
        )
    every = replace(stated, step_min=stated.step_min or reading.step_s / 60)
    coordinates = {
        "forecast_reference_time": [every.time_of(source, n)[0] for n in range(len(values))],
        "lead_time": np.timedelta64(reading.step_s, "s") * np.arange(1, values.shape[1] + 1),
    }
    axes = [*coordinates, *["member"] * (values.ndim - 4), "y", "x"]
    dataset = xr.Dataset({"rain": (axes, values)}, coordinates)
    yield from fields_in_dataset(dataset, source, reading)


def fields_in_dataset(
    dataset: xr.Dataset,
    source: str,
    reading: Reading,
    reopen: Callable[[], xr.Dataset] | None = None,
) -> Iterator[StoredField]:
    """List a dataset's deterministic forecasts and members. `reopen` gives it again later."""
    for name in _rain_variables(dataset, reading):
        field = dataset[name]
        issued, valid = forecast_clocks(dataset, field)
        is_start = issued is not None and (valid == issued).all() and _is_total(field)
        if issued is None or not ((valid > issued).any() or is_start):
            raise UnreadableFileError(
                f"its {name} {field.dims} states no time that is after an issue time. Give it the "
                f"axes {LAYOUT}, with lead times that have a unit."
            )
        axis, numbers = member_axis(field), member_numbers(dataset)
        others = [str(a) for a in field.dims if a not in (*valid.dims, axis)]
        lone = {a: 0 for a in others[:-2] if field.sizes[a] == 1}
        if len(others) - len(lone) != 2:
            raise UnreadableFileError(f"its {name} has the axes {field.dims}, and not {LAYOUT}.")
        members = [None if numbers is None or numbers.ndim else numbers.item()]
        if axis:
            members = (field[axis] if numbers is None else numbers).values.tolist()
        issues, times = whole_seconds(issued.values), whole_seconds(valid.values)
        unit = reading.options.unit or field.attrs.get("units") or reading.fallback.unit
        unit = ReadOptions().unit_of(unit or "", name)
        periods, ends = _bounded(dataset, valid)
        times = times if ends is None else ends
        rank = int(not _is_total(field))
        first = {a: 0 for a in field.dims if a not in others[-2:]}
        grid = _north_up(field.isel(first, drop=True), dataset, reading)[1]
        opened = reopen or (lambda: dataset)
        for index in np.ndindex(times.shape):
            period_s = int(periods[index]) or None
            for number, member in enumerate(members if not np.isnat(times[index]) else ()):
                place = {**lone, **dict(zip(valid.dims, index, strict=True))}
                place |= {axis: number} if axis else {}
                load = partial(_load, opened, name, place, unit, period_s, reading, bool(reopen))
                issued, time = cast(tuple[np.datetime64, ...], (issues[index], times[index]))
                is_bare = unit.kind == "depth" and not period_s
                yield StoredField(issued, time, member, grid, period_s, source, load, is_bare, rank)


def _is_total(field: xr.DataArray) -> bool:
    """Say whether `field` is named as the total of all kinds of precipitation."""
    names = (field.name, field.attrs.get("standard_name"), field.attrs.get("long_name"))
    return any(TOTAL_RAIN.fullmatch(str(name)) for name in names)


def _rain_variables(dataset: xr.Dataset, reading: Reading) -> list[str]:
    """Choose the variable of the deterministic forecast, that of the members, or both."""
    fallback = reading.fallback.variable if reading.fallback.variable in dataset else None
    rainy = [str(n) for n, v in dataset.data_vars.items() if v.ndim > 2 and cf.looks_like_rain(v)]
    totals = [str(name) for name, v in dataset.data_vars.items() if v.ndim > 1 and _is_total(v)]
    # A total with fewer axes than other rain only sums up the lead times or the members.
    totals = [
        total for total in totals if all(dataset[total].ndim >= dataset[n].ndim for n in rainy)
    ]
    if len(totals) == 1 and not (reading.options.variable or fallback):
        return totals
    if reading.options.variable or len(rainy) != 2:
        return [str(cf.rain_variable(dataset, reading.options.variable or fallback).name)]
    if sum(member_axis(dataset[name]) is None for name in rainy) == 1:
        return rainy
    return [str(cf.rain_variable(dataset, fallback).name)]


def _bounded(dataset: xr.Dataset, valid: xr.DataArray) -> tuple[Any, Any]:
    """Return each field's period in seconds and its end, by its bounds; or zeros and None."""
    # A scalar time may be that of another variable, such as a total.
    for variable in sorted(dataset.variables.values(), key=lambda variable: -variable.ndim):
        name = variable.attrs.get("bounds") or variable.encoding.get("bounds")
        if name not in dataset.variables or dataset[name].dtype.kind not in "Mm":
            continue
        bounds = dataset[name]
        (ends,) = [axis for axis in bounds.dims if axis not in variable.dims] or bounds.dims[-1:]
        lengths = abs(bounds.isel({ends: -1}, drop=True) - bounds.isel({ends: 0}, drop=True))
        lengths = (lengths / np.timedelta64(1, "s")).fillna(0).round().variable.squeeze()
        if lengths.any() and set(lengths.dims) <= set(valid.dims):
            periods = lengths.set_dims(dict(valid.sizes)).values
            times = whole_seconds(valid.values)
            if bounds.dtype.kind == "M":  # a time may name the middle of its period
                last = bounds.max([ends]).variable.squeeze()
                if set(last.dims) <= set(valid.dims):
                    last = whole_seconds(last.set_dims(dict(valid.sizes)).values)
                    is_within = (last - times).astype(int) <= periods
                    times = np.where((times < last) & is_within, last, times)
            return periods, times
    return np.zeros(valid.shape), None


def _north_up(image: xr.DataArray, dataset: xr.Dataset, reading: Reading) -> tuple[Any, Grid]:
    row0 = reading.options.row0 or reading.fallback.row0
    cell_km = reading.options.cell_km or reading.fallback.cell_km
    if not any("units" in dataset[n].attrs for n in dataset.variables if n in image.dims):
        if image.shape != reading.grid.shape and not cell_km:
            raise undecided("cell_km", found=f"it has {image.shape} cells with no coordinates")
        cell_km = cell_km or reading.grid.cell_km
        has_latitudes = any(str(name).lower().startswith("lat") for name in dataset.variables)
        row0 = row0 or (None if has_latitudes else "north")
    return north_up(
        image.expand_dims("_time"),
        dataset,
        ReadOptions(row0=row0, cell_km=cell_km, crs=reading.options.crs),
    )


def _load(
    opened: Callable[[], xr.Dataset],
    name: str,
    place: dict[Any, int],
    unit: Any,
    period_s: int | None,
    reading: Reading,
    netcdf: bool,
) -> Field:
    dataset = opened()
    image = _north_up(dataset[name].isel(place, drop=True), dataset, reading)[0]
    labels = (dataset[name].attrs, dataset[name].encoding)
    values = unpacked_rain(image.values[0], *labels, in_dbz=unit.kind == "dbz", netcdf=netcdf)
    return reading.to_rate(values, unit, period_s)


def _fields_in_grib(path: Path, blob: Blob, reading: Reading) -> Iterator[StoredField]:
    for header, grid in grib.rain_messages(blob, reading.options):
        unit, period_s = reading.options.unit_of(header.unit, header.name), header.period_s or None
        load = partial(_load_grib, path, blob.name, header, unit, reading)
        labels = (header.issued, header.valid, header.member, grid, period_s, blob.name, load)
        yield StoredField(*labels, unit.kind == "depth" and not period_s, header.kind)


def _load_grib(path: Path, name: str, header: grib.Header, unit: Any, reading: Reading) -> Field:
    for blob in unpack(path):
        if isinstance(blob, Blob) and blob.name == name:
            with blob.path.open("rb") if blob.path else blob.seekable() as file:
                file.seek(header.place.start)
                content = file.read(header.place.stop - header.place.start)
            if content.startswith(b"GRIB") and content.endswith(b"7777"):
                return reading.to_rate(grib.values_of(content), unit, header.period_s)
    raise DataError(f"{name} has changed while it was being read. Run again.")


def _fields_in_cf(blob: Blob, reading: Reading) -> Iterator[StoredField]:
    place = blob.path or blob.content
    changed = blob.path.stat().st_mtime_ns if blob.path else 0
    reopen = partial(_open_cf, blob.name, blob.head, place, changed)
    return fields_in_dataset(reopen(), blob.name, reading, reopen)


@lru_cache(maxsize=64)  # the members of one forecast may each have a file
def _open_cf(name: str, head: bytes, place: Path | bytes, changed: int) -> xr.Dataset:
    blob = Blob(name, head, place if isinstance(place, Path) else None)
    if isinstance(place, bytes):
        blob.content = place
    dataset = cf.open_dataset(blob)
    blob.close()
    decoded = decoded_times(dataset, values_too=False).copy()
    decoded.set_close(dataset.close)
    _OPENED.append(weakref.ref(decoded))
    return decoded


_OPENED: list[weakref.ref[xr.Dataset]] = []


def close_files() -> None:
    """Close all forecast files, so that the user's program can write them again."""
    while _OPENED:
        if (dataset := _OPENED.pop()()) is not None:
            dataset.close()
    _open_cf.cache_clear()
    _CURSORS.clear()


def _fields_in_frames(path: Path, reading: Reading) -> Iterator[StoredField | UnreadableFileError]:
    options = replace(reading.options, zr=reading.options.zr or reading.fallback.zr)
    changed = path.stat().st_mtime_ns
    for number, found in enumerate(scan(path, options)):
        if isinstance(found, UnreadableFileError):
            yield found
        elif isinstance(found, Frame) and found.issued is not None:
            labels = (found.member, found.grid, found.interval_s or found.usual_s, found.source)
            yield StoredField(
                found.issued, found.time, *labels, _FrameLoader(path, options, number, changed)
            )


@dataclass(frozen=True)
class _FrameLoader:
    """Reads the `number`-th frame of a file. A file's frames are mostly asked for in order."""

    path: Path
    options: ReadOptions
    number: int
    changed: int

    def __call__(self) -> Field:
        cursor = _CURSORS.pop((self.path, self.changed), None)
        if cursor and cursor[0] == self.number:
            _CURSORS[self.path, self.changed] = cursor
            return cursor[2]
        if cursor is None or cursor[0] >= self.number:
            cursor = -1, enumerate(scan(self.path, self.options)), np.empty(0)
        for number, found in cursor[1]:
            if number == self.number and isinstance(found, Frame):
                _CURSORS.clear()
                _CURSORS[self.path, self.changed] = number, cursor[1], found.rate
                return found.rate
        raise DataError(f"{self.path} has changed while it was being scored. Run again.")


_CURSORS: dict[tuple[Path, int], tuple[int, Iterator[tuple[int, Any]], Any]] = {}
