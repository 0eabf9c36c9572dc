"""Handle cells with no data (NaN) by operations that every ONNX runtime has."""

import torch
from torch import Tensor

from raincast.networks.cpu_inference import is_cpu_inference
from raincast.networks.warping import pad_end


def has_data(fields: Tensor) -> Tensor:
    """Return where `fields` are not NaN."""
    return fields == fields


def zero_filled(fields: Tensor) -> Tensor:
    """Return `fields` with 0 for no data."""
    return fields.where(has_data(fields), 0)


def rate_and_coverage(frames: Tensor, multiple: int) -> tuple[Tensor, Tensor]:
    """Return `frames` with 0 for no data, and 1 where they have data, padded to a `multiple`."""
    if not is_cpu_inference(frames):
        return pad_end(zero_filled(frames), multiple), pad_end(has_data(frames).float(), multiple)
    rate = pad_end(frames, multiple, value=torch.nan)
    covered = torch.eq(rate, rate, out=torch.empty_like(rate, dtype=torch.float32))
    return rate.nan_to_num_(0, torch.inf, -torch.inf), covered


def mask_like(fields: Tensor, reference: Tensor, out: Tensor | None = None) -> Tensor:
    """Return `fields` with NaN wherever `reference`, which is broadcast, has no data.

    The result is written into `out` if that is given, which may be `fields` itself.
    """
    return torch.add(fields, 0 * reference, out=out)
