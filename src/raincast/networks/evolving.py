"""The network of `pretrained`, which learns how rain evolves along its motion."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from raincast.networks import inflow
from raincast.networks.cpu_inference import is_cpu_inference
from raincast.networks.flow import MOTION_CELL, estimate_motion, rewind
from raincast.networks.pooling import halve, shrink
from raincast.networks.precision import float32
from raincast.networks.warping import (
    blur,
    distance_outside,
    enlarge,
    sample,
    warp,
    warp_channels_last,
)

GRID_MULTIPLE = 32
# The arguments of `estimate_motion`. They follow up to 40 cells a step, and look only nearby.
MOTION: dict[str, Any] = {
    "pyramid": ((32, 1), (16, 2), (8, 2), (4, 2), (2, 1)),
    "second_start": 8,
    "max_speed": 40.0,
    "local": True,
}
MAX_LEAD_MIN = 120.0  # the longest trained lead time; later ones keep its uncertainty
LOWEST_THRESHOLD = 0.125  # mm/h; the lightest rain that the loss scores
LOG_OFFSET = 0.05  # mm/h; the network sees ln(1 + rate / LOG_OFFSET) / 3
# In mm/h: the log-odds of exceedance fall linearly in log rate, with a bend at each. Only a network
# with a `tail_slope` has the last.
BENDS = (1.0, 5.0, 25.0)
FIXED_FEATURES = 7  # advected channels that are not learned: blurs of the latest frame
COVERAGE = 6  # the one of those that is the radar coverage
STATIC_FEATURES = 6  # learned channels that stay in place
# The untrained motion lies these fractions of the way from that of the convective cells to that of
# the rain areas, and at early and late lead times to the regional mean.
AREA_WEIGHT, REGIONAL_WEIGHTS = 0.3, (0.0, 0.4)
# At this lead time, the motion is halfway from the early to the late one.
HALFWAY_MIN = 30
# Untrained, the fine, medium and smooth parts of the latest frame fade at these rates per 20 min.
FADING_RATES = (5, 1.5, 0.5)


class EncodedState(NamedTuple):
    """What the network knows at forecast time. All fields but `images` are on 4 x 4 blocks.

    Attributes:
        early_velocity: The motion for short lead times, right and down in cells per step.
        late_velocity: The motion for long lead times.
        carried: The features that are advected with the rain.
        static: The features that stay in place.
        images: The latest frame in every cell, as fine detail, medium detail and the smooth rest.
        step_min: The time step of each sequence.
        cell_km: The grid spacing of each sequence.
        margin: Number of blocks by which `carried` reaches beyond each edge of the grid.
    """

    early_velocity: Tensor
    late_velocity: Tensor
    carried: Tensor
    static: Tensor
    images: Tensor
    step_min: Tensor
    cell_km: Tensor
    margin: int = 0


class DistributionParameters(NamedTuple):
    """The distribution of rain rates at one lead time, on blocks of 4 x 4 cells.

    A cell's log-odds of reaching 1 mm/h are `level`, plus the advected images times `weights`. From
    there they fall with the log rate by the `slopes`, which change at each of the `BENDS`.
    """

    displacement: Tensor
    level: Tensor
    weights: Tensor
    slopes: Tensor

    def drops(self, rates: Tensor) -> Tensor:
        """Return how far the log-odds of each of `rates` lie below those of 1 mm/h."""
        level = rates.log()
        bends = [math.log(bend) for bend in BENDS[: self.slopes.shape[1] - 1]]
        above = [level.clamp(low, high) - low for low, high in pairwise([*bends, math.inf])]
        spans = torch.stack([level.clamp(max=0), *above], dim=1)
        with float32(rates.device):
            return torch.einsum("rs,bsyx->bryx", spans, self.slopes)


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.second = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, fields: Tensor) -> Tensor:
        inner = functional.silu(self.first(functional.silu(fields)), inplace=True)
        return self.second(inner).add_(fields)


class EvolvingNet(nn.Module):
    """A U-Net on Lagrangian-aligned past frames, and a small head that predicts each lead time.

    Nearly all of it works on blocks of 4 x 4 cells and larger, where capacity is cheap. Nothing is
    pooled over the whole grid. Rates are in mm/h, on a grid whose sides are multiples of 32.

    Args:
        in_channels: Number of input frames.
        width: Number of channels at the finest level of the U-Net.
        carried: Number of learned channels that are advected with the rain.
        context: Let the head see the neighbouring blocks too.
        shortest_step_min: The shortest time step in the training data. The layers are told this one
            in place of a shorter one, to which they would react unpredictably.
        tail_slope: Give the distribution a slope of its own above 25 mm/h.
        smooth_inflow: Extrapolate the advected features smoothly beyond the grid and the radar
            coverage. Otherwise the grid's edge is repeated.
    """

    def __init__(
        self,
        *,
        in_channels: int,
        width: int = 32,
        carried: int = 16,
        context: bool = True,
        shortest_step_min: float = 0,
        tail_slope: bool = False,
        smooth_inflow: bool = False,
    ) -> None:
        super().__init__()
        self.shortest_step_min = shortest_step_min
        self.smooth_inflow = smooth_inflow
        self.slopes = 4 if tail_slope else 3
        widths, hidden = [width, 3 * width // 2, 2 * width, 3 * width], 32
        self.stem = nn.Conv2d(2 * in_channels + 3, width, 4, stride=2, padding=1)
        self.facts = nn.Conv2d(8, width, 1)
        self.encoder = nn.ModuleList(map(_Residual, widths))
        self.down = nn.ModuleList(map(nn.Conv2d, widths, widths[1:], [1] * 3))
        self.up = nn.ModuleList(map(nn.Conv2d, widths[1:], widths, [1] * 3))
        self.decoder = nn.ModuleList(map(_Residual, widths[:-1]))
        self.features = nn.Conv2d(width, carried + STATIC_FEATURES, 1)
        self.steering = nn.Conv2d(widths[2], 8, 1)
        self.mix = nn.Conv2d(FIXED_FEATURES + carried + STATIC_FEATURES + 1, hidden, 1)
        self.lead = nn.Sequential(nn.Linear(4, 48), nn.SiLU(), nn.Linear(48, 4 * hidden))
        self.context = _Residual(hidden) if context else None
        self.hidden = nn.Conv2d(hidden, hidden, 1)
        self.head = nn.Conv2d(hidden, 8, 1)
        self.tail = nn.Conv2d(hidden, 1, 1) if tail_slope else None
        for layer in filter(None, (self.steering, self.head, self.tail)):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def forward(
        self, rate: Tensor, covered: Tensor, step_min: Tensor, cell_km: Tensor
    ) -> EncodedState:
        """Encode `rate` (batch, time, y, x), which is 0 where `covered` is 0."""
        with torch.no_grad(), float32(rate.device):
            area_motion, cell_motion = estimate_motion((rate / 0.3).log1p_(), covered, **MOTION)
            # Halving the lightest echoes shows on which side of the first threshold they lie.
            image = (rate >= LOWEST_THRESHOLD).float().add_(1).mul_(rate).div_(2 * LOG_OFFSET)
            image = image.log1p_().div_(3)
            inputs = _aligned_inputs(image, rate[:, -1:], covered, cell_motion)
            images, fixed = _blurs(image[:, -1:], rate[:, -1:], covered[:, -1:])
            regional = _regional(cell_motion, fixed[:, :1])
            # In km per 5 min, so that the same wind looks the same at every scale.
            to_km_per_5_min = (cell_km * 5 / step_min)[:, None, None, None]
            winds = (
                torch.cat(
                    [cell_motion / 4, area_motion - cell_motion, regional - cell_motion], dim=1
                )
                * to_km_per_5_min
            )
            scale = torch.stack([self._step_feature(step_min), cell_km.log()], dim=1)[
                ..., None, None
            ]
            conditions = torch.cat([winds.clamp(-3, 3), scale.expand_as(winds[:, :2])], dim=1)
        features, steering = self._unet(inputs, conditions)
        early, late = (
            cell_motion
            + (AREA_WEIGHT + steer[:, :1]) * (area_motion - cell_motion)
            + (weight + steer[:, 1:2]) * (regional - cell_motion)
            + steer[:, 2:] / to_km_per_5_min
            for steer, weight in zip(steering.split(4, dim=1), REGIONAL_WEIGHTS, strict=True)
        )
        static = _channels_last(features[:, :STATIC_FEATURES])  # a view would keep all features
        carried = torch.cat([fixed, features[:, STATIC_FEATURES:]], dim=1)
        if self.smooth_inflow:
            carried = _extended(carried)
        margin = inflow.MARGIN if self.smooth_inflow else 0
        carried = _channels_last(carried)
        return EncodedState(early, late, carried, static, images, step_min, cell_km, margin)

    def _step_feature(self, step_min: Tensor) -> Tensor:
        return (step_min.clamp(min=self.shortest_step_min) / 5).log()

    def _unet(self, inputs: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        inputs, conditions = _channels_last(inputs), _channels_last(conditions)
        levels = [self.encoder[0](self.stem(inputs) + self.facts(conditions))]
        for down, block in zip(self.down, list(self.encoder)[1:], strict=True):
            levels.append(block(down(functional.avg_pool2d(levels[-1], 2))))
        for index in (2, 1, 0):
            coarser = enlarge(self.up[index](levels[index + 1]), 2)
            levels[index] = self.decoder[index](levels[index] + coarser)
        steering = enlarge(0.3 * self.steering(levels[2]).float(), 4)
        return self.features(levels[0]).float(), steering

    def predict_lead(self, state: EncodedState, lead_min: Tensor) -> DistributionParameters:
        """Predict the distribution after `lead_min` (batch,) minutes."""
        displacement = self._displacement(state, lead_min)
        blocks = displacement / MOTION_CELL
        carried = warp_channels_last(state.carried, blocks - state.margin)
        if self.smooth_inflow:
            carried, remoteness = carried[:, :-1], carried[:, -1:]
        else:
            remoteness = distance_outside(blocks.detach()) / 8
        trained_min = lead_min.clamp(max=MAX_LEAD_MIN)
        conditions = [
            trained_min / 40 - 1,
            (trained_min / 25).log(),
            self._step_feature(state.step_min),
            state.cell_km.log(),
        ]
        gain, shift, gain_2, shift_2 = self.lead(torch.stack(conditions, 1))[..., None, None].chunk(
            4, 1
        )
        # Joined with the channels last, which saves the convolution a slow reordering.
        parts = (carried, state.static, remoteness)
        inputs = torch.cat([part.permute(0, 2, 3, 1) for part in parts], dim=3)
        hidden = _modulated(self.mix(inputs.permute(0, 3, 1, 2)), gain, shift)
        mixed = self.hidden(hidden)
        if self.context is not None:
            mixed += enlarge(self.context(functional.avg_pool2d(hidden, 2)), 2)
        mixed = _modulated(mixed, gain_2, shift_2)
        raw = self.head(mixed).float().contiguous()
        # What is added to the outputs makes an untrained network an advection that blurs.
        age = (trained_min / 20)[:, None, None, None]
        # The slopes stay above 0.4, and flatten with age, so that the distribution widens.
        slopes = 0.4 + functional.softplus(raw[:, :3] + raw[:, 3:4] + 1.2) * (1 + age) ** -0.5 * 1.5
        if self.tail is not None:
            steepening = functional.softplus(self.tail(mixed).float())
            slopes = torch.cat([slopes, slopes[:, 2:] * (0.5 + steepening)], dim=1)
        fading = torch.cat([(-rate * age).exp() for rate in FADING_RATES], dim=1)
        weights = fading * (1 + raw[:, 4:7])
        if self.smooth_inflow:  # the images hold nothing beyond the coverage
            weights = weights * carried[:, COVERAGE : COVERAGE + 1]
        level = carried[:, 2:3] * (1 - weights[:, 2:]) + raw[:, 7:] + math.log(LOG_OFFSET) / 3
        steepness = 3 * slopes[:, :2].mean(dim=1, keepdim=True)
        return DistributionParameters(displacement, steepness * level, steepness * weights, slopes)

    def _displacement(self, state: EncodedState, lead_min: Tensor) -> Tensor:
        """Return how far the rain that arrives at each block has come, in cells."""
        lateness = (lead_min / (lead_min + HALFWAY_MIN))[:, None, None, None]
        velocity = state.early_velocity + lateness * (state.late_velocity - state.early_velocity)
        steps = (lead_min / state.step_min)[:, None, None, None]
        moved = steps * velocity
        for fraction in (0.5, 0.75):  # two rounds of looking the motion up along the way
            moved = steps * warp(
                velocity, fraction * moved.detach() / MOTION_CELL, outside="border"
            )
        return moved


def log_odds_at_1mm(
    state: EncodedState, parameters: DistributionParameters, *, stride: int = 1
) -> Tensor:
    """Return the log-odds of reaching 1 mm/h, in every `stride`-th row and column."""
    parts = torch.cat([parameters.displacement, parameters.level, parameters.weights], dim=1)
    parts = enlarge(parts.contiguous(), MOTION_CELL // stride)
    rows, columns = state.images.shape[-2], state.images.shape[-1]
    x = torch.arange(0, columns, stride, device=parts.device) - parts[:, 0]
    y = torch.arange(0, rows, stride, device=parts.device)[:, None] - parts[:, 1]
    moved = sample(state.images, x, y, outside="border")
    log_odds = parts[:, 2:3]
    for image, weight in zip(moved.split(1, dim=1), parts[:, 3:].split(1, dim=1), strict=True):
        log_odds = torch.addcmul(log_odds, image, weight)
    return log_odds


def _modulated(features: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
    """Scale, shift and activate `features`, which may be overwritten."""
    out = features if is_cpu_inference(features, gain, shift) else None
    return functional.silu(torch.addcmul(shift, features, 1 + gain, out=out), inplace=True)


def _channels_last(fields: Tensor) -> Tensor:
    return fields.contiguous(memory_format=torch.channels_last)


def _aligned_inputs(image: Tensor, newest: Tensor, covered: Tensor, velocity: Tensor) -> Tensor:
    """Stack the U-Net's inputs on 2 x 2 blocks: the latest frame, and its recent changes."""
    half, coverage = halve(image), halve(covered)
    aligned = rewind(torch.stack([half, coverage], dim=2), enlarge(velocity, 2) / 2)
    past, past_coverage, now = aligned[:, :-1, 0], aligned[:, :-1, 1], half[:, -1:]
    roughness = (halve(image[:, -1:].square()) - now.square()).relu().sqrt()
    # The factors bring each input to a range of about 1.
    inputs = [
        2 * (past - now * past_coverage),
        1 - past_coverage,
        now,
        halve(newest).sqrt() / 3,
        4 * roughness,
        half.mean(dim=1, keepdim=True) - now,
        1 - coverage[:, -1:],
    ]
    return torch.cat(inputs, dim=1)


def _blurs(image: Tensor, rate: Tensor, covered: Tensor) -> tuple[Tensor, Tensor]:
    """Split the latest image into two bands of detail and the rest, and blur it over 4 to 40 cells.

    Blurs reach into cells with no coverage, so that rain which enters the coverage goes on.
    """

    def spread(fields: Tensor, factor: int, sigma: float) -> Tensor:
        smooth = blur(shrink(fields, factor), sigma)
        return smooth[:, 1:] / (smooth[:, :1] + 1e-3)

    cells = torch.cat([covered, image], dim=1)
    blocks = torch.cat([shrink(fields, MOTION_CELL) for fields in (cells, rate)], dim=1)
    sizes = ((1, 0.8), (1, 1.6), (2, 1.6), (4, 2.4))
    near, middle, wide, widest = (enlarge(spread(blocks, f, sigma), f) for f, sigma in sizes)
    fine, medium = spread(cells, 1, 1.1), enlarge(spread(cells, 2, 1.3), 2)
    images = torch.cat([(image - fine) * covered, (fine - medium) * covered, medium], dim=1)
    means = [torch.log1p(blurred[:, 1:] / 0.3) / 2 for blurred in (near, wide)]
    logs = [near[:, :1], wide[:, :1], middle[:, :1], widest[:, :1]]
    return images, torch.cat([*logs, *means, blocks[:, :1]], dim=1)


def _extended(carried: Tensor) -> Tensor:
    """Extend the advected features beyond the coverage, and add the remoteness as the last."""
    with float32(carried.device):
        coverage = carried[:, COVERAGE : COVERAGE + 1].detach()
        extended, remoteness = inflow.extend_beyond_coverage(carried, coverage)
        # This is 1 up to the edge, and fades over the few cells that the blurred images reach.
        fading = (2 * blur(functional.pad(coverage, [inflow.MARGIN] * 4), 0.8)).clamp(max=1)
    before, after = extended[:, :COVERAGE], extended[:, COVERAGE + 1 :]
    return torch.cat([before, fading, after, remoteness / 2], dim=1)


def _regional(velocity: Tensor, rain: Tensor) -> Tensor:
    """Average the motion of the rain within about 50 cells."""
    weight = rain + 1e-3
    sums = blur(functional.avg_pool2d(torch.cat([weight, weight * velocity], dim=1), 4), 3.0)
    return enlarge(sums[:, 1:] / sums[:, :1], 4)


def exceedance_log_odds(
    state: EncodedState, parameters: DistributionParameters, rates: Tensor, *, stride: int = 1
) -> Tensor:
    """Return the log-odds of reaching each of `rates`, in every `stride`-th row and column."""
    drops = enlarge(parameters.drops(rates), MOTION_CELL // stride)
    return log_odds_at_1mm(state, parameters, stride=stride) - drops
