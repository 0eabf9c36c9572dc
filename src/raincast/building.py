"""Build objects from plain settings with a `_target_`, as Hydra does.

Hydra's own `instantiate` would also resolve `${...}`, which must not happen to settings that
come from a checkpoint.
"""

import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from pkgutil import resolve_name
from typing import Any

from raincast.errors import ConfigError

Spec = Mapping[str, Any]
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
    try:
        (signature.bind_partial if spec.get("_partial_") else signature.bind)(**arguments)
    except TypeError as error:
        known = ", ".join(signature.parameters)
        raise ConfigError(f"{spec['_target_']}: {error}. Its settings are: {known}.") from None
    try:
        return partial(target, **arguments) if spec.get("_partial_") else target(**arguments)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{spec['_target_']} cannot use its settings: {error}") from error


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
