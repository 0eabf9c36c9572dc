"""Each job of a sweep leaves its result in its folder, and the sweep ends by ranking them."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from raincast.errors import RaincastError
from raincast.files import write_atomically
from raincast.runs.launchers import is_rank_zero
from raincast.runs.settings import Given, WithMonitor

RESULT_NAME = "result.json"
_started: list[Path] = []


class SweepStart(Callback):
    """Hydra calls nothing at the end of a sweep in which a job failed, so `finish` is apart."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if "run_dir" not in config:
            return
        folder = Path(config.hydra.sweep.dir)
        if any(folder.glob(f"*/{RESULT_NAME}")) and not config.get("resume"):
            sys.exit(f"Error: {folder} holds another sweep's results. Choose a new run_dir.")
        _started.append(folder)


@contextmanager
def recorded(settings: Given, overrides: list[str]) -> Iterator[dict[str, Any]]:
    """The caller fills in the "score"."""
    settings = WithMonitor.of(settings)
    result = {"overrides": overrides, "status": "failed", "score": None, **settings.monitor.plain()}
    try:
        yield result
        result["status"] = "finished"
    finally:
        if is_rank_zero():
            write_atomically(Path(settings.run_dir) / RESULT_NAME, json.dumps(result))


def finish() -> None:
    """Write sweep.csv and print it, if a sweep has run."""
    paths = sorted(_started.pop().glob(f"*/{RESULT_NAME}")) if _started else []
    if not paths:
        return
    import pandas as pd

    from raincast.products.spreadsheets import write_csv
    from raincast.reporting.tables import print_table

    results = [json.loads(path.read_text()) for path in paths]
    common = set.intersection(*(set(result["overrides"]) for result in results))
    score, folder = results[0]["name"], paths[0].parents[1]
    table = pd.DataFrame(
        {
            "job": path.parent.name,
            "settings": " ".join(item for item in result["overrides"] if item not in common),
            "status": result["status"],
            score: result["score"],
        }
        for path, result in zip(paths, results, strict=True)
    ).sort_values(score, ascending=results[0]["mode"] == "min")
    write_csv(table, folder / "sweep.csv")
    print_table(table.set_index("job"), f"{folder}, best first")
    if failed := int((table["status"] == "failed").sum()):
        raise RaincastError(f"{failed} of {len(table)} jobs failed; their messages are above.")
