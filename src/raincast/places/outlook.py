"""Which rules are met at one issue time, which are not, and of which that is unknown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from raincast.places.fallen import UNBOUNDED, Fallen, Rain
from raincast.places.rules import PlacedRules


@dataclass(frozen=True)
class Outlook:
    """The `rules`, with the rain that has `fallen` and the `future` (leads, members, places)."""

    rules: PlacedRules
    fallen: Fallen
    future: Rain

    @classmethod
    def of(
        cls, rules: PlacedRules, fallen: Fallen, means: Any, cover: Any, is_whole: bool = True
    ) -> Self:
        """Judge a forecast.

        Args:
            rules: The rules at each place.
            fallen: The rain up to the issue time.
            means: The forecast's mean rates, as (leads, members, places).
            cover: The fraction of each place that it covers, as (leads, places).
            is_whole: False if lead times are lacking, or the weather model that they need.
        """
        future = Rain.of(means, cover[:, None], fallen.usual)
        if not is_whole:
            future.at_most[-1] = UNBOUNDED
        return cls(rules, fallen, future)

    @cached_property
    def totals(self) -> Any:
        """The known mm in the windows that end at the issue time and at each lead time."""
        return self.rules.totals(self.fallen.rain.known, self.future.known)

    @cached_property
    def chances(self) -> Any:
        """The fraction of members that meet each rule; NaN if unknown rain could make it warn."""
        rules = self.rules
        chances = rules.reached(self.totals)[-1].mean(axis=0)
        highest = rules.totals(self.fallen.rain.at_most, self.future.at_most)
        might_warn = rules.warned(rules.reached(highest)[-1].mean(axis=0))
        return np.where(might_warn & ~rules.warned(chances), np.nan, chances)

    def table(self, issued: np.datetime64) -> pd.DataFrame:
        """Return a row for each place, level and window."""
        rules, fallen, is_met = self.rules, self.fallen, self.rules.warned(self.chances)
        first_lead = rules.warned(rules.reached(self.totals).mean(axis=1)).argmax(axis=0)
        expected = issued + first_lead * np.timedelta64(round(60 * rules.step_min), "s")
        is_unseen = rules.within_window(fallen.is_unseen) == rules.windows
        peak_mm = np.median(self.totals.max(axis=0), axis=0)
        results = {
            "chance": self.chances.round(4),
            "warned": is_met,
            "expected": np.where(is_met, expected, np.datetime64("NaT")),
            "fallen_mm": np.where(is_unseen, np.nan, self.totals[0, 0]).round(3),
            "peak_mm": np.where(np.isnan(self.chances), np.nan, peak_mm).round(3),
            "gap_min": rules.within_window(fallen.is_gap) * rules.step_min,
        }
        rest = rules.pairs.drop(columns=["place", "level"]).assign(issued=issued)
        return rules.pairs[["place", "level"]].assign(**results).join(rest)
