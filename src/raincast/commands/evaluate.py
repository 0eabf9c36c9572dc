"""`raincast evaluate`."""

from raincast.evaluation.seeds import over_seeds
from raincast.reporting.tables import ensemble_table, print_table, with_ranges
from raincast.runs.launchers import is_rank_zero
from raincast.runs.settings import EvaluateSettings, Given
from raincast.workflows.evaluate import run_evaluation


def run(settings: Given) -> float | None:
    """Score models and print their table. Return the first model's monitored score."""
    result = run_evaluation(EvaluateSettings.of(settings))
    if is_rank_zero():
        title = f"{result.cases} cases, mean over leads; MAE and thresholds in mm/h"
        seeds = over_seeds(result.summary)
        print_table(result.summary if seeds is None else with_ranges(seeds), title)
        if (ensembles := ensemble_table(result.scores)) is not None:
            print_table(ensembles, "Ensembles: CRPS in mm/h, and of totals in mm")
    return result.score
