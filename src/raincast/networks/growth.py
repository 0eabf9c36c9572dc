"""The growth bound, which keeps a forecast from holding far more rain than was observed."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.cpu_inference import is_cpu_inference
from raincast.networks.masks import zero_filled
from raincast.networks.warping import enlarge, pad_end
from raincast.nowcasting.outages import FASTEST_KM_PER_MIN

# Rain is summed over blocks, and compared over square windows of blocks: 288 km on a side.
BLOCK_KM, WINDOW_BLOCKS = 32.0, 9


def bound_growth(
    rate: Tensor, latest: Tensor, max_growth: float, leads_min: Sequence[float], cell_km: float
) -> Tensor:
    """Scale a forecast down wherever it has grown too much. `rate` may be changed in place.

    The window around each place may hold `max_growth` times the rain of the wettest window of
    `latest` from which rain can have arrived. Rain further away has no influence.

    Args:
        rate: The forecast in mm/h, as (batch, fields, y, x), with NaN for no data.
        latest: The latest observation, as (batch, 1, y, x).
        max_growth: The largest allowed ratio.
        leads_min: The lead time of each of the fields, or the one that they share.
        cell_km: The grid spacing.
    """
    block = max(round(BLOCK_KM / cell_km), 1)
    forecast, observed = (_window_means(fields, block) for fields in (rate, latest))
    reaches = [math.ceil(FASTEST_KM_PER_MIN * lead / BLOCK_KM) for lead in leads_min]
    sources = [functional.max_pool2d(observed, 2 * reach + 1, 1, reach) for reach in reaches]
    allowed = max_growth * torch.cat(sources, dim=1)
    factor = torch.where(forecast > allowed, allowed / forecast.clamp(min=1e-30), 1)
    if not is_cpu_inference(rate, factor):
        return _scaled(rate, factor, block)
    # The bound acts in few places, so only the box around them is worked on.
    for item, field in (factor < 1).any(dim=(2, 3)).nonzero().tolist():
        places = (factor[item, field] < 1).nonzero()
        top, left = (places.amin(dim=0) - 1).clamp(min=0).tolist()
        bottom, right = (places.amax(dim=0) + 2).tolist()
        blocks = slice(top, bottom), slice(left, right)
        cells = slice(top * block, bottom * block), slice(left * block, right * block)
        box = rate[None, None, item, field, *cells]
        box[:] = _scaled(box, factor[None, None, item, field, *blocks], block)
    return rate


def _scaled(rate: Tensor, factor: Tensor, block: int) -> Tensor:
    return rate * enlarge(factor, block)[..., : rate.shape[2], : rate.shape[3]]


def _window_means(fields: Tensor, block: int) -> Tensor:
    if torch.jit.is_tracing():  # ONNX must not depend on the grid's size, as a loop would
        blocks = functional.avg_pool2d(pad_end(zero_filled(fields), block), block)
    else:  # this copies nothing, and is several times as fast
        for axis in (2, 3):
            fields = torch.stack([strip.nansum(axis) for strip in fields.split(block, axis)], axis)
        blocks = fields / block**2
    padded = functional.pad(blocks, [WINDOW_BLOCKS // 2] * 4)
    return functional.avg_pool2d(padded, WINDOW_BLOCKS, stride=1)


def bound_feedback(rate: Tensor, latest: Tensor, max_growth: float) -> Tensor:
    """Limit the peak and the total of each field of `rate` to `max_growth` times those of `latest`.

    This keeps an autoregressive rollout from running away. It looks at the whole grid.
    """
    # Peaks first, so that one cell that runs away does not take the rain from all others.
    rate = rate.minimum(max_growth * latest.amax(dim=(-2, -1), keepdim=True))
    total, start = (fields.sum(dim=(-2, -1), keepdim=True) for fields in (rate, latest))
    return rate * torch.where(total > max_growth * start, max_growth * start / total, 1)
