"""Call a model's methods with the arguments that they name, and with seeded random numbers."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from raincast.nowcasting.info import Resolution

RESOLUTION_NAMES = ("scale", "resolution")


def call_method(
    method: Callable[..., Any],
    arguments: tuple[Any, ...],
    scale: Resolution | None,
    thresholds: Sequence[float] | None = None,
) -> Any:
    """Call a model's `forward`, `forecast` or `sample` with as many `arguments` as it takes.

    The method gets the resolution if it names it. Any other optional argument keeps its default.
    """
    parameters = inspect.signature(method).parameters
    options = {} if thresholds is None else {"thresholds": thresholds}
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters.values()):
        return method(*arguments, scale, **options)
    named = {name: scale for name in RESOLUTION_NAMES if name in parameters}
    positional = [
        name
        for name, parameter in parameters.items()
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD and name not in (*named, "thresholds")
    ]
    return method(*arguments[: len(positional)], **named, **options)


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Put `model` into evaluation mode, and give each of its modules its mode back afterwards."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's random numbers, and give the caller's back afterwards."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield
