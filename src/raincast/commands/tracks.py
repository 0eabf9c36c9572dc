"""`raincast tracks`."""

from raincast.config.settings import TracksSettings
from raincast.evaluation.tracks import run_tracks
from raincast.reporting.tables import print_table


def run(settings: TracksSettings) -> float:
    """Score track extrapolators. Return the last one's mean error in km over all lead times."""
    result = run_tracks(settings)
    print_table(result.summary, f"Mean error in km; {result.scope}")
    return result.score
