"""Keep coordinates, probabilities and losses in float32, whatever the training's precision."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def float32(device: torch.device) -> Iterator[None]:
    """Turn autocasting off inside the block, and on a GPU the TF32 of matrix products too."""
    is_rounded = device.type == "cuda" and not torch.compiler.is_compiling()
    is_rounded = is_rounded and torch.backends.cuda.matmul.allow_tf32
    if is_rounded:
        torch.backends.cuda.matmul.allow_tf32 = False
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        if is_rounded:
            torch.backends.cuda.matmul.allow_tf32 = True
