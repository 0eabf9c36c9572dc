"""Tracks as a CSV table with one row each, written and read as a stream."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import chardet
import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.machine.files import atomic_path
from raincast.motion.corners import path_length, sinuosity
from raincast.motion.tracks import Track
from raincast.radar.containers import Blob, unpack
from raincast.radar.times import Times
from raincast.tables.dates import NUMERIC_DATE, infer_day_first, parse_cell
from raincast.tables.spreadsheets import table_rows

FORMAT_VERSION = 1
PROPERTIES = ["duration_min", "length_km", "velocity_km_h", "intensity_mm_h", "sinuosity"]
COLUMNS = ["start", *PROPERTIES, "step_min", "cell_km", "format_version", "columns", "rows"]
CHUNK = 2000


def write_tracks(tracks: Iterable[Track], path: Path, *, step_min: float, cell_km: float) -> None:
    """Write `tracks`. The cells "columns" and "rows" hold each step's position, space-separated."""
    with atomic_path(path) as partial, partial.open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(COLUMNS)
        for track in tracks:
            points = np.array(track.points)
            minutes, length = (len(points) - 1) * step_min, path_length(points) * cell_km
            properties = (minutes, length, length / minutes * 60, np.nanmean(track.rates))
            numbers = [f"{x:.6g}" for x in (*properties, sinuosity(points), step_min, cell_km)]
            paths = [" ".join(f"{value:.3f}" for value in axis) for axis in points.T]
            table.writerow([f"{track.start}Z", *numbers, FORMAT_VERSION, *paths])


def read_tracks(
    path: str | Path, *, day_first: bool | None = None, times: Times | None = None
) -> Iterator[pd.DataFrame]:
    """Yield the table in chunks, with each track's "points" as (time, 2) of (x, y) in cells.

    The table may have passed through a spreadsheet. If that has left day and month open, the
    `times` of the frames decide.
    """
    try:
        starts = _starts({row[0] for _, row in _rows(path)}, path, day_first, times)
        rows = _rows(path)
        while chunk := list(islice(rows, CHUNK)):
            yield pd.DataFrame([_track(line, row, starts) for line, row in chunk])
    except (OSError, ValueError, EOFError, DataError) as error:
        raise DataError(
            f"Cannot read {path} as the tracks.csv that `raincast tracks` writes: {error}"
        ) from error


def _rows(path: str | Path) -> Iterator[tuple[int, list[str]]]:
    for blob in islice(unpack(Path(path).expanduser()), 1):
        if not isinstance(blob, Blob) or blob.stream is None:
            raise DataError(str(blob) if isinstance(blob, DataError) else "it is a folder.")
        encoding = chardet.detect(blob.head)["encoding"]
        lines = io.TextIOWrapper(blob.stream, encoding, "replace")
        yield from table_rows(lines, COLUMNS, "it")


def _starts(
    cells: set[str], path: str | Path, day_first: bool | None, times: Times | None
) -> dict[str, np.datetime64]:
    def parsed(order: bool | None) -> dict[str, np.datetime64]:
        return {cell: parse_cell(cell, order, "the column start") for cell in cells}

    day_first = infer_day_first(cells, path) if day_first is None else day_first
    if day_first is None and times is not None and any(map(NUMERIC_DATE.fullmatch, cells)):
        fitting = [o for o in (True, False) if np.isin(list(parsed(o).values()), times).all()]
        day_first = fitting[0] if len(fitting) == 1 else None
    return parsed(day_first)


def _track(line: int, row: list[str], starts: dict[str, np.datetime64]) -> dict[str, Any]:
    cells = dict(zip(COLUMNS, row, strict=True))
    for name in COLUMNS:
        if not cells[name] and name not in PROPERTIES[:-1]:
            raise ValueError(f"in line {line}, the column {name} has an empty cell.")
    numbers = {name: _number(cells[name], f"line {line}, column {name}") for name in COLUMNS[1:-2]}
    if numbers["format_version"] > FORMAT_VERSION:
        raise ValueError("it is in a newer track format. Upgrade raincast.")
    points = [cells[axis].lstrip("'").replace(",", ".").split() for axis in ("columns", "rows")]
    return {"start": starts[cells["start"]], **numbers, "points": np.array(points, np.float32).T}


def _number(cell: str, where: str) -> float:
    """Parse a number whose last point or comma is the decimal one, as the table has no grouping."""
    digits = re.sub(r"[\s']|[.,](?=.*[.,])", "", unicodedata.normalize("NFKC", cell))
    try:
        return float(digits.replace(",", ".") or "nan")
    except ValueError:
        raise ValueError(f"in {where}, {cell!r} is not a number.") from None
