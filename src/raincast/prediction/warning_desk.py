"""Carry the warnings of `predict` from one nowcast to the next."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from raincast.config.settings import PredictSettings
from raincast.nowcasting.inputs import Inputs
from raincast.places.fallen import FILLED_MIN, UNBOUNDED, Fallen, PastRain
from raincast.places.outlook import Outlook
from raincast.places.places import Places
from raincast.places.rules import PlacedRules, read_rules
from raincast.places.series import Series
from raincast.places.states import Board, Warnings
from raincast.radar.frame import RATE, Frame
from raincast.radar.grid import Grid
from raincast.radar.units import Field


class WarningDesk:
    """Applies the rules of one command.

    Attributes:
        board: The warnings that have been announced. Whoever announces new ones sets it.
        past_min: How far back the rules need frames.
    """

    def __init__(self, settings: PredictSettings) -> None:
        self.rules = read_rules(str(settings.rules), settings.rules_encoding)
        self.hold_min, self.board = settings.hold_min, Board()
        self.past_min = max(rule.minutes for rule in self.rules) + FILLED_MIN
        self.frames: dict[np.datetime64, Field] = {}
        self.placed: tuple[Grid, PastRain] | None = None

    def fallen(self, frames: Sequence[Frame], places: list[Places], inputs: Inputs) -> Fallen:
        """Return the rain up to the last of `frames`. A gap in it joins the inputs' warnings."""
        issued, grid, step_min = frames[-1].time, frames[-1].grid, inputs.scale.step_min
        if not self.placed or (self.placed[0], self.placed[1].rules.step_min) != (grid, step_min):
            self.placed = grid, PastRain(PlacedRules(self.rules, places, step_min), grid.cell_km)
        past, now = self.placed[1], {frame.time: frame.rate for frame in frames}
        past.forget(time for time, rate in now.items() if rate is not self.frames.get(time))
        self.frames = now
        usual = self.board.usual_cover(past.rules, issued)
        fallen = past.at(issued, now.get, usual, inputs.frames)
        is_seen = fallen.usual > 0
        is_unknown = fallen.rain.at_most == UNBOUNDED
        for flags, outcome in ((fallen.is_gap & ~is_unknown, "filled"), (is_unknown, "unknown")):
            if steps := past.rules.within_window(flags & is_seen).max():
                inputs.warnings.append(
                    f"Of the past that the rules count, a gap of up to {steps * step_min:g} min "
                    f"is {outcome}."
                )
        return fallen

    def judged(
        self, fallen: Fallen, nowcast: xr.Dataset, series: Sequence[Series], is_whole: bool
    ) -> Warnings:
        """Return the warnings that follow from a `nowcast`, with the rain that has `fallen`."""
        assert self.placed
        rules, issued = self.placed[1].rules, max(self.frames)
        means = np.concatenate([each.rates(nowcast) for each in series], axis=-1)
        outlook = Outlook.of(rules, fallen, means, rules.covered(nowcast[RATE].values), is_whole)
        # A late frame's own nowcast comes after its time, and cannot build on later warnings.
        is_late = self.board.issued is not None and issued < self.board.issued
        board = (Board() if is_late else self.board).after(outlook, issued, self.hold_min)
        return Warnings(outlook, board, board.marked(outlook.table(issued)))
