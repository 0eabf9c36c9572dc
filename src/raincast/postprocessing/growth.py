"""The growth bound, which keeps a forecast from holding far more rain than was observed."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks.cpu_inference import is_cpu_inference
from raincast.networks.masks import has_data, zero_filled
from raincast.networks.warping import enlarge, pad_end
from raincast.nowcasting.outages import FASTEST_KM_PER_MIN

# Rain is summed over blocks, and compared over square windows of blocks: 288 km on a side.
BLOCK_KM, WINDOW_BLOCKS = 32.0, 9


class GrowthBound:
    """Scales a forecast down wherever it holds too much rain. It does not limit single cells.

    The window around each place may hold `max_growth` times the rain of the wettest window of
    `latest` from which rain can have arrived. Rain further away has no influence.

    Args:
        latest: The latest observation, as (batch, 1, y, x), with NaN for no data.
        max_growth: The largest allowed ratio.
        cell_km: The grid spacing.
        inflow: Also allow for rain that enters across the edge of the grid or of the radar
            coverage, at the rate that is observed on that edge.
    """

    def __init__(
        self, latest: Tensor, max_growth: float, cell_km: float, *, inflow: bool = False
    ) -> None:
        self.max_growth = max_growth
        self.block = max(round(BLOCK_KM / cell_km), 1)
        self.observed = _window_means(latest, self.block)
        self.inflow_per_min = torch.zeros_like(self.observed)
        if inflow:
            cells_per_min = FASTEST_KM_PER_MIN / cell_km
            self.inflow_per_min = cells_per_min * _window_means(_on_edge(latest), self.block)

    def __call__(self, rate: Tensor, leads_min: Sequence[float]) -> Tensor:
        """Bound `rate` (batch, fields, y, x), which may be changed in place.

        `leads_min` is the lead time of each of the fields, or the one that they share.
        """
        block = self.block
        forecast = _window_means(rate, block)
        allowed = torch.cat([self._allowed(lead_min) for lead_min in leads_min], dim=1)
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

    def _allowed(self, lead_min: float) -> Tensor:
        reach = math.ceil(FASTEST_KM_PER_MIN * lead_min / BLOCK_KM)
        available = self.max_growth * self.observed + lead_min * self.inflow_per_min
        return functional.max_pool2d(available, 2 * reach + 1, 1, reach)


def _on_edge(latest: Tensor) -> Tensor:
    """Keep the rain of the cells that border on no data, or on the outside of the grid."""
    padded = functional.pad(latest, (1, 1, 1, 1), value=torch.nan)
    above, below = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
    left, right = padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]
    return zero_filled(latest).where(~has_data(above + below + left + right), 0)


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
