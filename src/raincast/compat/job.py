"""Take plain dicts of settings wherever earlier releases did."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from importlib import import_module
from types import ModuleType
from typing import Any

from raincast.runs import settings as typed

Given = typed.Settings | Mapping[str, Any]
TOOK_DICTS = (
    *("run", "make_trainer", "make_data", "chosen_model"),
    *("open_run", "wandb_run", "recorded"),
)


def run_job(command: str, settings: Given) -> float | None:
    """Run `command`, and return its score if it has one."""
    return import_module(f"raincast.commands.{command}").run(settings)


def restore_dicts(module: ModuleType) -> None:
    """Let those functions of `module` that once took a dict of settings still take one."""
    for name in TOOK_DICTS:
        function = vars(module).get(name)
        if function is not None and function.__module__ == module.__name__:
            vars(module)[name] = _taking_dicts(function)


def _taking_dicts(function: Callable[..., Any]) -> Callable[..., Any]:
    kind = inspect.signature(function).parameters["settings"].annotation

    @wraps(function)
    def checked(settings: Given, *arguments: Any, **options: Any) -> Any:
        return function(kind.of(settings), *arguments, **options)

    return checked
