"""The one evaluation loop: any number of models on the same cases, which are read once."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import default_collate

from raincast.config.building import Spec, build
from raincast.data.batches import inputs_of
from raincast.data.sequences import Sequences
from raincast.errors import ConfigError, DataError
from raincast.evaluation import absence
from raincast.evaluation.at_places import Verifier
from raincast.external.forecasts import Stored
from raincast.external.weather_model import NoRunError
from raincast.machine.memory import return_freed_memory
from raincast.metrics import CSI, FSS, PSD
from raincast.metrics.base import THRESHOLDS, Array, Case
from raincast.metrics.cases import case_sums
from raincast.metrics.probabilistic import ProbabilityMetric
from raincast.metrics.scorecard import Scorecard, ratios_of_sums, score_table
from raincast.models.base import Nowcaster
from raincast.nowcasting.blending import Blend, Handover
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.pipeline import gather, prepare, run
from raincast.radar.score_units import UNITS
from raincast.radar.times import Times
from raincast.reporting.results import OBSERVED, CaseScores, Results, ratios

SHOWN_MEMBERS = 3


def shared_leads(times: Times, steps: int, stored: Mapping[str, Stored]) -> Array:
    """Say which lead times of which cases all `stored` forecasts have, as (times, steps)."""
    shared = np.ones((len(times), steps), bool)
    for forecasts in stored.values():
        shared &= forecasts.available(times)
    if not shared.any():
        raise DataError(
            f"None of the {len(times)} cases has a forecast in all of {', '.join(stored)}. Check "
            "their issue times against data.split.test and data.selection.test."
        )
    return shared


class Evaluation(LightningModule):
    """Scores models on the same cases. Run it with `Trainer.test`, and then read `results`.

    Args:
        models: The models, by label.
        stored: Stored forecasts, by label.
        cases: The sequences to forecast, one a batch.
        metrics: Each metric's `_target_` and arguments, by name.
        border: Number of cells at each edge that are not scored.
        members: Number of members that each ensemble model draws.
        seed: With the forecast time, the seed of those members.
        unit: The name of the `ScoreUnit` in which to score, or None for mm/h.
        zr: The data's Z-R relation, for metrics that ask for it.
        verifiers: What else looks at each forecast. Their tables end up in `further`.
        blend: How the first model is blended with a weather model, if it is.
    """

    results: Results
    further: dict[str, pd.DataFrame]

    def __init__(
        self,
        models: Mapping[str, Nowcaster],
        stored: Mapping[str, Stored],
        cases: Sequences,
        metrics: Mapping[str, Any],
        *,
        border: int = 0,
        members: int = 0,
        seed: int = 0,
        unit: str | None = None,
        zr: Sequence[float] | None = None,
        verifiers: Sequence[Verifier] = (),
        blend: Blend | None = None,
    ) -> None:
        super().__init__()
        if 2 * border >= min(cases.grid.shape):
            raise ConfigError(f"data.border={border} leaves nothing of {cases.grid}. Lower it.")
        self.names, self.models = [*models, *stored], nn.ModuleList(models.values())
        self.stored, self.steps, self.inner = stored, cases.steps, slice(border, -border or None)
        self.step_min = (cases.store.step_s or 0) / 60
        for model in models.values():
            model.info.require_resolution(self.step_min, cases.grid.sides_km[0])
            model.info.layers.require(cases.grid, cases.times)
        self.unit = unit
        self.only = {n: self._in_unit(m.thresholds) for n, m in models.items() if not m.gives_rate}
        self.thresholds = [m.thresholds for m in models.values()] + [()] * len(stored)
        context: dict[str, Any] = {"steps": self.steps, "step_min": self.step_min, "zr": zr}
        context["cell_km"] = cases.grid.cell_km
        self.counts = {name: members for name, m in models.items() if members and m.gives_members}
        self.counts |= {
            name: forecasts.members for name, forecasts in stored.items() if forecasts.members
        }
        self.seed = seed
        cards = [
            Scorecard(
                self._build(metrics, {**context, "members": self.counts.get(name, 1)}),
                self.only.get(name),
            )
            for name in self.names
        ]
        self.cards: Any = nn.ModuleList(cards)
        self.member_cards: Any = nn.ModuleList(map(_for_one_member, cards))
        scored = [m.thresholds for m in cards[0].metrics if isinstance(m, ProbabilityMetric)]
        self.probabilistic = bool(scored)
        for number, model in enumerate(models.values()):
            if scored and model.info.any_thresholds:
                levels = sorted(set().union(*scored))
                rates = UNITS[unit].to_rate(levels).tolist() if unit else levels
                self.thresholds[number] = tuple(rates)
        self.case_thresholds = self._widen(metrics.get("csi") or {}).get("thresholds", THRESHOLDS)
        records = cases.store.records[cases.newest_inputs]
        self.example_time = records["time"][records["mean"].argmax()]
        self.cases = cases
        self.outages: dict[np.datetime64, str] = {}
        self.example: dict[str, Array] = {}
        self.example_members: dict[str, Array] = {}
        self.verifiers: dict[Verifier, dict[Any, Any]] = {each: {} for each in verifiers}
        self.handovers = _handovers(blend, cases) if blend else {}
        self.sums: dict[np.datetime64, Array] = {}
        self.absences: dict[np.datetime64, absence.Tally] = defaultdict(Counter)

    def _in_unit(self, rates: Sequence[float]) -> tuple[float, ...]:
        if self.unit is None:
            return tuple(rates)
        return tuple(round(float(value), 3) for value in UNITS[self.unit].of_rate(rates))

    def _shown(self, rate: Array) -> Array:
        return UNITS[self.unit].of_rate(rate) if self.unit else rate.copy()

    def fields(self, time: np.datetime64) -> dict[str, Array]:
        """Return the observation and each model's forecast of the case at `time`, by name."""
        item = replace(self.cases, with_earlier=True)[int(self.cases.times.searchsorted(time))]
        (inputs,) = inputs_of(default_collate([item]), self.cases.grid)
        fields = {OBSERVED: item["future"]}
        for number, name in enumerate(self.names):
            stored = self.stored.get(name)
            fields[name] = (
                stored.read(time) if stored else self._forecast(number, inputs, time, False)[0]
            )
        return {name: self._shown(rate) for name, rate in fields.items()}

    def _widen(self, spec: Spec) -> Spec:
        """Add the thresholds of models that can be scored at no others."""
        if "thresholds" not in spec or spec.get("summaries"):  # whose mean would change
            return spec
        needed = [level for levels in self.only.values() for level in levels]
        return {
            **spec,
            "thresholds": sorted({*np.atleast_1d(spec["thresholds"]).tolist(), *needed}),
        }

    def _build(self, specs: Mapping[str, Spec], context: Spec) -> dict[str, nn.Module]:
        metrics = {}
        for name, spec in specs.items():
            metric = build(spec, **context) if spec else None
            if metric is None or (
                isinstance(metric, ProbabilityMetric)
                and not any(self.thresholds)
                and not self.counts
            ):
                continue
            metrics[name] = metric if metric.needs_rate else build(self._widen(spec), **context)
        if not metrics:
            raise ConfigError("metrics= holds no score that applies to these models.")
        return metrics

    def score_names(self) -> list[str]:
        """Return the names of the scores that scores.csv will have."""
        with warnings.catch_warnings(action="ignore"):  # of computing before any case
            table = score_table([deepcopy(self.cards[0]).table()], self.step_min)
        return list(table["metric"].unique())

    def test_step(self, batch: dict[str, Tensor], index: int) -> None:
        time = np.datetime64(int(batch["time"][0]), "s")
        counted = bool(batch["counted"][0])
        leads = shared_leads(np.array([time]), self.steps, self.stored)[0] & counted
        (inputs,) = inputs_of(batch, self.cases.grid)
        future = batch["future"][0].cpu().numpy()
        wanted = np.isfinite(future) & leads[:, None, None]
        stored = {name: self._stored(name, time, inputs, leads, wanted) for name in self.stored}
        for *_, absent in stored.values():
            wanted &= ~absent
        observed_rate = np.where(wanted, future, np.nan)
        observed = torch.from_numpy(observed_rate)[None].to(self.device)
        shown = counted and time == self.example_time
        if shown:
            self.example[OBSERVED] = self._shown(future)
        if counted:
            self._verify(time, OBSERVED, observed_rate, None)
        sums = []
        for number, (name, card) in enumerate(zip(self.names, self.cards, strict=True)):
            if name in stored:
                arrays = stored[name][:-1]
            else:
                arrays = self._forecast(number, inputs, time, counted)
                self._note_absent(
                    name, time, absence.absent_cells(arrays[0], None, arrays[1]), wanted
                )
            if counted:
                self._verify(time, name, arrays[0], arrays[3])
            rate, latest, probability, members = (
                None if x is None else torch.from_numpy(x)[None].to(observed.device) for x in arrays
            )
            levels = self._in_unit(self.thresholds[number])
            fields: Any = (rate, observed, latest, probability, levels, members)
            case = Case(*fields).within(self.inner)
            case = case.converted(UNITS[self.unit].of_rate) if self.unit else case
            if case.members is not None:
                # One member of each case, and each member in turn, tells as much as all would.
                turn = int(self.cases.times.searchsorted(time)) % case.members.shape[1]
                self.member_cards[number].score(case._replace(forecast=case.members[:, turn]))
            headline = case_sums(case, self.case_thresholds)[0]
            sums.append(np.concatenate([headline, card.score(case)], axis=1))
            if shown:
                self.example[name] = self._shown(arrays[0])
            if shown and arrays[3] is not None:
                self.example_members[name] = self._shown(arrays[3][:SHOWN_MEMBERS])
        if wanted.any():
            self.sums[time] = np.array(sums)

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        # The heap fragments from case to case, and the next case's frames would come on top of it.
        return_freed_memory()

    def _verify(self, time: np.datetime64, name: str, rate: Array, members: Array | None) -> None:
        for verifier, reduced in self.verifiers.items():
            reduced.setdefault(time, {})[name] = verifier.reduce(time, name, rate, members)

    def _stored(
        self, name: str, time: np.datetime64, inputs: Inputs, leads: Array, wanted: Array
    ) -> tuple[Any, ...]:
        """Return what `_forecast` does for a stored forecast, and then the cells that it lacks."""
        forecasts, members, lost = self.stored[name], None, 0
        if forecasts.members:
            drawn = np.stack([forecasts.read(time, n) for n in range(forecasts.members)])
            members = absence.present_members(drawn, leads)
            lost = len(drawn) - len(members)
        rate = forecasts.read(time)
        absent = absence.absent_cells(rate, members, inputs.frames[-1])
        self._note_absent(name, time, absent, wanted, lost)
        return rate, inputs.frames[-1], None, members, absent

    def _note_absent(
        self, name: str, time: np.datetime64, absent: Array, wanted: Array, lost_members: int = 0
    ) -> None:
        if wanted.any():
            inner = (slice(None), self.inner, self.inner)
            self.absences[time] += absence.tally(name, absent[inner], wanted[inner], lost_members)

    def _forecast(
        self, number: int, inputs: Inputs, time: np.datetime64, counted: bool
    ) -> tuple[Array, Array, Array | None, Array | None]:
        """Return one model's rate, the frame that it starts from, its probabilities and members."""
        name = self.names[number]
        model: Any = self.models[number]
        inputs, count = prepare(inputs, model.info, warn=False), self.counts.get(name, 0)
        if inputs.had_outage and counted:
            self.outages[time] = inputs.warnings[0]
        seed = self.seed << 32 | int(time.astype(np.int64)) % 2**32
        probabilities = self.probabilistic and not count  # members give their own
        thresholds = (self.thresholds[number] or None) if probabilities else None
        inputs.handover = self.handovers.get(time) if number == 0 else None
        nowcast = run(model, inputs, self.steps, thresholds=thresholds, members=count, seed=seed)
        members = gather(nowcast.members, self.steps) if count else None
        return nowcast.rate, inputs.frames[-1], nowcast.probability, members

    def on_test_epoch_end(self) -> None:
        tables = [c.table().assign(model=n) for n, c in zip(self.names, self.cards, strict=True)]
        for name, card in zip(self.names, self.member_cards, strict=True):
            if name in self.counts and len(card.metrics):
                rows = card.table().query("metric in ['csi', 'fss', 'psd']")
                tables.append(rows.assign(model=name, metric="member_" + rows["metric"]))
        by_time = _merged_over_ranks(self.sums)
        counts: absence.Tally = sum(_merged_over_ranks(dict(self.absences)).values(), Counter())
        absences = list(absence.sentences(counts, {n: n in self.stored for n in self.names}))
        if not by_time:
            raise DataError(f"No case is left to score. {' '.join(absences)}")
        times = np.array(sorted(by_time))
        sums = dict(zip(self.names, np.stack([by_time[t] for t in times], axis=1), strict=True))
        cases = self._case_scores(times, sums, tables)
        self.further = {}
        for verifier, reduced in self.verifiers.items():
            self.further |= verifier.tables(_merged_over_ranks(reduced))
        self.results = Results(
            score_table(tables, self.step_min),
            cases,
            _merged_over_ranks(self.example),
            self.example_time,
            self.step_min,
            sorted(_merged_over_ranks(self.outages)),
            _merged_over_ranks(self.example_members),
            self.cases.grid,
            absences,
            self.unit,
        )

    def _case_scores(
        self, times: Times, sums: dict[str, Array], tables: list[pd.DataFrame]
    ) -> CaseScores:
        """Keep the sums of those scores whose `tables` show that they are ratios of them."""
        further = [label for label, _ in self.cards[0].columns()]
        labels = CaseScores(times, self.case_thresholds, sums, further).labels
        kept = np.ones(len(labels), bool)
        for name, table in zip(self.names, tables, strict=False):
            kept &= ratios_of_sums(labels, ratios(sums[name].sum(axis=0)), table)
        headline = 1 + len(self.case_thresholds)
        kept[:headline] = True
        for name, levels in self.only.items():
            sums[name][:, :, [label["threshold"] not in levels for label in labels]] = np.nan
        sums = {name: each[:, :, kept] for name, each in sums.items()}
        further = list(compress(further, kept[headline:]))
        directions = {"mae": False, "csi": True} | self.cards[0].directions()
        return CaseScores(times, self.case_thresholds, sums, further, directions)


def _handovers(blend: Blend, cases: Sequences) -> dict[np.datetime64, Handover]:
    """Choose the run of each case that has one. It is an error if none has."""
    runs, handovers, reasons = blend.runs(cases.grid), {}, []
    for time in cases.times:
        try:
            handovers[time] = blend.at(runs, time, (cases.store.step_s or 0) / 60, cases.steps)
        except NoRunError as error:
            reasons.append(error)
    if not handovers:
        raise DataError(f"No case can be blended. {reasons[0]}")
    return handovers


def _for_one_member(card: Scorecard) -> Scorecard:
    """Return a card with the scores that an ensemble's mean does not show truly."""
    kept = [
        m for m in card.metrics if type(m) in (CSI, FSS, PSD) and m.name in ("csi", "fss", "psd")
    ]
    return Scorecard({str(number): deepcopy(metric) for number, metric in enumerate(kept)})


def _merged_over_ranks(local: dict[Any, Any]) -> dict[Any, Any]:
    if not torch.distributed.is_available() or not torch.distributed.is_initialized():
        return local
    parts: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(parts, local)
    return {key: value for part in parts for key, value in part.items()}
