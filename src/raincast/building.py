"""Build objects from plain settings with a `_target_`, as Hydra does.

Hydra's own `instantiate` would also resolve `${...}`, which must not happen to settings that
come from a checkpoint.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar, cast

from raincast.errors import ConfigError

Spec = Mapping[str, Any]
Built = TypeVar("Built")
DIRECTIVES = ("_target_", "_partial_", "_recursive_", "_convert_")


def locate(target: object) -> Any:
    try:
        return resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(
            f"Cannot import {target} ({error}). Check the name, and that its package is "
            "installed or on PYTHONPATH."
        ) from error


def build(spec: Spec, **context: Any) -> Any:
    """Call the target with the settings, and with those parts of `context` that it names."""
    target = locate(spec.get("_target_"))
    signature = inspect.signature(target)
    arguments = {key: value for key, value in context.items() if key in signature.parameters}
    for key, value in spec.items():
        if key not in DIRECTIVES and not (value is None and key in arguments):
            arguments[key] = _nested(value, context) if spec.get("_recursive_", True) else value
    return call(spec["_target_"], target, arguments, later=bool(spec.get("_partial_")))


def call(
    key: str, target: Callable[..., Built], arguments: Spec | None, *, later: bool = False
) -> Built:
    """Call `target`, now or `later`, and blame `key` for arguments that it cannot use."""
    signature, arguments = inspect.signature(target), arguments or {}
    try:
        (signature.bind_partial if later else signature.bind)(**arguments)
    except TypeError as error:
        known = ", ".join(signature.parameters)
        raise ConfigError(f"{key}: {error}. Its settings are: {known}.") from None
    try:
        return cast(Built, partial(target, **arguments)) if later else target(**arguments)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{key} cannot use its settings: {error}") from error


def merged(base: Spec, changes: Spec) -> dict[str, Any]:
    """`base` with `changes`, at any depth."""
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if nested else value
    return result


def _nested(value: Any, context: Spec) -> Any:
    if isinstance(value, list):
        return [_nested(item, context) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "_target_" in value:
        return build(value, **context)
    return {key: _nested(item, context) for key, item in value.items()}


def targets_in(value: Any) -> Iterator[str]:
    """Every `_target_`, however deep."""
    if isinstance(value, Mapping):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from targets_in(item)
