"""Decide what a command does with the run that its folder already holds."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from raincast.config.about import Role
from raincast.config.migrations import recorded_settings
from raincast.config.settings import WithRun
from raincast.runs.key import changes, listed

RESULTS = ("checkpoints/*.ckpt", "sums/*/*.npz", "scores.csv", "tracks.csv")
RESULT_NAME = "result.json"


class Plan(NamedTuple):
    """What to do in a folder. With neither a `result` nor a `refusal`, the command goes on.

    Attributes:
        result: What result.json holds, if this run has finished there.
        refusal: Why the command may not start there afresh, and what to do instead.
    """

    result: dict[str, Any] | None = None
    refusal: str | None = None


def plan(folder: Path, settings: WithRun) -> Plan:
    """Compare a command's `settings` with those of the run in `folder`."""
    # In this order: a run that starts removes the result before it writes its settings.
    then, result = recorded_settings(folder), recorded_result(folder)
    if not any(any(folder.glob(pattern)) for pattern in RESULTS):
        return Plan()
    if then is None or then.get("command") != settings.command:
        return Plan(refusal=f"{folder} holds another run's results. Choose a new run_dir.")
    found = [x for x in changes(then, settings.plain()) if x.role > Role.HARDWARE]
    is_finished = result.get("status") == "finished" and not (found or result.get("cut_short"))
    is_training = (folder / "checkpoints" / "last.ckpt").exists()
    remedy = "Choose a new run_dir" + (", or go on with resume=auto." if is_training else ".")
    refusal = None
    growth = [x for x in found if x.role <= Role.ADJUSTABLE and x.only_adds and not is_training]
    if others := [change for change in found if change not in growth]:
        refusal = f"{folder} holds another run's results: {listed(others)}. {remedy}"
    elif is_training:
        refusal = f"{folder} holds a training with these settings. {remedy}"
    return Plan(result if is_finished else None, refusal)


def recorded_result(folder: Path) -> dict[str, Any]:
    """Return what result.json in `folder` holds, or nothing."""
    try:
        return json.loads((folder / RESULT_NAME).read_bytes())
    except (OSError, ValueError):
        return {}
