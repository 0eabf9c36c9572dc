"""Auxiliary predictors, which configs call layers: terrain, weather models, satellites and more."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from raincast.config.building import call
from raincast.errors import ConfigError, DataError, RaincastError
from raincast.external.layer_files import Entry, entries, on_grid
from raincast.external.weather_model import SECOND, Run, WeatherModel
from raincast.machine.files import atomic_path, cache_folder
from raincast.radar.containers import find_files
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.times import Times, show_time
from raincast.radar.units import Field

TIME_OF_DAY, COVERAGE = "time_of_day", "coverage"
BUILT_IN = {TIME_OF_DAY: 2, COVERAGE: 1}
FIELDS_FOR_STATISTICS = 100
RAIN_UNITS = "mm/h of a weather model"


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """One auxiliary predictor.

    Attributes:
        name: Its name. "time_of_day" and "coverage" are built in.
        path: Its files, as a path, a folder or a glob.
        variable: The variable or band, if a file has several.
        crs: The projection, if the files lack one.
        changes: Whether it varies in time. A forecast then uses the latest issue that has arrived,
            and of that the field that is valid nearest to forecast time.
        delay_min: The time from an issue until a forecaster has it.
        max_age_min: How far the field's valid time may be from forecast time.
        leads_min: Give the same run's field at each of these lead times, as a channel of its own.
            Rain is then read as a weather model's is for a blend, in mm/h.
        units: Its units in the training data. Training sets this.
        mean: Its mean in the training data, likewise.
        deviation: Its standard deviation in the training data, likewise.
    """

    name: str
    path: str | None = None
    variable: str | None = None
    crs: str | None = None
    changes: bool = False
    delay_min: float | None = None
    max_age_min: float = 180
    leads_min: Sequence[float] | None = None
    units: str | None = None
    mean: float = 0.0
    deviation: float = 1.0

    def __post_init__(self) -> None:
        if self.leads_min is not None:
            if not self.leads_min or min(self.leads_min) < 0:
                raise ConfigError(f"layers.{self.name}.leads_min must list minutes from 0 on.")
            object.__setattr__(self, "changes", True)
        if self.changes and not (isinstance(self.delay_min, int | float) and self.delay_min >= 0):
            raise ConfigError(
                f"layers.{self.name} changes, so it needs delay_min: the minutes from its issue "
                "time until a forecaster has it."
            )

    @property
    def built_in(self) -> bool:
        """Whether raincast computes it, and reads no file."""
        return self.name in BUILT_IN and self.path is None and self.units is None

    @property
    def channels(self) -> int:
        """The number of input channels that it takes."""
        return BUILT_IN[self.name] if self.built_in else len(self.leads_min or [0])

    @cached_property
    def _runs(self) -> dict[Grid, WeatherModel]:
        return {}

    def _rain(self, grid: Grid) -> WeatherModel | None:
        """Return its runs if it is rain at several lead times, and else None."""
        if not self.leads_min or self.path is None or self.units not in (None, RAIN_UNITS):
            return None
        if grid not in self._runs:
            variable = None if self.variable is None else str(self.variable)
            options, delay_min = ReadOptions(variable=variable, crs=self.crs), self.delay_min or 0
            self._runs[grid] = WeatherModel(str(self.path), grid, options, delay_min, np.inf)
        return self._runs[grid] if self._runs[grid].fields or self.units else None

    def sources(self, grid: Grid, time: Any) -> list[Any]:
        """Return what `field` reads for each channel of a forecast at `time`."""
        if self.changes and time is None:
            raise DataError(f"The layer {self.name} changes, so the frames need their times.")
        if not self.leads_min:
            return [self.entry_at(time)]
        times = [time + np.timedelta64(round(60 * lead), "s") for lead in self.leads_min]
        with self._blamed():
            if runs := self._rain(grid):
                run = runs.run_at(time, min(times), max(times))
                return [(run, max(end, run.issued + SECOND)) for end in times]
        return [self.entry_at(time, valid) for valid in times]

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except RaincastError as error:
            raise type(error)(f"The layer {self.name} cannot be used: {error}") from error

    @cached_property
    def entries(self) -> list[Entry]:
        """Its fields, sorted by issue time and then by valid time."""
        if self.path is None:
            raise ConfigError(
                f"The model needs the layer {self.name}. Give +layers.{self.name}.path=PATH, or "
                "in Python call model.use_layers."
            )
        with self._blamed():
            variable = None if self.variable is None else str(self.variable)
            found = [
                e
                for path in find_files(str(self.path))
                for e in _entries(path, variable, _state(path))
            ]
            if not self.changes and len(found) != 1:
                raise ConfigError(f"it holds {len(found)} fields. Set changes=true, or give one.")
            if self.changes and (not found or any(entry.issued is None for entry in found)):
                raise DataError(
                    f"it changes, but {self.path} does not give the time of each field."
                )
            units = {entry.units for entry in found} | {self.units or ""}
            if len(units := units - {""}) > 1:
                raise DataError(f"its files and the model's have the units {sorted(units)}.")
        return sorted(found, key=lambda entry: (entry.issued, entry.valid))

    @cached_property
    def _times(self) -> tuple[Times, Times]:
        issued, valid = np.array([(e.issued, e.valid) for e in self.entries], "datetime64[s]").T
        return issued.copy(), valid.copy()

    def entry_at(self, time: Any, valid_at: np.datetime64 | None = None) -> Entry:
        """Return the field that a forecast at `time` uses for then, or for `valid_at`."""
        if not self.changes:
            return self.entries[0]
        valid_at = time if valid_at is None else valid_at
        (issued, valid), delay = self._times, np.timedelta64(round(60 * (self.delay_min or 0)), "s")
        if end := int(issued.searchsorted(time - delay, "right")):
            first = int(issued.searchsorted(issued[end - 1]))
            apart = np.abs(valid[first:end] - valid_at) / np.timedelta64(1, "m")
            if apart.min() <= self.max_age_min:
                return self.entries[first + int(apart.argmin())]
        raise DataError(
            f"The layer {self.name} does not cover {show_time(valid_at)}: nothing that was issued "
            f"{self.delay_min:g} min before is valid within {self.max_age_min:g} min of it. Add "
            "files, narrow the period, or raise its max_age_min."
        )

    def field(self, entry: Entry | tuple[Run, Any], grid: Grid) -> Field:
        """Return one field on the radar's `grid`, in its own units. It is regridded only once."""
        if isinstance(entry, tuple):
            run, time = entry
            with self._blamed():
                return np.mean(run.rates(time - SECOND, time), axis=0)
        key = repr((entry, _state(entry.path), str(entry.path.absolute()), self.crs, grid))
        path = cache_folder() / "layers" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npy"
        if not path.exists():
            with self._blamed():
                values = on_grid(entry, self.crs, grid)
                if not np.isfinite(values).any():
                    raise DataError(f"{entry.path} has no value on the radar's grid.")
            with atomic_path(path) as partial, partial.open("wb") as file:
                np.save(file, values)
        return np.load(path, mmap_mode="r")


def _state(path: Any) -> tuple[tuple[int, int], ...]:
    parts = [path, *sorted(path.glob("*/*"))[:1000]] if path.is_dir() else [path]
    return tuple((status.st_size, status.st_mtime_ns) for status in map(os.stat, parts))


@lru_cache(maxsize=4096)
def _entries(path: Any, variable: str | None, state: object) -> list[Entry]:
    return entries(path, variable)


@dataclass(frozen=True)
class Layers:
    """All auxiliary predictors of one model. It is false if there are none."""

    each: Sequence[Predictor] = ()

    @classmethod
    def of(cls, settings: Mapping[str, Any] | None) -> Self:
        """Build them from `settings`, which give by name a path, a group of settings or true."""
        layers = [
            call(f"layers.{name}", Predictor, {"name": str(name), **_settings(entry)})
            for name, entry in (settings or {}).items()
            if entry is not None and entry is not False
        ]
        return cls(sorted(layers, key=lambda layer: (layer.name == COVERAGE, layer.name)))

    def __bool__(self) -> bool:
        return bool(self.each)

    @property
    def channels(self) -> int:
        """The number of input channels that they take."""
        return sum(layer.channels for layer in self.each)

    def stored(self) -> dict[str, dict[str, Any]]:
        """Return their settings for a checkpoint, which leaves the paths to whoever uses it."""
        each = {layer.name: asdict(layer) for layer in self.each}
        for fields in each.values():
            if leads_min := fields.pop("leads_min"):  # absent, so that digests stay as they were
                fields["leads_min"] = list(leads_min)
        return {
            n: {k: v for k, v in fields.items() if k not in ("name", "path")}
            for n, fields in each.items()
        }

    def located(self, settings: Mapping[str, Any]) -> Self:
        """Return them with the paths, and any other changes, that `settings` has for them."""
        changed = {
            layer.name: {**asdict(layer), **_settings(settings.get(layer.name))}
            for layer in self.each
        }
        for layer in self.each:
            if list(changed[layer.name]["leads_min"] or ()) != list(layer.leads_min or ()):
                raise ConfigError(
                    f"The model was trained with layers.{layer.name}.leads_min={layer.leads_min}. "
                    "Leave that setting out."
                )
        return self.of(changed)

    def normalised(self, uses: Sequence[tuple[Grid, Times]]) -> Self:
        """Return them with the mean and deviation of the fields at each grid's forecast times."""
        layers = []
        for layer in self.each:
            if not layer.built_in:
                sums = np.zeros(3)
                for grid, times in uses:
                    spread = times[:: -(-len(times) // FIELDS_FOR_STATISTICS)]
                    used = (x for time in spread for x in layer.sources(grid, time))
                    for entry in dict.fromkeys(used):
                        field = layer.field(entry, grid)
                        values = field[np.isfinite(field)].astype(float)
                        sums += values.size, values.sum(), values @ values
                mean, square = (sums[1:] / sums[0]).tolist()
                deviation = max(square - mean**2, 0) ** 0.5 or 1.0
                units = RAIN_UNITS if layer._rain(uses[0][0]) else layer.entries[0].units
                layer = replace(layer, mean=mean, deviation=deviation, units=units)
            layers.append(layer)
        return type(self)(layers)

    def require(self, grid: Grid, times: Times) -> None:
        """Refuse a layer that does not cover the grid, or one of these forecast times."""
        for layer in (layer for layer in self.each if not layer.built_in):
            used = [layer.sources(grid, t)[0] for t in (times if layer.changes else times[:1])]
            for entry in {x[0] if isinstance(x, tuple) else x.path: x for x in used}.values():
                layer.field(entry, grid)

    def at(self, grid: Grid | None, time: np.datetime64 | None, newest: Field) -> Field:
        """Return them normalised as (channels, y, x), for a forecast at `time` from `newest`."""
        fields = []
        for layer in self.each:
            if layer.built_in and layer.name == COVERAGE:
                fields.append(np.isnan(newest))
            elif grid is None or (time is None and layer.built_in):
                raise DataError(
                    f"The layer {layer.name} needs frames with their coordinates and times, as "
                    "raincast.read gives them."
                )
            elif layer.built_in:
                fields += _sun(grid, time)
            else:
                for source in layer.sources(grid, time):
                    values = (layer.field(source, grid) - layer.mean) / layer.deviation
                    fields.append(np.where(np.isfinite(values), values, 0))
        return np.array(fields, np.float32)


def _settings(entry: Any) -> Mapping[str, Any]:
    if isinstance(entry, Mapping):
        return entry
    return {} if entry is None or isinstance(entry, bool) else {"path": str(entry)}


def _sun(grid: Grid, time: Any) -> list[Any]:
    """Return the sine and cosine of the solar time in the grid's middle, or else of UTC."""
    longitude = grid.places(grid.rows // 2, grid.columns // 2)[0] if grid.crs else 0
    day = (time - time.astype("datetime64[D]")) / np.timedelta64(1, "D") + longitude / 360
    return [np.full(grid.shape, wave(2 * np.pi * day)) for wave in (np.sin, np.cos)]
