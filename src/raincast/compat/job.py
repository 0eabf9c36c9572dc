"""Run one job of a command."""

from importlib import import_module

from raincast.runs.settings import Given


def run_job(command: str, settings: Given) -> float | None:
    """Run `command`, and return its score if it has one."""
    return import_module(f"raincast.commands.{command}").run(settings)
