"""Predicts where a feature goes, as a weighted sum of the velocities around it.

The weights come from lengths and unsigned angles alone, so rotating or mirroring the map rotates or
mirrors the answer.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from raincast.motion.surroundings import DESCRIPTORS, KINDS, STEPS
from raincast.networks.precision import float32

# In minutes. Weights are predicted for these leads, and interpolated between them.
KNOTS_MIN = (5.0, 20.0, 50.0, 120.0)
HEADS = 4


class TrackAttention(nn.Module):
    """A transformer over the velocities around a feature.

    Args:
        width: Number of features of each token.
        depth: Number of layers. With 0, it is a linear blend whose weights depend on the lead time
            alone.
        dropout: The dropout rate of the layers.
    """

    def __init__(self, *, width: int = 32, depth: int = 2, dropout: float = 0.1) -> None:
        super().__init__()
        self.blend = nn.Parameter(torch.zeros(KINDS, len(KNOTS_MIN)))
        self.usual = nn.Parameter(torch.zeros(len(KNOTS_MIN), 2))
        self.kinds = nn.Parameter(0.3 * torch.randn(KINDS, width))
        self.embedding = nn.Sequential(
            nn.Linear(DESCRIPTORS + 7, width), nn.SiLU(), nn.Linear(width, width)
        )
        self.encoder = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, HEADS, 2 * width, dropout, batch_first=True, norm_first=True
            )
            for _ in range(depth)
        )
        self.weights = nn.Linear(width, len(KNOTS_MIN))
        self.whole = nn.Linear(width, 2 * len(KNOTS_MIN))
        for parameter in (*self.weights.parameters(), *self.whole.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self, velocities: Tensor, descriptors: Tensor, step_min: Tensor, lead_min: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Predict the displacement (tracks, leads, 2) and the radius (tracks, leads), in km.

        `velocities` and `descriptors` are what `Surroundings.of` gives; `lead_min` is (tracks,
        leads).
        """
        present = descriptors[..., :1] > 0
        mean_velocity = velocities[:, : KINDS - 1].mean(dim=1, keepdim=True)
        departures = (velocities - mean_velocity) * present
        kind = torch.arange(velocities.shape[1], device=descriptors.device).clamp(max=KINDS - 1)
        weights, whole = self.blend[kind], self.usual.expand(len(descriptors), -1, -1)
        tokens = (
            self.embedding(_invariants(departures, mean_velocity, descriptors, step_min))
            + self.kinds[kind]
        )
        for layer in self.encoder:
            tokens = layer(tokens)
        # A blend still needs to see its inputs, to tell its own radius.
        summary = self.whole(tokens.mean(dim=1)).float().view(whole.shape)
        excess = whole[..., :1]
        if self.encoder:
            weights = weights + self.weights(tokens).float()
            excess = excess + summary[..., :1]
        gain = 1 + 0.1 * excess
        with float32(descriptors.device):
            velocity = gain * mean_velocity + 0.1 * weights.transpose(-2, -1) @ departures
            knot_weights, steps = _knot_weights(lead_min), lead_min / 5
            log_radius = (knot_weights @ (whole + summary)[..., 1:])[..., 0]
            return steps[..., None] * (knot_weights @ velocity), steps * log_radius.exp()


def _invariants(
    departures: Tensor, mean_velocity: Tensor, descriptors: Tensor, step_min: Tensor
) -> Tensor:
    """Describe each velocity by values that do not change when the map is rotated."""

    def cosine_length(direction: Tensor) -> Tensor:
        return (departures * direction).sum(dim=-1) / (direction.norm(dim=-1) + 0.1)

    recent = departures[:, :STEPS].mean(dim=1, keepdim=True)
    wide = departures[:, KINDS - 2 : KINDS - 1]
    sizes = [(departures - other).norm(dim=-1) for other in (0, recent, wide)]
    lengths = [
        *((size + 0.05).log() for size in sizes),
        *map(torch.asinh, map(cosine_length, (mean_velocity, wide))),
    ]
    scales = [(mean_velocity.norm(dim=-1) + 0.3).log(), (step_min[:, None] / 5).log()]
    return torch.cat(
        [descriptors, torch.stack(torch.broadcast_tensors(*lengths, *scales), dim=-1)], -1
    )


def _knot_weights(lead_min: Tensor) -> Tensor:
    """Return the weight of each knot in each lead time, as (..., knots)."""
    passed = [
        ((lead_min - before) / (after - before)).clamp(0, 1)
        for before, after in pairwise(KNOTS_MIN)
    ]
    return -functional.pad(functional.pad(torch.stack(passed, -1), (1, 0), value=1), (0, 1)).diff()
