"""What the fast paths of a forecast on a CPU share."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def is_cpu_inference(*tensors: Tensor) -> bool:
    """Return whether `tensors` are on a CPU, and no gradient, export or compiler follows them.

    Only then is it cheaper to look at values and skip work, and safe to work in place.
    """
    is_recorded = torch.jit.is_tracing() or torch.compiler.is_compiling()
    return not is_recorded and all(x.device.type == "cpu" and not x.requires_grad for x in tensors)


def empty(*shape: int) -> Tensor:
    """Return an uninitialised float32 tensor of `shape` on the CPU.

    On Linux, NumPy asks for huge memory pages and torch does not. With small pages, the first
    write to a large tensor takes longer than most arithmetic on it.
    """
    return torch.from_numpy(np.empty(shape, np.float32))


def large_empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return an `empty` tensor of `shape`, on the device of `like`."""
    return (
        empty(*shape) if like.device.type == "cpu" else like.new_empty(shape, dtype=torch.float32)
    )


def large_stack(leads: list[Tensor]) -> Tensor:
    """Stack `leads` along a new second axis, into a `large_empty` tensor where that is possible."""
    shape = (leads[0].shape[0], len(leads), *leads[0].shape[1:])
    out = large_empty(shape, leads[0]) if is_cpu_inference(*leads) else None
    return torch.stack(leads, dim=1, out=out)
