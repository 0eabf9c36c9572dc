"""`raincast tracks`."""

from raincast.config.settings import TracksSettings
from raincast.reporting.tables import print_table
from raincast.workflows.tracks import run_tracks


def run(settings: TracksSettings) -> float:
    """Score track extrapolators. Return the last one's mean error in km over all lead times."""
    result = run_tracks(settings)
    print_table(result.summary, f"Mean error in km; {result.scope}")
    return result.score
