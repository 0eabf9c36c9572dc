"""An evaluation that is killed, goes on and grows."""

import os
from pathlib import Path

import pandas as pd
import pytest

from tests.processes import ROOT, finish, start

QUICK = ("data.split.test=all", "every=3", "report=false", "metrics=rainnet", "model=dense")
FATAL = "+metrics.fatal._target_=tests.runs.callbacks.FatalMae"


def scored():
    """Return how many forecasts have been scored since the last call."""
    count = len(Path("scored.txt").read_text())
    Path("scored.txt").unlink()
    return count


@pytest.mark.slow
def test_two_ranks_that_are_killed_twice_and_given_a_baseline_score_as_one_run(command, small_data):
    settings = (*small_data, *QUICK, FATAL, "save_every_min=1e-9")
    command("evaluate", *settings, "baselines=[persistence]", "run_dir=whole")
    cases = scored() // 2
    spread = ("evaluate", *settings, "trainer=ddp_cpu", "run_dir=a")
    options = {
        "cwd": ".",
        "env": {**os.environ, "PYTHONPATH": str(ROOT)},
        "start_new_session": True,
    }
    Path("KILL").touch()
    for _ in range(2):
        finish(start(*spread, **options), -9)
    Path("KILL").unlink()
    scored()
    finish(start(*spread, "baselines=[persistence]", **options))
    assert cases < scored() <= 2 * cases - 4
    for name in ("scores", "cases"):
        first, second = (pd.read_csv(f"{run}/{name}.csv") for run in ("whole", "a"))
        pd.testing.assert_frame_equal(first, second)


def test_only_a_new_baseline_is_scored(command, small_data):
    command("evaluate", *small_data, *QUICK, FATAL, "run_dir=a")
    cases = scored()
    command("evaluate", *small_data, *QUICK, FATAL, "run_dir=a", "baselines=[persistence]")
    assert scored() == cases
    assert set(pd.read_csv("a/scores.csv")["model"]) == {"dense", "persistence"}
