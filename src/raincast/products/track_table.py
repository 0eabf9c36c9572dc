"""Tracks as a CSV table with one row each, written and read as a stream."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.files import atomic_path
from raincast.motion.corners import path_length, sinuosity
from raincast.motion.tracks import Track
from raincast.products.spreadsheets import SEPARATORS, encoding_of

FORMAT_VERSION = 1
PROPERTIES = ["duration_min", "length_km", "velocity_km_h", "intensity_mm_h", "sinuosity"]
COLUMNS = ["start", *PROPERTIES, "step_min", "cell_km", "format_version", "columns", "rows"]
CHUNK = 2000


def write_tracks(tracks: Iterable[Track], path: Path, *, step_min: float, cell_km: float) -> None:
    """`columns` and `rows` hold a track's position at each step, separated by spaces."""
    with atomic_path(path) as partial, partial.open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(COLUMNS)
        for track in tracks:
            points = np.array(track.points)
            minutes, length = (len(points) - 1) * step_min, path_length(points) * cell_km
            properties = (minutes, length, length / minutes * 60, np.nanmean(track.rates))
            numbers = [f"{x:.6g}" for x in (*properties, sinuosity(points), step_min, cell_km)]
            paths = [" ".join(f"{value:.3f}" for value in axis) for axis in points.T]
            table.writerow([track.start, *numbers, FORMAT_VERSION, *paths])


def read_tracks(path: str | Path) -> Iterator[pd.DataFrame]:
    """Chunks of the table, with each track's "points" as (time, 2) of (x, y) in cells."""
    try:
        types = dict.fromkeys(COLUMNS, float) | dict.fromkeys(("start", "columns", "rows"), str)
        with pd.read_csv(path, **_dialect(path), dtype=types, chunksize=CHUNK) as chunks:
            for chunk in (chunk[COLUMNS].dropna(how="all") for chunk in chunks):
                if len(gaps := chunk.columns[chunk.isna().any()].drop(PROPERTIES[:-1], "ignore")):
                    raise ValueError(f"the column {gaps[0]} has an empty cell.")
                if (chunk["format_version"] > FORMAT_VERSION).any():
                    raise DataError(f"{path} is in a newer track format. Upgrade raincast.")
                chunk["start"] = pd.to_datetime(chunk["start"], format="ISO8601")
                chunk["points"] = list(map(_points, chunk.pop("columns"), chunk.pop("rows")))
                yield chunk
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot read {path} as the tracks.csv that `raincast tracks` writes: "
            f"{str(error).splitlines()[0]}"
        ) from error


def _dialect(path: str | Path) -> dict[str, Any]:
    """The table may have passed through a spreadsheet."""
    with Path(path).expanduser().open("rb") as file:
        options = {"encoding": encoding_of(file.read(4)), "skipinitialspace": True, "header": 0}
    for separator in SEPARATORS:
        header = pd.read_csv(path, sep=separator, nrows=0, **options).columns
        if set(COLUMNS) <= set(names := [name.strip().lower() for name in header]):
            return {**options, "sep": separator, "names": names}
    raise ValueError(f"its first line must name the columns {', '.join(COLUMNS)}.")


def _points(columns: str, rows: str) -> Any:
    return np.array([columns.split(), rows.split()], np.float32).T
