"""Refuse settings that nothing reads, before any work, and suggest the ones that were meant."""

import inspect
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from raincast.config import settings as typed
from raincast.config.about import About, described
from raincast.config.building import DIRECTIVES, locate
from raincast.errors import ConfigError
from raincast.machine.files import is_store

log = logging.getLogger(__name__)

Key = tuple[str, ...]

# The names that other projects use, and raincast's for the same.
SYNONYMS = {
    "learning_rate": ["optimizer.lr"],
    "ckpt_path": ["resume", "checkpoint"],
    "ckpt": ["resume", "checkpoint"],
    "checkpoint": ["init_from", "resume"],
    "steps": ["trainer.max_steps", "data.steps"],
    "epochs": ["trainer.max_epochs", "trainer.max_steps"],
    "gpus": ["trainer.devices"],
    "num_workers": ["data.workers"],
    "metrics": ["validation_metrics"],
    "ema": ["ema_decay"],
}
DECODING = ("unit", "row0", "variable", "scale", "nodata", "start", "times", "cell_km", "crs")
# Below these, a key that the config does not list may well be right.
OPEN_GROUPS = (
    *("trainer", "layers", "forecasts", "callbacks", "optimizer", "scheduler", "model", "loss"),
    *("metrics", "validation_metrics", "extrapolators", "corners", "logger.wandb", "names"),
)


def refuse_unread(
    command: str, values: dict[str, Any], unresolved: Mapping[str, Any], overrides: Sequence[str]
) -> None:
    """Refuse the first key of a command's resolved `values` that nothing reads.

    A key that another one interpolates in the `unresolved` config counts as read. It is taken out
    of any group whose class would not know it.
    """
    referred = set(_references(unresolved, ()))
    added = {o.lstrip("+").partition("=")[0].split(".")[0] for o in overrides if o[:1] == "+"}
    _check_effects(command, values, [o.lstrip("+").partition("=")[0] for o in overrides])
    for key in list(_unknown(command, values, added)):
        for leaf in _leaves(_at(values, key), key):
            if leaf[0] == "read" or not any(leaf[: len(r)] == r for r in referred):
                name = ".".join(key if key[0] != "read" else leaf)
                advice = suggestion(".".join(leaf), dotted_keys(values) - _within(name, values))
                raise ConfigError(f"raincast {command} has no setting {name}. {advice}")
        if len(key) > 1:
            del _at(values, key[:-1])[key[-1]]


def _check_effects(command: str, values: Mapping[str, Any], given: list[str]) -> None:
    """Refuse or warn of the `given` keys that the other settings leave without effect."""
    for key, about in described(typed.OF_COMMAND[command]).items():
        if (
            about.needs
            and key in given
            and values.get(key)
            and not any(map(values.get, about.needs))
        ):
            log.warning("%s has no effect without %s.", key, " or ".join(about.needs))
    if not (values.get("blend") or {}).get("path"):
        for key in (key for key in given if key.startswith("blend.") and key != "blend.path"):
            log.warning("%s has no effect without blend.path.", key)
    source = values.get("source") or (values.get("data") or {}).get("path")
    if command != "ingest" and not values.get("forecasts") and is_store(source):
        for key in sorted(set(given) & {f"read.{name}" for name in DECODING}):
            log.warning("%s has no effect on a frame store, whose frames are decoded.", key)
    if not values.get("checkpoint"):
        return
    # The settings of the training that made the checkpoint are often repeated beside it.
    is_architecture = "network" in (values.get("model") or {})
    for key in (key for key in given if key.partition(".")[0] == "model"):
        if not is_architecture:
            raise ConfigError(
                f"{key} has no effect, since checkpoint= takes the place of model=. Leave one out"
                + (", or name the other among the baselines." if command == "evaluate" else ".")
            )
        if key != "model":
            log.warning("%s has no effect, since the checkpoint holds its own settings.", key)


def suggestion(key: str, known: Collection[str]) -> str:
    """Return a sentence that names the `known` settings which the wrong `key` may stand for."""
    parts = key.split(".")
    meant = [name for word in (parts[-1], parts[0]) for name in SYNONYMS.get(word, ())]
    meant = [name for name in meant if name in known]
    meant += sorted((name for name in known if name.rpartition(".")[2] == parts[-1]), key=len)
    meant = meant or get_close_matches(key, known, 2, 0.75)
    meant = list(dict.fromkeys(meant))[:3]
    return f"Did you mean {' or '.join(meant)}?" if meant else "--help lists the settings."


def advice_on_override(key: str, known: Collection[str]) -> str:
    """Return what to do about an override of a `key` that the config does not have."""
    group = next((g for g in OPEN_GROUPS if key.startswith(f"{g}.") and g in known), None)
    adding = f" If {group} does take it, add it as +{key}=..." if group else ""
    return suggestion(key, known) + adding


def dotted_keys(values: Mapping[str, Any]) -> set[str]:
    """Return every key of `values`, at any depth."""
    leaves = _leaves(values, ())
    return {".".join(leaf[:depth]) for leaf in leaves for depth in range(1, len(leaf) + 1)}


def _unknown(command: str, values: dict[str, Any], added: set[str]) -> Iterator[Key]:
    declared = typed.OF_COMMAND[command]
    known = {*declared.model_fields, "command"}
    model = values.get("model")
    # A saved config is resolved, so it no longer shows what was interpolated. And a trainable
    # model's config brings the settings of its training along, whatever the command.
    brought = set(values) if "git_commit" in values else {"loss"} if "model" in known else set()
    if (values.get("read") or {}).get("benchmark"):  # whose config brings its scores
        brought.add("metrics")
    if isinstance(model, dict) and "network" in model:
        brought |= typed.TrainSettings.model_fields.keys()
    for name, value in values.items():
        if name not in known and (name not in brought or name in added):
            yield (name,)
        elif name in known and (name != "model" or command != "predict" or values["checkpoint"]):
            # For a baseline's nowcast, this would import torch.
            yield from _unknown_within(value, (name,), described(declared))


def _unknown_within(group: Any, key: Key, about: Mapping[str, About]) -> Iterator[Key]:
    if not isinstance(group, dict):
        return
    target, known = group.get("_target_") or about.get(".".join(key), About()).keys, None
    if target:
        declared = locate(target)
        arguments = inspect.signature(declared).parameters
        if fields := getattr(declared, "model_fields", None):
            known = set(fields)
        elif all(argument.kind != argument.VAR_KEYWORD for argument in arguments.values()):
            known = {*arguments, *DIRECTIVES} - set(getattr(declared, "not_settings", ()))
    for name, value in group.items():
        if known is not None and name not in known:
            yield (*key, name)
        else:
            yield from _unknown_within(value, (*key, name), about)


def _references(value: Any, key: Key) -> Iterator[Key]:
    """Yield the keys that `value`, which stands at `key`, interpolates."""
    if isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _references(item, (*key, str(name)))
    elif isinstance(value, str):
        for dots, path in re.findall(r"\$\{(?:oc\.select: *)?(\.*)([\w.-]+)[},\[]", value):
            yield (*(key[: -len(dots)] if dots else ()), *path.split("."))


def _leaves(value: Any, key: Key) -> Iterator[Key]:
    if isinstance(value, Mapping) and value:
        for name, item in value.items():
            yield from _leaves(item, (*key, str(name)))
    else:
        yield key


def _within(name: str, values: Mapping[str, Any]) -> set[str]:
    """Return the wrong key `name`, the keys below it, and the copies that `data.read` has."""
    prefixes = (f"{name}.", f"data.{name}." if name.startswith("read.") else f"{name}.")
    return {key for key in dotted_keys(values) if f"{key}.".startswith(prefixes)}


def _at(values: Any, key: Key) -> Any:
    for name in key:
        values = values[name]
    return values
