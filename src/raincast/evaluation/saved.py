"""Save plain values, arrays and tables in one .npz file, and read them back."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.evaluation.migrations import FORMAT_VERSION, migrated
from raincast.machine.files import atomic_path
from raincast.radar.grid import Grid
from raincast.reporting.case_scores import CaseScores
from raincast.reporting.results import Results

# The only classes that a file may hold.
CLASSES = (Results, CaseScores, Grid)


def save(path: Path, values: Mapping[str, Any], **arrays: Any) -> None:
    """Save `values`, nested to any depth. NumPy can read the further `arrays` by their names."""
    header = {"format_version": FORMAT_VERSION, "values": _encoded(values, arrays)}
    arrays["header"] = np.array(json.dumps(header).encode())
    # As np.savez_compressed does, but several times as fast.
    with (
        atomic_path(path) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)


def load(path: Path) -> dict[str, Any]:
    """Read the `values` that `save` has written. Each of `CLASSES` comes as its fields."""
    try:
        with np.load(path) as arrays:
            header = json.loads(arrays["header"].item())
            if header["format_version"] > FORMAT_VERSION:
                raise DataError(f"{path} was written by a later raincast. Upgrade raincast.")
            return migrated(_decoded(header["values"], arrays), header["format_version"], path)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} is damaged ({error}). Delete it, and evaluate again.") from error


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    """Return `value` as JSON, with each array moved into `arrays`."""
    if isinstance(value, np.ndarray | np.datetime64):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, pd.DataFrame):
        columns = {
            name: column.to_numpy() if column.dtype.kind in "fiubM" else column.tolist()
            for name, column in value.items()
        }
        return {"table": _encoded(columns, arrays)}
    if type(value) in CLASSES:
        fields = asdict(value) if isinstance(value, Grid) else vars(value)
        return {"class": type(value).__name__, "fields": _encoded(fields, arrays)}
    if isinstance(value, Mapping):
        return {"pairs": [[key, _encoded(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]][()]
    if "table" in value:
        return pd.DataFrame(_decoded(value["table"], arrays))
    if "class" in value:
        return _decoded(value["fields"], arrays)
    return {key: _decoded(item, arrays) for key, item in value["pairs"]}
