"""Label runs by the settings in which they differ, and pool those that differ only by seed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from omegaconf import OmegaConf

from raincast.config.about import Role
from raincast.machine.files import CONF
from raincast.runs.key import run_key


class Label(NamedTuple):
    """A run's `name` in the tables, and the `group` of the seeds that it is pooled with."""

    name: str
    group: str


def labels_for(names: Sequence[str], settings: Sequence[Mapping[str, Any]]) -> list[Label]:
    """Give each model a label of its own.

    Args:
        names: The models' names, which may repeat.
        settings: The config of each model's training run. It is empty if that is unknown, and such
            a model is pooled with no other.
    """
    flat = [_as_text(run) for run in settings]
    namesakes: dict[str, list[dict[str, str]]] = defaultdict(list)
    for name, run in zip(names, flat, strict=True):
        namesakes[name] += [run] if run else []
    labels: list[Label] = []
    for name, run in zip(names, flat, strict=True):
        keys = _telling_keys(namesakes[name]) if run else []
        group = " ".join([name, *(_shown(key, run[key]) for key in keys if key in run)])
        seeds = {r.get("seed") for r in namesakes[name] if _but_seed(r) == _but_seed(run)}
        label = Label(f"{group} seed={run.get('seed')}" if len(seeds) > 1 else group, group)
        taken = {label.name for label in labels}
        if label.name in taken:
            numbered = (f"{label.name} ({number})" for number in range(2, len(taken) + 3))
            label = Label(*[next(text for text in numbered if text not in taken)] * 2)
        labels.append(label)
    return labels


def over_seeds(summary: pd.DataFrame, groups: Mapping[str, str]) -> pd.DataFrame | None:
    """Pool a table of models by scores within their `groups`; None if no group has several.

    The result has the columns model, score, runs, mean, low and high.
    """
    labels = summary.index.map(lambda name: groups.get(name, name))
    if not labels.duplicated().any():
        return None
    values = summary.set_axis(labels.rename("model")).melt(var_name="score", ignore_index=False)
    pooled = values.groupby(["model", "score"], sort=False)["value"]
    return pooled.agg(runs="size", mean="mean", low="min", high="max").reset_index()


def mean_over_seeds(table: pd.DataFrame, groups: Mapping[str, str]) -> pd.DataFrame:
    """Average the "value" of a long table, such as scores.csv, within the models' `groups`."""
    keys = [column for column in table.columns if column != "value"]
    table = table.assign(model=table["model"].map(lambda name: groups.get(name, name)))
    return table.groupby(keys, dropna=False, sort=False)["value"].mean().reset_index()


def _as_text(run: Mapping[str, Any]) -> dict[str, str]:
    """Return what decides a run's weights. That includes its devices, which multiply the batch."""
    key = run_key({**run, "name": None, "model_name": None, "command": None}, Role.INCIDENTAL)
    return {name: str(value).replace(", ", ",") for name, value in key.items()}


def _but_seed(run: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in run.items() if key != "seed"}


def _telling_keys(runs: Sequence[Mapping[str, str]]) -> list[str]:
    """Return few keys that tell all different runs apart, leaving out those that follow others."""
    keys = [key for key in dict.fromkeys(key for run in runs for key in run) if key != "seed"]
    # A group's class comes first, and a key that was only interpolated from another comes last.
    keys.sort(key=lambda key: (not key.endswith("._target_"), key.startswith("scheduler.")))
    chosen: list[str] = []

    def kinds(keys: list[str]) -> int:
        return len({tuple(run.get(key) for key in keys) for run in runs})

    for key in keys:
        everywhere = all(key in run for run in runs) and not key.startswith("scheduler.")
        if kinds([*chosen, key]) > kinds(chosen) or (everywhere and kinds([key]) > 1):
            chosen.append(key)
    return chosen


def _shown(key: str, value: str) -> str:
    """Show a class as the option of its config group, as in loss=balanced."""
    group = key.removesuffix("._target_")
    if group == key:
        return f"{key}={value}"
    options = sorted((CONF / group).glob("*.yaml"))
    matching = (x.stem for x in options if OmegaConf.select(OmegaConf.load(x), "_target_") == value)
    return f"{group}={next(matching, value.rpartition('.')[2])}"
