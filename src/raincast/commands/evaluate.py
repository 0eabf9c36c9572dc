"""`raincast evaluate`."""

from raincast.reporting.tables import print_table
from raincast.runs.processes import is_rank_zero
from raincast.runs.settings import EvaluateSettings, Given
from raincast.workflows.evaluate import run_evaluation


def run(settings: Given) -> float | None:
    """Returns the first model's monitored score, averaged over leads and thresholds."""
    result = run_evaluation(EvaluateSettings.of(settings))
    if is_rank_zero():
        title = f"{result.cases} cases, mean over leads; MAE and thresholds in mm/h"
        print_table(result.summary, title)
    return result.score
