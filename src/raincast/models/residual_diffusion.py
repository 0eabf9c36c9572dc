"""Ensemble members from any deterministic model, by flow matching of its error."""

import math
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pkgutil import resolve_name
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from raincast.config.building import Spec, build
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError, require_count
from raincast.models.base import Forecast, Nowcaster
from raincast.models.calling import call_method, seeded
from raincast.models.trainable import Trainable
from raincast.networks.masks import zero_filled
from raincast.networks.warping import crop_like, mirror_pad
from raincast.nowcasting.info import Resolution
from raincast.radar.units import MAX_RATE

LOG_OFFSET = 0.5  # mm/h; the residual is that of ln(rate + this)
MIN_MEMBER_RATE = 0.1  # mm/h; lighter rain becomes 0
# The noise is the sum of white noise and of smooth noise on blocks of these sides. With white noise
# alone, a few steps would give all members the same large features.
NOISE_BLOCKS = (1, 4, 16)
NOISE_LIFETIME_MIN = 40
NOISE_SIZE = 0.5
CELLS_AT_ONCE = 2**20


class ResidualDiffusion(Trainable):
    """Adds sampled errors to the forecast of a frozen `base`, as DiffCast does (Yu et al., 2024).

    A network learns to recover the error of the log rain rate from a mixture of it with noise (flow
    matching; Lipman et al., 2023). Each member is then denoised in a few steps, one lead time at a
    time. Its noise is correlated from one lead time to the next. The deterministic forecast is the
    base's own.

    Args:
        base: A model's name, a checkpoint or a run's folder. A trained one is copied into this
            model's checkpoint.
        network: The `_target_` and arguments of a `Denoiser`.
        leads: Number of lead times to train on; by default `steps`.
        sampling_steps: Number of denoising steps.
        pad_to: The network needs sides that are multiples of this.
        trust: Let the base's checkpoint build classes from outside raincast.
        steps: The default of `leads`.
    """

    max_growth = 2.0

    def __init__(
        self,
        *,
        base: str | Spec,
        network: Spec,
        leads: int | None = None,
        sampling_steps: int = 5,
        pad_to: int = 16,
        trust: bool = False,
        steps: int = 12,
    ) -> None:
        super().__init__()
        self.train_steps = leads or steps
        require_count("model.leads", self.train_steps)
        require_count("model.sampling_steps", sampling_steps)
        self.base, stored = _base_of(base, trust)
        self.checkpoint_header.arguments |= {"base": stored, "trust": False}
        if not self.base.gives_rate or self.base.info.layers:
            raise ConfigError("model.base must give rain rates, with no auxiliary predictors.")
        self.base.requires_grad_(False)
        self.history = self.base.history
        self.sampling_steps = sampling_steps
        self.pad_to = pad_to
        self.network = build(network, in_channels=3, conditions=2)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.base.eval()
        return self

    def fit_to(self, data: RadarDataModule) -> None:
        self.base.info.require_resolution(data.first.step_s / 60, data.first.store.grid.cell_km)
        super().fit_to(data)

    def forecast(
        self, past: Tensor, steps: int, probabilities: bool, scale: Resolution | None = None
    ) -> Forecast:
        with torch.no_grad():
            return Forecast(call_method(self.base.forward, (past, steps, False), scale).rate)

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        scale = Resolution(self.step_min or 5, self.cell_km or 1, self.cell_km or 1)
        guess = _level(self.forecast(past, future.shape[1], False, scale).rate)
        # Validation draws the same noise each time, so that its losses compare.
        with nullcontext() if self.training else seeded(0, past.device):
            leads = torch.randint(future.shape[1], (len(past), 4), device=past.device)
            items = torch.arange(len(past), device=past.device)[:, None].expand_as(leads).flatten()
            leads = leads.flatten()
            guess, observed = guess[items, leads, None], future[items, leads, None]
            progress = torch.rand_like(guess[:, :, :1, :1])
            noise = _noise_like(guess)
        residual = (_level(observed) - guess) * observed.isfinite()
        noisy = torch.lerp(noise, residual, progress)
        estimate = self._denoised(noisy, guess, past[items, -1:], progress, leads + 1)
        errors = (estimate - residual).square() * observed.isfinite()
        # The error of the velocity, but bounded where the noise is nearly gone.
        return (errors / (1 - progress).clamp(min=0.3).square()).mean()

    def sample(self, past: Tensor, steps: int, members: int, scale: Resolution) -> Iterator[Tensor]:
        guesses = _level(self.forecast(past, steps, False, scale).rate)
        latest = past[:, -1:].repeat_interleave(members, dim=0)
        noise = _noise_like(latest)
        memory = math.exp(-scale.step_min / NOISE_LIFETIME_MIN)
        group = max(CELLS_AT_ONCE // latest[0].numel(), 1)
        for lead in range(steps):
            noise = memory * noise + math.sqrt(1 - memory**2) * _noise_like(latest)
            guess = guesses[:, lead, None].repeat_interleave(members, dim=0)
            parts = zip(noise.split(group), guess.split(group), latest.split(group), strict=True)
            level = guess + torch.cat([self._residual(*part, lead + 1) for part in parts])
            rate = (LOG_OFFSET * level.expm1()).clamp(max=MAX_RATE)
            yield functional.threshold(rate, MIN_MEMBER_RATE, 0).reshape(
                len(past), members, *past.shape[2:]
            )

    def _residual(self, noisy: Tensor, guess: Tensor, latest: Tensor, lead: int) -> Tensor:
        """Follow the flow from noise to a residual, by Euler's method."""
        ones = torch.ones_like(noisy[:, :, :1, :1])
        for step in range(self.sampling_steps):
            progress = ones * step / self.sampling_steps
            estimate = self._denoised(noisy, guess, latest, progress, ones.flatten() * lead)
            noisy = torch.lerp(noisy, estimate, 1 / (self.sampling_steps - step))
        return noisy

    def _denoised(
        self, noisy: Tensor, guess: Tensor, latest: Tensor, progress: Tensor, leads: Tensor
    ) -> Tensor:
        """Estimate the residual that has come `progress` of the way from noise to `noisy`."""
        fields = mirror_pad(torch.cat([noisy, guess, _level(latest)], dim=1), self.pad_to)
        age = leads.clamp(max=self.train_steps) / self.train_steps
        conditions = 2 * torch.stack([progress.flatten(), age], dim=1) - 1
        return progress * noisy + crop_like(self.network(fields, conditions), noisy).float()


def _level(rate: Tensor) -> Tensor:
    return (zero_filled(rate) / LOG_OFFSET).log1p()


def _noise_like(fields: Tensor) -> Tensor:
    rows, columns = fields.shape[2:]
    noise = torch.zeros_like(fields)
    for side in NOISE_BLOCKS:
        shape = (len(fields), 1, rows // side + 2, columns // side + 2)
        blocks = torch.randn(shape, device=fields.device)
        smooth = functional.interpolate(blocks, scale_factor=float(side), mode="bilinear")
        noise += smooth[..., :rows, :columns]
    return NOISE_SIZE * noise


def _base_of(base: str | Spec, trust: bool) -> tuple[Nowcaster, Any]:
    """Return the base model, and the argument that rebuilds it with no other file."""
    if isinstance(base, Mapping):
        model = build(base["model"])
        model.restore(base)
        return model, base
    model = resolve_name("raincast:load")(base, trust=trust, device="cpu")
    if not isinstance(model, Trainable):
        return model, base
    header = model.description()
    return model, {key: header[key] for key in ("model", "label", "calibration", "info", "periods")}
