"""Bring a saved evaluation to today's format, in one step for each format."""

from pathlib import Path
from typing import Any

import numpy as np

from raincast.config.migrations import recorded_settings
from raincast.evaluation.significance import blocks_of
from raincast.reporting.case_scores import placed

Values = dict[str, Any]


def migrated(values: Values, version: int, path: Path) -> Values:
    """Return the `values` that were read from `path` in today's format."""
    for step in STEPS[version - 1 :]:
        values = step(values, path)
    return values


def _from_1(values: Values, path: Path) -> Values:
    """Make one part of each model's sums, and drop the intervals, which now follow from those."""
    results, settings = values["results"], recorded_settings(path.parent) or {}
    old, times = results["cases"], results["cases"]["times"]
    labels = [{"metric": "mae", "threshold": np.nan, "formula": "mean"}]
    csi = [{"metric": "csi", "threshold": threshold} for threshold in old["thresholds"]]
    labels += [label | {"formula": "ratio"} for label in (*csi, *old["further"])]
    parts = {
        name: [{"times": times, "sums": sums.reshape(*sums.shape[:2], -1)}]
        for name, sums in old["sums"].items()
    }
    steps = next(iter(old["sums"].values())).shape[1]
    results["cases"] = {
        "times": times,
        "labels": placed(labels),
        "parts": parts,
        "leads": {step: (step + 1) * results["step_min"] for step in range(steps)},
        "higher_is_better": old["higher_is_better"],
    }
    blocks = blocks_of(times, settings.get("bootstrap", {}).get("block_hours", 3))
    if times[0] < np.datetime64("1940"):  # the made-up times of separate events
        blocks = np.argmax(list(values["events"].values()), axis=0)
    del values["comparisons"], values["intervals"]
    return values | {"blocks": blocks, "crop": settings.get("crop")}


STEPS = (_from_1,)
FORMAT_VERSION = len(STEPS) + 1
