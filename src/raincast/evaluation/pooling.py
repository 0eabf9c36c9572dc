"""Divide an evaluation's cases anew: by the calendar, by events, or by a column of their table."""

import io

import numpy as np
import pandas as pd

from raincast.config.settings import ReportSettings
from raincast.errors import ConfigError, DataError
from raincast.evaluation.findings import Findings
from raincast.tables.event_table import read_events
from raincast.tables.spreadsheets import parse_number, read_text, table_rows

SEASONS = ("DJF", "MAM", "JJA", "SON")
CALENDAR = {
    "year": lambda times: times.year,
    "season": lambda times: times.month % 12 // 3,
    "month": lambda times: times.month,
    "hour": lambda times: times.hour,
}


def case_groups(findings: Findings, settings: ReportSettings) -> dict[str, np.ndarray]:
    """Say which cases belong to each value of `settings.by`."""
    by, times = str(settings.by), findings.results.cases.times
    if by in findings.comparisons:
        raise ConfigError(f"by={by} names a column of the scores. Rename that of your table.")
    if settings.events:
        return _by_column(by, settings, times)
    if by == "event":
        return dict(findings.events)
    if by not in CALENDAR:
        raise ConfigError(
            f"by={by} needs events=, a table with that column. Without one, use event, "
            f"{', '.join(CALENDAR)}."
        )
    if times[0] < np.datetime64("1940"):
        raise ConfigError(f"Separate events have no dates, so they cannot be pooled by {by}.")
    labels = np.asarray(CALENDAR[by](pd.DatetimeIndex(times)))
    return {SEASONS[x] if by == "season" else str(x): labels == x for x in np.unique(labels)}


def _by_column(by: str, settings: ReportSettings, times: np.ndarray) -> dict[str, np.ndarray]:
    path, column = str(settings.events), "name" if by == "event" else by.casefold()
    text = read_text(path, settings.encoding)
    rows = table_rows(io.StringIO(text, None), ("name", column), path)
    values = {name or f"line {line}": value or "(empty)" for line, (name, value) in rows}
    groups: dict[str, np.ndarray] = {}
    for event in read_events(path, day_first=settings.day_first, encoding=settings.encoding):
        inside = (times >= event.start) & (times <= event.end)
        groups[values[event.name]] = groups.get(values[event.name], False) | inside
    if not any(inside.any() for inside in groups.values()):
        raise DataError(f"No case of this evaluation lies in an event of {path}.")
    numbers = {label: parse_number(label) for label in groups}
    is_numeric = not np.isnan(list(numbers.values())).any()
    return dict(sorted(groups.items(), key=lambda item: numbers[item[0]])) if is_numeric else groups
