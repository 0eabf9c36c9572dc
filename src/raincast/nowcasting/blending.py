"""Hand a nowcast over to a weather model, as the lead time grows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from raincast.config.building import call
from raincast.errors import ConfigError
from raincast.external.weather_model import Run, WeatherModel
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions
from raincast.radar.units import Field

# The part of the hand-over that one member takes for its own. The shorter it is, the more of a
# member's peaks survive, and the more abruptly it changes.
MEMBER_FRACTION = 0.25


@dataclass(frozen=True, kw_only=True)
class Blend:
    """The settings of a blend.

    Attributes:
        path: The weather model's runs: a file, a folder or a glob.
        method: "linear", or "salient", which keeps storms (Hwang et al., 2015).
        start_min: The last lead time of the nowcast alone.
        end_min: The first lead time of the weather model alone.
        delay_min: The time from a run's start until a forecaster has it. A live nowcast needs none.
        max_age_min: The time from a run's start until it is too old.
        read: What the files do not say themselves, as the arguments of `raincast.read`.
    """

    path: str | list[str] | None = None
    method: Literal["linear", "salient"] = "linear"
    start_min: float = 60
    end_min: float = 120
    delay_min: float | None = None
    max_age_min: float = 1440
    read: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.start_min < self.end_min:
            raise ConfigError(
                f"blend.start_min={self.start_min:g} must be 0 or more, and below "
                f"blend.end_min={self.end_min:g}."
            )

    def require_delay(self) -> None:
        """Refuse to blend past nowcasts with runs that nobody may have had yet."""
        if self.delay_min is None:
            raise ConfigError(
                "A weather model's runs arrive hours after they start, so past nowcasts need "
                "blend.delay_min, such as 120. With 0, each run counts as there at once."
            )

    def runs(self, grid: Grid, time: np.datetime64 | None = None) -> WeatherModel:
        """List the runs for a radar's `grid`: all, or those that are of use from `time` on."""
        since = None if time is None else time - np.timedelta64(round(self.max_age_min), "m")
        options = call("blend.read", ReadOptions, self.read)
        return WeatherModel(self.path, grid, options, self.delay_min or 0, self.max_age_min, since)

    def at(self, runs: WeatherModel, issued: Any, step_min: float, steps: int) -> "Handover":
        """Choose the run for one nowcast.

        Raises:
            NoRunError: No run has arrived that is recent enough and covers the lead times.
        """
        edges = issued + np.timedelta64(round(60 * step_min), "s") * np.arange(steps + 1)
        return Handover(self, runs.run_at(issued, edges[0], edges[-1]), edges, step_min)


@dataclass(frozen=True)
class Handover:
    """The blend of one nowcast with one `run`. The time steps lie between the `edges`.

    Each method takes what a model has given for its `nowcast_steps`, and returns all lead times.
    """

    blend: Blend
    run: Run
    edges: Any
    step_min: float

    @property
    def steps(self) -> int:
        """The number of lead times."""
        return len(self.edges) - 1

    @property
    def nowcast_steps(self) -> int:
        """The number of lead times in which the nowcast has any weight."""
        return min(max(math.ceil(self.blend.end_min / self.step_min) - 1, 1), self.steps)

    def warnings(self) -> list[str]:
        """Say what was inferred about the run, and whether it leaves out a part of the grid."""
        warnings = [self.run.note] if self.run.note else []
        if fraction := np.isnan(self._model_rates(0)[0]).mean():
            warnings.append(
                f"The weather model does not cover {max(fraction, 0.01):.0%} of the radar's grid. "
                f"Those cells keep the nowcast, which ends before {self.blend.end_min:g} min."
            )
        return warnings

    def rate(self, nowcast: Field) -> Field:
        """Blend a deterministic forecast (leads, y, x) with the weather model's ensemble mean."""
        blended = np.empty((self.steps, *nowcast.shape[1:]), np.float32)
        for lead in range(self.steps):
            rates = self._model_rates(lead)
            blended[lead] = rates[0] if len(rates) == 1 else sum(rates) / len(rates)
            if lead < len(nowcast):
                blended[lead] = self._mixed(nowcast[lead], blended[lead], self._weight(lead))
        return blended

    def probability(self, nowcast: Field, thresholds: Sequence[float]) -> Field:
        """Mix probabilities (leads, thresholds, y, x) as the members' hand-over mixes them."""
        blended = np.empty((self.steps, *nowcast.shape[1:]), np.float32)
        for lead in range(self.steps):
            rates = self._model_rates(lead)
            for number, threshold in enumerate(thresholds):
                # NaN times 0 is NaN.
                reached = sum((rate >= threshold) + 0 * rate for rate in rates)
                blended[lead, number] = reached / len(rates)
            if lead < len(nowcast):
                blended[lead] = _weighted(nowcast[lead], blended[lead], self._weight(lead))
        return blended

    def members(self, nowcast: Iterable[Field], count: int) -> Iterator[Field]:
        """Yield (members, y, x) for each lead time. Each member hands over at its own time."""
        leads = iter(nowcast)
        for lead in range(self.steps):
            rates = self._model_rates(lead)
            if lead < self.nowcast_steps:
                members = np.require(next(leads), np.float32, "W")
                for n in range(count):
                    weight = self._weight(lead, n, count)
                    members[n] = self._mixed(members[n], rates[n % len(rates)], weight)
            else:
                leads = iter(())  # which frees the model's state
                members = np.stack([rates[n % len(rates)] for n in range(count)])
            yield members
            del members  # before the next lead time is drawn

    def _model_rates(self, lead: int) -> list[Field]:
        return self.run.rates(self.edges[lead], self.edges[lead + 1])

    def _weight(self, lead: int, member: int = 0, count: int = 1) -> float:
        """Return the nowcast's weight at the `lead`-th lead time, in one of `count` members."""
        start, end = self.blend.start_min, self.blend.end_min
        progress = ((lead + 1) * self.step_min - start) / (end - start)
        length = max(MEMBER_FRACTION, 1 / count)
        begins = (1 - length) * member / max(count - 1, 1)
        return float(np.clip(1 - (progress - begins) / length, 0, 1))

    def _mixed(self, nowcast: Field, model: Field, weight: float) -> Field:
        if self.blend.method == "linear" or weight in (0, 1):
            return _weighted(nowcast, model, weight)
        return _weighted(nowcast, model, _salient_weights(nowcast, model, weight))


def _weighted(nowcast: Field, model: Field, weight: Any) -> Field:
    """Return the weighted mean, or where only one of the two has data, that one."""
    mixed = weight * nowcast + (1 - weight) * model
    return np.where(np.isnan(mixed), np.fmax(nowcast, model), mixed)


def _salient_weights(nowcast: Field, model: Field, weight: float) -> Field:
    """Raise the nowcast's `weight` where its rain stands out more than the weather model's."""
    model = np.nan_to_num(model)
    nowcast = np.where(np.isnan(nowcast), model, nowcast)
    difference = nowcast / (nowcast.max() or 1) - model / (model.max() or 1)
    distinct, ranks = np.unique(difference, return_inverse=True)
    salience = np.arange(1, len(distinct) + 1) / len(distinct)
    for_nowcast, for_model = weight * salience, (1 - weight) * (1 - salience)
    near, far = np.hypot(salience, weight), np.hypot(1 - salience, 1 - weight)
    weights = (for_nowcast / (for_nowcast + for_model) + near / (near + far)) / 2
    return weights.astype(np.float32)[ranks].reshape(nowcast.shape)
