"""The one evaluation loop: any number of models on the same cases, which are read once."""

import time as clock
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import nn
from torch.utils.data import default_collate

from raincast.data.batches import Batch, inputs_of
from raincast.data.sequences import Sequences
from raincast.evaluation import absence, saved
from raincast.evaluation.at_places import Verifier
from raincast.evaluation.entrants import Entrant, Entry, Scoring
from raincast.evaluation.ledger import Ledger
from raincast.machine.memory import return_freed_memory
from raincast.machine.signals import Signals
from raincast.reporting.case_scores import Array
from raincast.reporting.results import OBSERVED

SHOWN_MEMBERS = 3
CASES_IN_A_PART = 200  # at most, so that memory does not grow with the cases


class Evaluation(LightningModule):
    """Scores what the `ledgers` lack, and saves it in them. Run it with `Trainer.test`.

    Args:
        entrants: The models and stored forecasts, by label.
        ledgers: The ledger of each, and that of the observation.
        scoring: What holds for all entrants.
        verifiers: What else looks at each forecast.
        shown: The issue times of the cases whose fields are kept.
        every_min: The longest time between two saves.
    """

    def __init__(
        self,
        entrants: Mapping[str, Entrant],
        ledgers: Mapping[str, Ledger],
        scoring: Scoring,
        verifiers: Sequence[Verifier],
        shown: Collection[np.datetime64],
        every_min: float,
    ) -> None:
        super().__init__()
        self.entrants = entrants
        self.on_the_device = nn.ModuleList(entrants.values())
        self.ledgers, self.scoring, self.verifiers = ledgers, scoring, verifiers
        self.shown, self.every_s = shown, 60 * every_min
        self.times = scoring.cases.times
        self.done = {name: np.zeros(len(self.times), bool) for name in ledgers}
        self.signals = Signals()

    def remaining(self, afresh: Collection[str] = ()) -> Sequences:
        """Return the cases that any entrant still lacks. Those named `afresh` lack all."""
        for name in self.ledgers.keys() - afresh:
            self.done[name] = self.ledgers[name].has(self.times)
        cases, is_done = self.scoring.cases, np.all(list(self.done.values()), axis=0)
        return replace(cases, newest_inputs=cases.newest_inputs[~is_done])

    def on_test_start(self) -> None:
        self.due = clock.monotonic() + self.every_s
        self.signals.hold()
        run = self.trainer.strategy.broadcast(self.ledgers[OBSERVED].run)
        for ledger in self.ledgers.values():
            ledger.run = run  # by default, each rank has named its folder after its own clock

    def test_step(self, batch: Batch, index: int) -> None:
        if not batch["counted"][0]:
            return
        time = np.datetime64(int(batch["time"][0]), "s")
        number = int(self.times.searchsorted(time))
        (inputs,) = inputs_of(batch, self.scoring.cases.grid)
        future, leads = batch["future"][0].cpu().numpy(), self._leads(time)
        wanted = np.isfinite(future) & leads[:, None, None]
        stored = {n: x.entry(inputs, time, leads) for n, x in self.entrants.items() if x.is_stored}
        absent = {name: absence.absent_cells(x.rate, x.members) for name, x in stored.items()}
        scored = wanted & ~np.any(list(absent.values()), axis=0) if absent else wanted
        truth = Entry(np.where(scored, future, np.nan), inputs.frames[-1])
        observed = torch.from_numpy(truth.rate)[None].to(self.device)
        if not self.done[OBSERVED][number]:
            self._note(OBSERVED, time, truth, np.zeros(0), is_scored=bool(scored.any()))
        for name, entrant in self.entrants.items():
            if self.done[name][number]:
                continue
            entry = stored[name] if name in stored else entrant.entry(inputs, time, leads)
            lacking = absent.get(name)
            if lacking is None:  # no model forecasts beyond the radar's coverage
                lacking = absence.absent_cells(entry.rate, None) & np.isfinite(entry.latest)
            inner = (slice(None), self.scoring.inner, self.scoring.inner)
            counts = absence.tally(lacking[inner], wanted[inner], entry.lost_members)
            sums = entrant.score(entry, observed, number)
            self._note(name, time, entry, sums, absent=counts, had_outage=entry.had_outage)
            if time in self.shown:
                self._keep_fields(name, time, entry)

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        # The heap fragments from case to case, and the next case's frames would come on top of it.
        return_freed_memory()
        on_any_rank = partial(self.trainer.strategy.reduce_boolean_decision, all=False)
        is_signalled = on_any_rank(bool(self.signals.received))
        is_full = any(len(x.pending) >= CASES_IN_A_PART for x in self.ledgers.values())
        if is_signalled or is_full or clock.monotonic() >= self.due:
            self.save()
        if is_signalled:
            self.signals.follow(on_any_rank, farewell="Terminated. Run the same command to go on.")

    def on_test_epoch_end(self) -> None:
        self.save()
        self.signals.release()
        self.trainer.strategy.barrier()  # since the first rank now reads what all have saved

    def save(self) -> None:
        """Save the cases that this rank has scored since the last time."""
        for name, ledger in self.ledgers.items():
            entrant = self.entrants.get(name)
            cards = (entrant.card, entrant.member_card) if entrant else ()
            ledger.save([card.take_states() for card in cards])
        self.due = clock.monotonic() + self.every_s

    def study(self, time: np.datetime64) -> dict[str, Any]:
        """Return the "fields" and "members" of the case at `time`, and its "latest" input."""
        cases = replace(self.scoring.cases, with_earlier=True)
        item = cases[int(self.times.searchsorted(time))]
        (inputs,) = inputs_of(default_collate([item]), cases.grid)
        fields, members = {OBSERVED: item["future"]}, {}
        for name, entrant in self.entrants.items():
            if not (path := self.ledgers[name].fields_path(time)).exists():
                self._keep_fields(name, time, entrant.entry(inputs, time, self._leads(time)))
            kept = saved.load(path)
            fields[name] = kept["rate"]
            if kept["members"] is not None:
                members[name] = self.scoring.converted(kept["members"])
        fields = {name: self.scoring.converted(rate) for name, rate in fields.items()}
        latest = self.scoring.converted(inputs.frames[-1])
        return {"time": time, "fields": fields, "members": members, "latest": latest}

    def _leads(self, time: np.datetime64) -> Array:
        stored = [x.source for x in self.entrants.values() if x.is_stored]
        return absence.shared_leads(np.array([time]), self.scoring.cases.steps, stored)[0]

    def _note(
        self, name: str, time: np.datetime64, entry: Entry, sums: Array, **record: Any
    ) -> None:
        record["reduced"] = [
            x.reduce(time, name, entry.rate, entry.members) for x in self.verifiers
        ]
        self.ledgers[name].pending[time] = (sums, record)

    def _keep_fields(self, name: str, time: np.datetime64, entry: Entry) -> None:
        members = None if entry.members is None else entry.members[:SHOWN_MEMBERS]
        saved.save(self.ledgers[name].fields_path(time), {"rate": entry.rate, "members": members})
