"""`raincast evaluate`."""

from raincast.config.settings import EvaluateSettings
from raincast.evaluation.evaluate import run_evaluation
from raincast.reporting.tables import print_table
from raincast.runs.launchers import is_rank_zero


def run(settings: EvaluateSettings) -> float | None:
    """Score models and print their tables. Return the first model's monitored score."""
    result = run_evaluation(settings)
    if is_rank_zero():
        for title, table in (result.tables or {}).items():
            print_table(table, title)
    return result.score
