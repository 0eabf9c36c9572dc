"""Peak memory of whole commands on 900 x 900 frames, with ten times the work."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.inputs import long_archive
from benchmarks.measuring import Result, in_own_process
from raincast.commands.cli import main

# Frames. With one case an hour, evaluation has 3 and 48.
SIZES = (60, 600)


def run_command(arguments: list[str]) -> None:
    sys.argv = ["raincast", *arguments]
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    main()


def _commands(folder: Path, frames: int) -> dict[str, list[str]]:
    files, store = long_archive(folder / f"files-{frames}", frames), folder / f"store-{frames}"
    data = ["data=radar", f"data.path={store}", "logger=csv"]
    cases = ["data.split.test=all", "data.selection.every_min=60"]
    return {
        "ingest": [f"source={files}", f"store={store}", "workers=1"],
        "tracks": [*data, f"run_dir={store}-tracks"],
        "evaluate": [*data, *cases, "model=dense", f"run_dir={store}-scores"],
    }


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        few, many = (_commands(Path(folder), frames) for frames in SIZES)
        for name in few:
            low, high = (
                in_own_process(run_command, [name, *size[name]])[1] for size in (few, many)
            )
            detail = f"{high:.0f} MiB against {low:.0f} MiB"
            yield Result(f"{name}, ratio", high / low, detail, at_most=1.1)
