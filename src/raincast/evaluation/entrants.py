"""The models and stored forecasts of an evaluation, each with the scores that it gets."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import nn

from raincast.config.building import Spec, build
from raincast.data.sequences import Sequences
from raincast.errors import ConfigError
from raincast.evaluation import absence
from raincast.external.forecasts import Stored
from raincast.formulas import FORMULAS
from raincast.metrics import CSI, FSS, HSS, MAE, PSD, SSIM, Reliability
from raincast.metrics.base import THRESHOLDS, Array, Case
from raincast.metrics.probabilistic import ProbabilityMetric
from raincast.metrics.scorecard import Scorecard
from raincast.models.base import Nowcaster
from raincast.nowcasting.blending import Handover
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.pipeline import gather, prepare, run
from raincast.radar.score_units import UNITS

# An ensemble's mean does not show these truly, so single members get them too.
OF_ONE_MEMBER = (CSI, HSS, FSS, PSD, SSIM)


class Scoring(NamedTuple):
    """What holds for all entrants.

    Attributes:
        cases: The sequences to forecast.
        metrics: Each metric's `_target_` and arguments, by name.
        border: Number of cells at each edge that are not scored.
        seed: With the issue time, the seed of the members.
        unit: The name of the `ScoreUnit` in which to score, or None for mm/h.
        zr: The data's Z-R relation, for metrics that ask for it.
    """

    cases: Sequences
    metrics: Mapping[str, Any]
    border: int = 0
    seed: int = 0
    unit: str | None = None
    zr: Sequence[float] | None = None

    @property
    def step_min(self) -> float:
        """The time step."""
        return (self.cases.store.step_s or 0) / 60

    @property
    def inner(self) -> slice:
        """The rows and columns within the border."""
        return slice(self.border, -self.border or None)

    def converted(self, rate: Any) -> Any:
        """Convert rain rates to the unit that is scored."""
        return UNITS[self.unit].of_rate(rate) if self.unit else rate

    def levels(self, rates: Sequence[float]) -> tuple[float, ...]:
        """Convert thresholds in mm/h to the unit that is scored."""
        return (
            tuple(round(float(x), 3) for x in self.converted(rates)) if self.unit else tuple(rates)
        )

    def widened(self, models: Sequence[Nowcaster]) -> "Scoring":
        """Add to the metrics the thresholds of those `models` that can be scored at no others."""
        needed = {
            x for model in models if not model.gives_rate for x in self.levels(model.thresholds)
        }
        metrics = {name: spec for name, spec in self.metrics.items() if spec}
        for name, spec in metrics.items() if needed else ():
            # A mean over the thresholds would change.
            takes_more = "thresholds" in spec and not spec.get("summaries")
            if takes_more and not self.built(spec).needs_rate:
                thresholds = sorted({*np.atleast_1d(spec["thresholds"]).tolist(), *needed})
                metrics[name] = {**spec, "thresholds": thresholds}
        return self._replace(metrics=metrics)

    def built(self, spec: Spec, members: int = 1) -> Any:
        """Build a metric for these cases, and for so many `members`."""
        context = {"steps": self.cases.steps, "step_min": self.step_min, "zr": self.zr}
        return build(spec, **context, cell_km=self.cases.grid.cell_km, members=members)


class Entry(NamedTuple):
    """One forecast of one case.

    Attributes:
        rate: The deterministic forecast in mm/h, as (steps, y, x).
        latest: The frame that it starts from.
        probability: Exceedance probabilities, or None.
        members: The ensemble as (members, steps, y, x), or None.
        had_outage: Whether a radar outage among its inputs was filled.
        lost_members: The number of stored members that are missing.
    """

    rate: Array
    latest: Array
    probability: Array | None = None
    members: Array | None = None
    had_outage: bool = False
    lost_members: int = 0


class Entrant(nn.Module):
    """A model or a stored forecast, with its scores.

    Args:
        source: The model or the stored forecast.
        scoring: What holds for all entrants.
        members: Number of members to draw, if it is a model that gives any.
        handovers: The weather model's run with which it is blended, for each case that has one.
    """

    def __init__(
        self,
        source: Nowcaster | Stored,
        scoring: Scoring,
        members: int = 0,
        handovers: Mapping[np.datetime64, Handover] | None = None,
    ) -> None:
        super().__init__()
        self.source: Any = source
        self.scoring, self.handovers = scoring, handovers or {}
        self.is_stored = not isinstance(source, Nowcaster)
        self.thresholds: tuple[float, ...] = ()
        only = None
        if isinstance(source, Nowcaster):
            source.info.require_resolution(scoring.step_min, scoring.cases.grid.sides_km[0])
            source.info.layers.require(scoring.cases.grid, scoring.cases.times)
            self.members, self.thresholds = (
                members if source.gives_members else 0,
                source.thresholds,
            )
            only = None if source.gives_rate else scoring.levels(source.thresholds)
        else:
            self.members = source.members
        self.is_probabilistic = bool(self.thresholds or self.members)
        metrics = {name: scoring.built(x, self.members or 1) for name, x in scoring.metrics.items()}
        if not self.is_probabilistic:  # whose reliability diagram would be two points
            metrics = {name: x for name, x in metrics.items() if type(x) is not Reliability}
        if not metrics:
            raise ConfigError("metrics= holds no score that applies to these models.")
        steps, csi = scoring.cases.steps, scoring.metrics.get("csi", {})
        self.card = Scorecard(
            metrics, only, [MAE(steps), CSI(csi.get("thresholds", THRESHOLDS), steps)]
        )
        of_one = {k: deepcopy(x) for k, x in metrics.items() if type(x) in OF_ONE_MEMBER}
        self.member_card = Scorecard(of_one if self.members else {})
        scored = {
            x for m in metrics.values() if isinstance(m, ProbabilityMetric) for x in m.thresholds
        }
        if not scored or self.members:  # members give probabilities of their own
            self.thresholds = ()
        elif isinstance(source, Nowcaster) and source.info.any_thresholds:
            levels = sorted(scored)
            self.thresholds = tuple(
                UNITS[scoring.unit].to_rate(levels).tolist() if scoring.unit else levels
            )

    def entry(self, inputs: Inputs, time: np.datetime64, leads: Array) -> Entry:
        """Make or read the forecast that is issued at `time`, of which the `leads` are scored."""
        if self.is_stored:
            entry = Entry(self.source.read(time), inputs.frames[-1])
            if not self.members:
                return entry
            drawn = np.stack([self.source.read(time, number) for number in range(self.members)])
            members = absence.present_members(drawn, leads)
            return entry._replace(members=members, lost_members=len(drawn) - len(members))
        inputs, steps = prepare(inputs, self.source.info, warn=False), self.scoring.cases.steps
        inputs.handover = self.handovers.get(time)
        seed = self.scoring.seed << 32 | int(time.astype(np.int64)) % 2**32
        choices: Any = {
            "thresholds": self.thresholds or None,
            "members": self.members,
            "seed": seed,
        }
        nowcast = run(self.source, inputs, steps, **choices)
        ensemble = gather(nowcast.members, steps) if self.members else None
        return Entry(
            nowcast.rate, inputs.frames[-1], nowcast.probability, ensemble, inputs.had_outage
        )

    def score(self, entry: Entry, observed: torch.Tensor, number: int) -> Array:
        """Add the `entry` of the case with this `number`, and return its sums (steps, terms)."""
        rate, latest, probability, members = (
            None if x is None else torch.from_numpy(x)[None].to(observed.device) for x in entry[:4]
        )
        levels = self.scoring.levels(self.thresholds)
        fields: Any = (rate, observed, latest, probability, levels, members)
        case = Case(*fields).within(self.scoring.inner)
        case = case.converted(self.scoring.converted) if self.scoring.unit else case
        if case.members is not None:
            # One member of each case, and each member in turn, tells as much as all would.
            member = case.members[:, number % case.members.shape[1]]
            self.member_card.score(case._replace(forecast=member))
        sums = self.card.score(case)
        if (only := self.card.only_thresholds) is not None:
            labels = [label for label, _ in self.card.columns()]
            terms = [FORMULAS[label["formula"]].terms for label in labels]
            sums[:, np.repeat([label["threshold"] not in only for label in labels], terms)] = np.nan
        return sums

    def table(self) -> pd.DataFrame:
        """Return the rows of all its scores."""
        tables = [self.card.table()]
        if self.member_card.metrics:
            rows = self.member_card.table().query("metric not in ['skilful_lead', 'psd_observed']")
            tables.append(rows.assign(metric="member_" + rows["metric"]))
        return pd.concat(tables)
