"""One encoding of the input frames, from which each lead time is predicted on the user's grid."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from raincast.networks import evolving
from raincast.networks.evolving import DistributionParameters, EncodedState, EvolvingNet
from raincast.networks.flow import MOTION_CELL
from raincast.networks.masks import has_data, zero_filled
from raincast.networks.warping import blur, enlarge
from raincast.nowcasting.info import Resolution

# The network was trained on square cells of 1 km and more. Sides may differ by this factor.
FINEST_KM, SQUARE_TOLERANCE = 1.0, 1.2
SMOOTHED_BLOCKS = 4  # the motion of the noise is smoothed on squares of so many blocks a side


class EncodedFrames:
    """The network's state for `past`, which is first averaged to square cells of at least 1 km.

    Args:
        network: The network that predicts each lead time.
        encode: Turns frames, their time steps and their grid spacings into its state.
        past: What the model was given, as (batch, channels, y, x).
        scale: The resolution of `past`.
    """

    def __init__(
        self,
        network: EvolvingNet,
        encode: Callable[[Tensor, Tensor, Tensor], EncodedState],
        past: Tensor,
        scale: Resolution,
    ) -> None:
        self.network = network
        self.past = past
        self.squares, self.cell_km = _on_squares(past, scale)
        self.ones = torch.ones_like(past[:, 0, 0, 0])
        self.state = encode(self.squares, self.ones * scale.step_min, self.ones * self.cell_km)

    def predict(self, lead_min: float) -> DistributionParameters:
        """Return the distribution after `lead_min`, on the network's blocks."""
        return self.network.predict_lead(self.state, self.ones * lead_min)

    def on_grid(self, fields: Tensor) -> Tensor:
        """Bring `fields` (batch, channels, y, x) from the network's padded cells to the user's."""
        fields = fields[..., : self.squares.shape[2], : self.squares.shape[3]]
        if self.squares is self.past:
            return fields
        return functional.interpolate(fields, self.past.shape[2:], mode="bilinear")

    def cell_fields(self, parameters: DistributionParameters, smoothing_km: float) -> list[Tensor]:
        """Return the fields of a `LeadDistribution` for the first sequence, each as (y, x).

        The displacement is averaged over a Gaussian of `smoothing_km`, if that is not 0.
        """
        ratios = [self.past.shape[axis] / self.squares.shape[axis] for axis in (3, 2)]
        displacement = parameters.displacement * self.past.new_tensor(ratios)[:, None, None]
        if smoothing_km:
            displacement = _smoothed(displacement, smoothing_km / (MOTION_CELL * self.cell_km))
        parts = [
            enlarge(displacement, MOTION_CELL),
            evolving.log_odds_at_1mm(self.state, parameters),
            enlarge(parameters.slopes.contiguous(), MOTION_CELL),
        ]
        return [field for part in parts for field in self.on_grid(part)[0]]


def _smoothed(fields: Tensor, sigma: float) -> Tensor:
    coarse = functional.avg_pool2d(fields, SMOOTHED_BLOCKS)
    sums = blur(torch.cat([torch.ones_like(coarse[:, :1]), coarse], dim=1), sigma / SMOOTHED_BLOCKS)
    return enlarge(sums[:, 1:] / sums[:, :1], SMOOTHED_BLOCKS)


def _on_squares(past: Tensor, scale: Resolution) -> tuple[Tensor, float]:
    """Average the frames to square cells of at least 1 km, and return them with the side in km."""
    side = max(FINEST_KM, scale.height_km, scale.width_km)
    if side < SQUARE_TOLERANCE * min(scale.height_km, scale.width_km):
        return past, math.sqrt(scale.height_km * scale.width_km)
    size = [max(round(n * km / side), 1) for n, km in zip(past.shape[2:], scale[1:], strict=True)]
    total, coverage = (
        functional.interpolate(fields, size, mode="bilinear", antialias=True)
        for fields in (zero_filled(past), has_data(past).to(past.dtype))
    )
    return (total / coverage).where(coverage > 0.5, torch.nan), side
