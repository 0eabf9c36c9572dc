"""`raincast report`."""

from raincast.config.settings import ReportSettings
from raincast.reporting.tables import print_table
from raincast.workflows.report import run_report


def run(settings: ReportSettings) -> None:
    """Draw a finished evaluation's report anew, and print its tables."""
    for title, table in run_report(settings).tables().items():
        print_table(table, title)
