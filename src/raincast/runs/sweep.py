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
from raincast.machine.files import write_atomically
from raincast.runs.launchers import is_rank_zero
from raincast.runs.settings import WithMonitor
from raincast.settings.redaction import redacted, without_credentials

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
def recorded(settings: WithMonitor, overrides: list[str]) -> Iterator[dict[str, Any]]:
    """Record a job's result in its folder, even if it fails. The caller fills in the "score"."""
    result = {
        "overrides": redacted(overrides),
        "status": "failed",
        "score": None,
        **settings.monitor.plain(),
    }
    try:
        yield result
        result["status"] = "finished"
    finally:
        if is_rank_zero():
            write_atomically(Path(settings.run_dir) / RESULT_NAME, json.dumps(result))


def hide_secrets(folder: Path) -> None:
    """Hide credentials in the copy of the config that Hydra leaves in a sweep's `folder`."""
    path = folder / "multirun.yaml"
    if path.exists() and (text := path.read_text("utf-8")) != without_credentials(text):
        write_atomically(path, without_credentials(text))


def finish() -> None:
    """Write sweep.csv and print it, if a sweep has run."""
    if not _started:
        return
    hide_secrets(folder := _started.pop())
    if not (paths := sorted(folder.glob(f"*/{RESULT_NAME}"))):
        return
    import pandas as pd

    from raincast.products.spreadsheets import write_csv
    from raincast.reporting.tables import print_table

    results = [json.loads(path.read_text()) for path in paths]
    common = set.intersection(*(set(result["overrides"]) for result in results))
    score, ascending = results[0]["name"], results[0]["mode"] == "min"
    table = pd.DataFrame(
        {
            "job": path.parent.name,
            "settings": " ".join(item for item in result["overrides"] if item not in common),
            "status": result["status"],
            score: result["score"],
        }
        for path, result in zip(paths, results, strict=True)
    ).astype({score: float})
    but_seed = table["settings"].str.replace(r"(^| )\+*seed=\S*", "", regex=True).str.strip()
    by_seed = table.groupby(but_seed.replace("", "(the same in all)"))[score]
    statistics = {"seeds": "count", "mean": "mean", "low": "min", "high": "max"}
    for column, statistic in statistics.items():
        table[column] = by_seed.transform(statistic)
    table = table.sort_values(["mean", score], ascending=ascending)
    write_csv(table, folder / "sweep.csv")
    if by_seed.ngroups == len(table) or (table["status"] == "failed").any():
        print_table(table.set_index("job").drop(columns=[*statistics]), f"{folder}, best first")
    if by_seed.ngroups < len(table):
        ranking = by_seed.agg(**statistics).sort_values("mean", ascending=ascending)
        print_table(ranking, f"{folder}: {score} over the seeds, best first")
    if failed := int((table["status"] == "failed").sum()):
        raise RaincastError(f"{failed} of {len(table)} jobs failed; their messages are above.")
