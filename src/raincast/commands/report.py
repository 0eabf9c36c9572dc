"""`raincast report`."""

from raincast.config.settings import ReportSettings
from raincast.evaluation.report import run_report
from raincast.reporting.tables import print_table


def run(settings: ReportSettings) -> None:
    """Draw a finished evaluation's report anew, and print its tables."""
    for title, table in run_report(settings).tables().items():
        print_table(table, title)
