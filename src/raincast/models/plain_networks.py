"""What `Learned` asks of a plain network: how it is built, tried and called."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from raincast.errors import ConfigError
from raincast.models.calling import evaluating


def names(network: nn.Module, argument: str) -> bool:
    """Say whether the `forward` of `network` has this `argument`."""
    return argument in inspect.signature(network.forward).parameters


def require_shape(
    network: nn.Module, channels: tuple[int, int, int | None], shape: tuple[int, int], remedy: str
) -> None:
    """Try a network once, so that a wrong shape gets a clear error.

    Args:
        network: The network.
        channels: The numbers of its inputs, of its outputs, and of its `layers` if it takes those.
        shape: The rows and columns to try.
        remedy: What the error advises.
    """
    inputs, outputs, layers = channels
    like = next(network.parameters(), torch.empty(0))
    extras: dict[str, Tensor] = {}
    if layers is not None:
        extras["layers"] = like.new_zeros(1, layers, *shape)
    found: Any
    try:
        with torch.no_grad(), evaluating(network):
            found = tuple(network(like.new_zeros(1, inputs, *shape), **extras).shape)
    except Exception as error:  # a user's code may raise anything at a size that it cannot take
        found = f"an error ({str(error).partition(chr(10))[0] or type(error).__name__})"
    if found != (1, outputs, *shape):
        raise ConfigError(
            f"{type(network).__name__} must turn {(1, inputs, *shape)} into {(1, outputs, *shape)} "
            f"for this model and loss, but gives {found}. {remedy}"
        )
