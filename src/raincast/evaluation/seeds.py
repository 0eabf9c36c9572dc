"""Runs that differ only in their seed, as means with their range."""

import re

import pandas as pd


def over_seeds(summary: pd.DataFrame) -> pd.DataFrame | None:
    """From models by scores: model, score, runs, mean, low and high. None if no label repeats."""
    labels = summary.index.map(lambda name: re.sub(r" \(\d+\)$", "", name))
    if not labels.duplicated().any():
        return None
    values = summary.set_axis(labels.rename("model")).melt(var_name="score", ignore_index=False)
    groups = values.groupby(["model", "score"], sort=False)["value"]
    return groups.agg(runs="size", mean="mean", low="min", high="max").reset_index()
