"""Check settings against the type annotations of whatever takes them, so each is declared once."""

import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from raincast.errors import ConfigError

Count = Annotated[int, Field(ge=1)]
Whole = Annotated[int, Field(ge=0)]
DEMANDS = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "string": "text",
    "list": "a list, as in [a,b]",
    "tuple": "a list, as in [a,b]",
    "is": "a list, as in [a,b]",
    "sequence": "a list, as in [a,b]",
    "dict": "a group of settings",
    "model": "a group of settings",
}
PLAIN_TYPES = (int, float, bool, str, type(None))
CONTAINERS = (typing.Union, types.UnionType, list, tuple, Sequence)


def checked(key: str, target: Callable[..., Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Convert `settings` to the types of the arguments of `target`.

    Only plain values for plainly typed arguments are looked at. `target` checks the rest itself.

    Raises:
        ConfigError: A value has the wrong type. The message names it as part of the group `key`.
    """
    result, adapters = dict(settings), _adapters(target)
    for name, value in settings.items():
        if name in adapters and value is not None and _is_plain(value):
            try:
                result[name] = adapters[name].validate_python(value)
            except ValidationError as error:
                problem = error.errors()[0]
                raise ConfigError(explained(problem, key, name, given=value)) from None
    return result


def explained(problem: Any, *prefix: str, given: Any = None) -> str:
    """Put one of pydantic's errors into a sentence that names the setting."""
    # The path also names the branches of a union, such as "list[int]".
    path = [str(part) for part in problem["loc"] if "[" not in str(part)]
    key = ".".join([*prefix, *(part for part in path if part not in (*DEMANDS, "str"))])
    kind = problem["type"]
    if kind == "missing" and prefix:
        return f"{'.'.join(prefix)} needs more values than {given!r}."
    if kind == "missing":
        return f"The setting {key} is needed."
    demand = DEMANDS.get(kind.partition("_")[0]) or problem["msg"].removeprefix("Input should be ")
    if kind == "greater_than_equal":
        demand = f"at least {problem['ctx']['ge']:g}"
    if kind == "literal_error":
        return f"{key} cannot be {problem['input']!r}. Use {demand}."
    return f"{key} must be {demand}, not {problem['input']!r}."


@cache
def _adapters(target: Callable[..., Any]) -> dict[str, TypeAdapter[Any]]:
    function = target.__init__ if inspect.isclass(target) else target
    hints = typing.get_type_hints(function, include_extras=True)
    config = ConfigDict(coerce_numbers_to_str=True)
    return {
        n: TypeAdapter(hint, config=config) for n, hint in hints.items() if _is_plain_type(hint)
    }


def _is_plain_type(hint: Any) -> bool:
    if typing.get_origin(hint) in CONTAINERS:
        return all(map(_is_plain_type, typing.get_args(hint)))
    return hint in (*PLAIN_TYPES, Count, Whole)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return type(value) in (*PLAIN_TYPES, dict)
