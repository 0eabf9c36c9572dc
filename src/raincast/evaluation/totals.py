"""Add up what the ledgers of an evaluation hold."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.evaluation import absence
from raincast.evaluation.loop import Evaluation
from raincast.metrics.probabilistic import ProbabilityMetric
from raincast.metrics.scorecard import score_table
from raincast.reporting.case_scores import CaseScores, placed
from raincast.reporting.results import OBSERVED, Results


def totals(
    evaluation: Evaluation, wettest: np.datetime64
) -> tuple[Results, dict[str, pd.DataFrame]]:
    """Return the results of a finished `evaluation`, and its verifiers' tables."""
    folder = evaluation.ledgers[OBSERVED].run
    if lacking := len(evaluation.remaining()):
        raise DataError(f"{lacking} cases have gone from {folder}. Run the same command again.")
    scored, outages = [], set()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    reduced: list[dict[Any, Any]] = [defaultdict(dict) for _ in evaluation.verifiers]
    for name, ledger in evaluation.ledgers.items():
        for part in ledger.contents():
            if entrant := evaluation.entrants.get(name):
                entrant.card.add_states(part["states"][0])
                entrant.member_card.add_states(part["states"][1])
            for time, record in zip(part["times"], part["records"], strict=True):
                if name == OBSERVED:
                    scored += [time] if record["is_scored"] else []
                else:
                    counts[name].update(record["absent"])
                    outages |= {time} if record["had_outage"] else set()
                for by_time, value in zip(reduced, record["reduced"], strict=True):
                    by_time[time][name] = value
    entrants, step_min = evaluation.entrants, evaluation.scoring.step_min
    absences = [x for n in entrants for x in absence.sentences(n, counts[n], entrants[n].is_stored)]
    if not scored:
        raise DataError(f"No case is left to score. {' '.join(absences)}")
    further: dict[str, pd.DataFrame] = {}
    for verifier, by_time in zip(evaluation.verifiers, reduced, strict=True):
        further |= verifier.tables(dict(sorted(by_time.items())))
    scores = score_table([x.table().assign(model=name) for name, x in entrants.items()], step_min)
    cases = _case_scores(evaluation, folder, np.sort(scored))
    if not any(entrant.is_probabilistic for entrant in entrants.values()):
        # Such scores are kept in the ledgers, for a model that may be added later.
        metrics = next(iter(entrants.values())).card.metrics
        needless = {x.name for x in metrics if isinstance(x, ProbabilityMetric)}
        needless |= {"roc_pofd", "roc_pod"}
        scores = scores[~scores["metric"].isin(needless)].reset_index(drop=True)
        cases = cases.only(lambda label: label["metric"] not in needless)
    example = evaluation.study(wettest)
    results = Results(scores, cases, example["fields"], wettest, step_min, sorted(outages))
    results.members, results.latest = example["members"], example["latest"]
    results.grid, results.unit = evaluation.scoring.cases.grid, evaluation.scoring.unit
    results.absences = absences
    return results, further


def _case_scores(evaluation: Evaluation, folder: Path, times: np.ndarray) -> CaseScores:
    card, scoring = next(iter(evaluation.entrants.values())).card, evaluation.scoring
    parts = {
        name: [path.relative_to(folder).as_posix() for path in evaluation.ledgers[name].parts()]
        for name in evaluation.entrants
    }
    leads = {step: (step + 1) * scoring.step_min for step in range(scoring.cases.steps)}
    labels = placed([label for label, _ in card.columns()])
    return CaseScores(times, labels, parts, leads, card.directions(), str(folder))
