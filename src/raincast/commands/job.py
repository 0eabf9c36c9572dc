"""Run one job of a command."""

from importlib import import_module

from raincast.runs.launchers import is_rank_zero as is_rank_zero
from raincast.runs.settings import Given

Settings = Given


def run_job(command: str, settings: Settings) -> float | None:
    """Run `command`, and return its score if it has one."""
    return import_module(f"raincast.commands.{command}").run(settings)
