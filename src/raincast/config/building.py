"""Build objects from plain settings with a `_target_`, as Hydra does.

Hydra's own `instantiate` would also resolve `${...}`, which must not happen to settings that
come from a checkpoint.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar, cast

from raincast.config.checking import checked
from raincast.errors import ConfigError

Spec = Mapping[str, Any]
Built = TypeVar("Built")
DIRECTIVES = ("_target_", "_partial_", "_recursive_", "_convert_")


def locate(target: object) -> Any:
    """Import what a `_target_` names."""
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
    return _invoke(spec["_target_"], target, arguments, later=bool(spec.get("_partial_")))


def call(key: str, target: Callable[..., Built], settings: Spec | None) -> Built:
    """Call one of raincast's own classes with the group of `settings` named `key`.

    Raises:
        ConfigError: A setting is unknown, missing or of the wrong type.
    """
    if not isinstance(settings, Mapping | None):
        raise ConfigError(f"{key} must be a group of settings, not {settings!r}.")
    return _invoke(key, target, checked(key, target, settings or {}))


def _invoke(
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


def inherit_arguments(cls: type) -> None:
    """Add the "Args" of an inherited constructor to the docstring of `cls`, for `help`."""
    owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
    section = re.search(r"^Args:\n( .*\n?)+", inspect.getdoc(owner) or "", re.MULTILINE)
    if section and cls.__doc__ and "Args:" not in cls.__doc__:
        cls.__doc__ = f"{inspect.cleandoc(cls.__doc__)}\n\n{section[0]}"


def named_arguments(cls: type, args: tuple[Any, ...], kwargs: Spec) -> dict[str, Any]:
    """Return a call of the constructor of `cls` as keyword arguments, with its defaults."""
    signature = inspect.signature(cls.__init__)  # type: ignore[misc]
    try:
        bound = signature.bind_partial(None, *args, **kwargs)
    except TypeError:  # the constructor itself will say what is wrong
        return {}
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = signature.parameters[name].kind
        if kind != inspect.Parameter.VAR_POSITIONAL:
            named |= value if kind == inspect.Parameter.VAR_KEYWORD else {name: value}
    return named


def plain_value(key: str, value: Any) -> Any:
    """Return `value` in the types that a checkpoint can hold, or refuse the argument `key`."""
    if isinstance(value, Mapping):
        return {name: plain_value(key, item) for name, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [plain_value(key, item) for item in value]
    if type(value).__module__ == "numpy":
        return value.tolist()
    if not isinstance(value, str | int | float | None):
        raise ConfigError(
            f"The model's argument {key} is a {type(value).__name__}, which a checkpoint cannot "
            "hold. Pass numbers, text, lists and dicts, and build objects inside __init__."
        )
    return value


def merged(base: Spec, changes: Spec) -> dict[str, Any]:
    """Return `base` with `changes`, at any depth."""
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
    """Yield every `_target_` in `value`, however deep."""
    if isinstance(value, Mapping):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from targets_in(item)
