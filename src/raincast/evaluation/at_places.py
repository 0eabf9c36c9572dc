"""Verify forecasts at places: their warnings by the rules, and their totals against gauges."""

import logging
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import pandas as pd

from raincast.data.sequences import Sequences
from raincast.errors import DataError
from raincast.places.fallen import Fallen, PastRain
from raincast.places.gauges import Gauge
from raincast.places.outlook import Outlook
from raincast.places.places import Places
from raincast.places.rules import PlacedRules
from raincast.radar.times import show_time
from raincast.reporting.case_scores import Array
from raincast.reporting.results import OBSERVED

log = logging.getLogger(__name__)

CURVE_CHANCES = np.arange(1, 21) / 20
RADAR = "radar"
WET_MM = 0.1
# For each case, by its time: what `Verifier.reduce` made of the observation and of each model.
Reduced = Mapping[np.datetime64, Mapping[str, Any]]


class Verifier(Protocol):
    """Takes a little from each forecast of an evaluation, and makes tables of that at its end."""

    def reduce(self, time: np.datetime64, name: str, rate: Array, members: Array | None) -> Any:
        """Return what is needed of a `rate` (steps, y, x) and any `members`."""

    def tables(self, reduced: Reduced) -> dict[str, pd.DataFrame]:
        """Return tables with a "model" column, by the name of their CSV file."""

    def scope(self) -> list[str]:
        """Return the sentences with which the report says what is verified."""


class WarningVerifier:
    """Counts the warnings that each model would issue, over issue times, places and windows."""

    def __init__(self, rules: PlacedRules, cases: Sequences) -> None:
        self.rules, self.cases = rules, cases
        self.step = np.timedelta64(cases.store.step_s or 0, "s")
        self.past = PastRain(rules, cases.grid.cell_km)
        self.fallen: dict[np.datetime64, Fallen] = {}  # of the case at hand

    def reduce(self, time: np.datetime64, name: str, rate: Array, members: Array | None) -> Any:
        rules = self.rules
        if time not in self.fallen:
            self.fallen = {time: self.past.at(time, lru_cache(16)(self.cases.frame_at))}
        means = np.stack(list(map(rules.means, [rate] if members is None else members)), 1)
        outlook = Outlook.of(rules, self.fallen[time], means, rules.covered(rate))
        if name != OBSERVED:
            return outlook.chances
        return {
            "happened": outlook.chances,
            # In steps after the issue time. 0 is an event that has begun, or none.
            "onset": rules.reached(outlook.totals)[:, 0].argmax(axis=0),
            "has_gap": rules.within_window(self.fallen[time].is_gap) > 0,
        }

    def scope(self) -> list[str]:
        return [f"The rules are: {self.rules.described()}."]

    def tables(self, reduced: Reduced) -> dict[str, pd.DataFrame]:
        times = np.array(sorted(reduced))
        names = [name for name in reduced[times[0]] if name != OBSERVED]
        chances = {name: np.array([reduced[t][name] for t in times]) for name in names}
        happened, onset, has_gap = (
            np.array([reduced[t][OBSERVED][key] for t in times])
            for key in ("happened", "onset", "has_gap")
        )
        known = np.isfinite([happened, *chances.values()]).all(axis=0)
        if not known.any():
            raise DataError("No area or point has radar data in any case, so no warning is scored.")
        totals, curve, events = [], [], []
        for name, chance in chances.items():
            warned = self.rules.warned(chance)
            events.append(self._events(times, onset * known, warned).assign(model=name))
            for level in self.rules.levels:
                of_level = (self.rules.pairs["level"] == level).to_numpy()
                scored, labels = known & of_level, {"model": name, "level": level}
                truth, gains = happened[scored] == 1, events[-1].query("level == @level")
                totals.append(
                    labels
                    | _counts(warned[scored], truth)
                    | {
                        "brier": pd.Series((chance[scored] - truth) ** 2).mean(),
                        "events": len(gains),
                        "events_warned": int((gains["lead_min"] > 0).sum()),
                        "lead_min": gains["lead_min"].mean(),
                        "left_out": int((~known & of_level).sum()),
                        "with_gap": int(has_gap[scored].sum()),
                    }
                )
                curve += [
                    labels | {"chance": least} | _counts(chance[scored] >= least - 1e-9, truth)
                    for least in CURVE_CHANCES
                ]
        return {
            "warnings": pd.DataFrame(totals),
            "warning_curve": pd.DataFrame(curve),
            "warning_events": pd.concat(events)[["model", "level", "place", "onset", "lead_min"]],
        }

    def _events(self, times: Array, onset: Array, warned: Array) -> pd.DataFrame:
        """List each event, with how long a warning had stood without a break when it began."""
        cases, pairs = np.nonzero(onset)
        ahead = pd.DataFrame(
            {
                "pair": pairs,
                "onset": times[cases] + onset[cases, pairs] * self.step,
                "lead_min": onset[cases, pairs] * self.rules.step_min,
                "warned": warned[cases, pairs].astype(int),
            }
        )
        has_stood = ahead[::-1].groupby(["pair", "onset"])["warned"].cummin()
        ahead["lead_min"] *= has_stood
        gains = ahead.groupby(["pair", "onset"], as_index=False)["lead_min"].max()
        return gains.join(self.rules.pairs[["place", "level"]], on="pair")


def _counts(warned: Array, happened: Array) -> dict[str, Any]:
    hits, misses = int((warned & happened).sum()), int((~warned & happened).sum())
    false_alarms = int((warned & ~happened).sum())
    return {
        "hits": hits,
        "misses": misses,
        "false_alarms": false_alarms,
        "correct_negatives": len(warned) - hits - misses - false_alarms,
        "pod": hits / (hits + misses or np.nan),
        "far": false_alarms / (hits + false_alarms or np.nan),
        "csi": hits / (hits + misses + false_alarms or np.nan),
    }


class GaugeVerifier:
    """Scores the total up to the last lead time in each gauge's grid cell, the radar's own too."""

    def __init__(self, gauges: Sequence[Gauge], places: Places, cases: Sequences) -> None:
        self.places, self.step_h = places, (cases.store.step_s or 0) / 3600
        length_s = cases.steps * (cases.store.step_s or 0)
        caught = np.array([gauge.totals(cases.times, length_s) for gauge in gauges]).T
        if np.isnan(caught).all():
            first, last = (show_time(gauges[0].times[n]) for n in (0, -1))
            raise DataError(
                f"No gauge has all values of any case. {gauges[0].name} runs from {first} to "
                f"{last}, and the cases from {show_time(cases.times[0])}. Check data.split.test, "
                "and that the gauges' intervals start at issue times and divide data.steps."
            )
        for number in np.flatnonzero(np.isnan(caught).all(axis=0)).tolist():
            log.warning("The gauge %s has no case whose intervals are whole.", gauges[number].name)
        self.caught = dict(zip(cases.times, caught, strict=True))
        self.names = [gauge.name for gauge in gauges]

    def scope(self) -> list[str]:
        return [f"The totals are also scored at {len(self.names)} gauges."]

    def reduce(self, time: np.datetime64, name: str, rate: Array, members: Array | None) -> Any:
        total = self.places.means(rate).sum(axis=0) * self.step_h
        drawn = total[None] if members is None else self.places.means(members).sum(1) * self.step_h
        spread = np.abs(drawn[:, None] - drawn).mean(axis=(0, 1))
        return total, np.abs(drawn - self.caught[time]).mean(axis=0) - spread / 2

    def tables(self, reduced: Reduced) -> dict[str, pd.DataFrame]:
        caught = np.array([self.caught[time] for time in reduced])
        names = list(next(iter(reduced.values())))
        values = np.array([[case[name] for case in reduced.values()] for name in names])
        known = np.isfinite(values).all(axis=(0, 2))
        if not known.any():
            raise DataError("The radar has no data at any gauge, so there is nothing to compare.")
        rows, each_gauge = [], []
        for name, each in zip(names, values, strict=True):
            label = {"model": RADAR if name == OBSERVED and RADAR not in names else name}
            pairs = np.where(known, [caught, each[:, 0], each[:, 1]], np.nan)
            rows.append(label | _gauge_scores(*pairs.reshape(3, -1)))
            each_gauge += [
                label | {"gauge": gauge} | _gauge_scores(*pairs[..., number])
                for number, gauge in enumerate(self.names)
            ]
        return {"gauges": pd.DataFrame(rows), "each_gauge": pd.DataFrame(each_gauge)}


def _gauge_scores(caught: Array, forecast: Array, crps: Array) -> dict[str, Any]:
    """Score totals against those that were `caught`, which are NaN where a case is left out."""
    truth, total = pd.Series(caught), pd.Series(forecast)
    is_wet, varies = truth >= WET_MM - 1e-6, total.std() > 0 and truth.std() > 0
    return {
        "mae_mm": (total - truth).abs().mean(),
        "rmse_mm": ((total - truth) ** 2).mean() ** 0.5,
        "bias_mm": (total - truth).mean(),
        "crps_mm": pd.Series(crps).mean(),
        "correlation": total.corr(truth) if varies else np.nan,
        "wet_mae_mm": (total - truth)[is_wet].abs().mean(),
        "pairs": truth.count(),
        "wet_pairs": int(is_wet.sum()),
        "left_out": int(truth.isna().sum()),
    }
