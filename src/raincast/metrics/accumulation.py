"""Scores of the rain that falls over a period, which is what flood warnings use."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import pandas as pd
import torch
from torch import Tensor

from raincast.metrics.base import Case, ShapedMetric
from raincast.metrics.categorical import CSI
from raincast.metrics.fractions import FSS, WINDOWS
from raincast.radar.alignment import paired


class Accumulated(ShapedMetric):
    """The CSI and the FSS of the accumulated rain.

    `compute()` gives {"csi": (thresholds,), "fss": (thresholds, windows)}. They are NaN if the time
    steps do not add up to the period. A cell counts only if it is observed at every step.

    Args:
        thresholds: Depths in mm.
        windows: The sides of the FSS's square windows, in cells.
        minutes: The period, from forecast time.
        step_min: The time step of the fields.
    """

    needs_rate = True

    def __init__(
        self,
        thresholds: Sequence[float] = (1, 5, 10),
        windows: Sequence[int] = WINDOWS,
        *,
        minutes: float = 60,
        step_min: float = 5,
    ) -> None:
        super().__init__()
        self.step_min, self.steps = step_min, minutes / step_min
        self.csi, self.fss = CSI(thresholds, steps=1), FSS(thresholds, windows, steps=1)

    def update(self, forecast: Tensor, observed: Tensor) -> None:
        """Add a `forecast` and what was `observed`, both in mm/h as (batch, steps, y, x)."""
        forecast, observed = (
            x if isinstance(x, Tensor) else torch.tensor(x.copy())
            for x in paired(forecast, observed)
        )
        if not self.steps.is_integer() or forecast.shape[1] < self.steps:
            forecast = observed = torch.full((1, 1, 1, 1), torch.nan)
        steps = math.ceil(self.steps)
        depths = [
            self._depth(rate.nan_to_num() for rate in forecast[:, :steps].split(1, dim=1)),
            self._depth(iter(observed[:, :steps].split(1, dim=1))),
        ]
        self.csi.update(*depths)
        self.fss.update(*depths)

    def _depth(self, rates: Iterator[Tensor]) -> Tensor:
        depth = (
            reduce(Tensor.add_, rates, next(rates).to(torch.float64, copy=True))
            * self.step_min
            / 60
        )
        # Stored depths that add up to exactly a threshold must reach it.
        return depth.round(decimals=5)

    def score(self, case: Case) -> None:
        """Add a `case` of an evaluation."""
        self.update(case.forecast, case.observed)

    def compute(self) -> dict[str, Tensor]:
        return {"csi": self.csi.compute()[0], "fss": self.fss.compute()[0]}

    def reset(self) -> None:
        super().reset()
        self.csi.reset()
        self.fss.reset()

    def table(self) -> pd.DataFrame:
        """Return the scores as rows of scores.csv."""
        table = pd.concat([self.csi.table(), self.fss.table()]).query("metric != 'skilful_lead'")
        return table.assign(metric="accumulated_" + table["metric"], lead=self.steps)
