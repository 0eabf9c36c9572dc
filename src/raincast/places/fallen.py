"""The rain that has fallen at each place, and how much of it is known."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from raincast.nowcasting.outages import CLEAR_RAIN_RATE, Outage, find_outages
from raincast.places.rules import PlacedRules
from raincast.radar.units import Field, possible

# A place is known in a frame that covers this much of what the radar usually does. The usual part
# stands for the whole place, if it is at least the second fraction of it.
LEAST_OF_USUAL, LEAST_OF_PLACE = 0.9, 0.2
FILLED_MIN = 30  # the longest gap that is filled
UNBOUNDED = 1e6  # in mm/h: the upper bound of unknown rain, which meets any rule
AROUND = 2  # the frames on each side of one that show its outages


class Rain(NamedTuple):
    """Mean rates in mm/h with the places last: as far as they are `known`, and `at_most`."""

    known: Any
    at_most: Any

    @classmethod
    def of(cls, means: Any, cover: Any, usual: Any) -> "Rain":
        """Bound the `means` over the part of each place that a field's `cover` gives."""
        usual = np.maximum(usual, LEAST_OF_PLACE / LEAST_OF_USUAL)
        is_known = (cover >= LEAST_OF_USUAL * usual - 1e-9) & np.isfinite(means)
        known = np.nan_to_num(means) * np.where(is_known, 1, cover / usual)
        return cls(known, np.where(is_known, known, UNBOUNDED))


class Fallen(NamedTuple):
    """The past of the longest window, as (times, places).

    Attributes:
        rain: Its rain, with short gaps filled.
        is_gap: Where it was not observed, whether filled or not.
        is_unseen: Where nothing at all was.
        usual: The fraction of each place that the radar usually covers.
        best_cover: The largest fraction that these frames cover.
    """

    rain: Rain
    is_gap: Any
    is_unseen: Any
    usual: Any
    best_cover: Any


class PastRain:
    """Reduces frames to their rain at the places of `rules`, without their outages, each once."""

    def __init__(self, rules: PlacedRules, cell_km: float) -> None:
        self.rules, self.cell_km = rules, cell_km
        self.step = np.timedelta64(round(60 * rules.step_min), "s")
        self.longest_gap = max(int(FILLED_MIN / rules.step_min), 1)
        self.reach = max(self.longest_gap, AROUND)  # of the frames that decide on one
        self.reduced: dict[np.datetime64, Any] = {}

    def forget(self, times: Iterable[np.datetime64]) -> None:
        """Take note that the frames of these `times` have arrived or changed."""
        for time in times:
            for offset in range(-self.reach, self.reach + 1):
                self.reduced.pop(time + offset * self.step, None)

    def at(
        self,
        issued: np.datetime64,
        frame_at: Callable[[np.datetime64], Field | None],
        usual: Any = 0,
        repaired: Field | None = None,
    ) -> Fallen:
        """Return the rain up to an issue time.

        Args:
            issued: The issue time.
            frame_at: Gives the frame of a time, or None if it is lost.
            usual: The cover of each place that earlier frames have shown.
            repaired: The latest frames as the nowcast has had them, with their outages filled.
        """
        rules, length = self.rules, self.rules.longest
        times = issued - self.step * np.arange(length + self.longest_gap + 1)[::-1]
        # What is found in the latest frames may change when the next ones arrive.
        self.reduced = {
            time: self.reduced[time]
            if time in self.reduced
            else self._reduced(time, issued, frame_at)
            for time in times[: -self.reach]
        }
        latest = [self._reduced(time, issued, frame_at) for time in times[-self.reach :]]
        means, cover, fresh = np.stack([*self.reduced.values(), *latest], axis=1)
        best = cover.max(axis=0)
        usual = np.maximum(usual, best)
        # A repeated image is the best estimate that there is, but is no observation.
        is_gap = Rain.of(means, fresh, usual).at_most == UNBOUNDED
        known = Rain.of(means, cover, usual).known
        rain = self._filled(known, ~is_gap)
        if repaired is not None:
            recent = slice(-min(len(repaired), length), None)
            fields = repaired[recent]
            filled = Rain.of(rules.means(fields), rules.covered(fields), usual)
            is_filled = filled.at_most < UNBOUNDED
            bound = rain.at_most[recent] * (rain.at_most[recent] < UNBOUNDED)
            np.copyto(rain.known[recent], filled.known, where=is_filled)
            np.copyto(rain.at_most[recent], np.maximum(bound, filled.known), where=is_filled)
        rain = Rain(rain.known[-length:], rain.at_most[-length:])
        return Fallen(rain, is_gap[-length:], cover[-length:] == 0, usual, best)

    def _reduced(
        self, time: np.datetime64, issued: np.datetime64, frame_at: Callable[..., Field | None]
    ) -> Any:
        """Return a frame's mean rate, its cover, and that without repeats, as (3, places)."""
        if (frame := frame_at(time)) is None:
            return np.zeros((3, len(self.rules.keys)))
        times = min(time + AROUND * self.step, issued) - self.step * np.arange(2 * AROUND + 1)[::-1]
        frames = np.stack([frame * np.nan if (x := frame_at(t)) is None else x for t in times])
        frame, fresh = possible(frame).copy(), possible(frame).copy()

        def is_wet(offsets: range, cells: Any) -> bool:
            others = (frame_at(t) for n in offsets if (t := time + n * self.step) <= issued)
            return any(x is not None and (x[cells] >= CLEAR_RAIN_RATE).any() for x in others)

        def is_really_dry(outage: Outage) -> bool:
            """Say whether the rain had not yet begun, or has not come back."""
            if outage.kind != "zeroed":
                return False
            is_settled = bool(time + AROUND * self.step <= issued)
            has_ended = is_settled and not is_wet(range(1, self.reach + 1), outage.cells)
            return has_ended or not is_wet(range(-self.reach, 0), outage.cells)

        for outage in find_outages(frames, self.rules.step_min, self.cell_km):
            if times[outage.frame] == time and not is_really_dry(outage):
                fresh[outage.cells] = np.nan
                frame[outage.cells & (outage.kind != "repeated")] = np.nan
        return np.array([self.rules.means(frame), *map(self.rules.covered, (frame, fresh))])

    def _filled(self, rates: Any, is_known: Any) -> Rain:
        """Interpolate across short gaps. The wetter of a gap's two sides bounds its rain."""
        numbers = np.arange(len(rates))[:, None]
        first = np.maximum.accumulate(np.where(is_known, numbers, -np.inf))
        last = np.minimum.accumulate(np.where(is_known, numbers, np.inf)[::-1])[::-1]
        is_short = last - first <= self.longest_gap + 1
        first, last = (np.where(is_short, side, numbers).astype(int) for side in (first, last))
        before, after = (np.take_along_axis(rates, side, 0) for side in (first, last))
        between = before + (after - before) * (numbers - first) / (last - first).clip(min=1)
        known = np.maximum(rates, between)
        return Rain(known, np.where(is_short, np.max([known, before, after], axis=0), UNBOUNDED))
