"""pysteps' nowcasts as raincast models, kept quiet and safe on dry input."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.errors import require_choice, require_count, require_extra
from raincast.models.base import Extrapolator, Forecast
from raincast.nowcasting.info import Resolution
from raincast.radar.units import Field

log = logging.getLogger(__name__)

DRY_DECIBELS = -15.0


@contextmanager
def quietly() -> Iterator[None]:
    """Silence what pysteps prints and warns."""
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        yield


class Pysteps(Extrapolator):
    """One of pysteps' deterministic methods (Pulkkinen et al., 2019), with Lucas-Kanade motion.

    Where there is too little rain to fit the method, the field is only extrapolated.

    Args:
        method: "sprog" (Seed, 2003), "anvil" (Pulkkinen et al., 2020) or "extrapolation".
        levels: Number of cascade levels.
        threshold: The lightest rain in mm/h.
    """

    history = 4
    methods: tuple[str, ...] = ("sprog", "anvil", "extrapolation")

    def __init__(self, *, method: str = "sprog", levels: int = 8, threshold: float = 0.1) -> None:
        super().__init__()
        require_choice("model.method", method, self.methods)
        require_extra(method, "pysteps", "pysteps")
        self.method, self.levels, self.threshold = method, levels, threshold

    def extrapolate(self, frames: Field, steps: int) -> Field:
        return self._run(frames, steps)

    def _run(self, frames: Field, steps: int, **options: Any) -> Field:
        still = np.repeat(frames[-1:], steps, axis=0)
        if not (frames[-1] >= self.threshold).any() or min(frames.shape[1:]) < 2:
            return still
        with quietly(), np.errstate(all="ignore"):
            velocity = self._motion(frames)
            for method, arguments in ((self.method, options), ("extrapolation", {})):
                try:
                    forecast = getattr(self, f"_{method}")(frames, velocity, steps, **arguments)
                except (ValueError, RuntimeError, IndexError, ZeroDivisionError) as error:
                    log.debug("pysteps' %s failed: %s", method, error)
                    continue
                if np.isfinite(forecast).any():
                    return np.nan_to_num(forecast, posinf=0).clip(min=0).astype(np.float32)
        return still

    def _decibels(self, frames: Field) -> Any:
        return np.where(frames >= self.threshold, 10 * np.log10(frames, dtype=float), DRY_DECIBELS)

    def _motion(self, frames: Field) -> Any:
        from pysteps.motion.lucaskanade import dense_lucaskanade

        try:
            return np.nan_to_num(dense_lucaskanade(self._decibels(frames)))
        except (ValueError, IndexError) as error:
            log.debug("pysteps found no motion: %s", error)
            return np.zeros((2, *frames.shape[1:]))

    def _sprog(self, frames: Field, velocity: Any, steps: int) -> Any:
        from pysteps.nowcasts.sprog import forecast

        past, lowest = self._decibels(frames[-3:]), 10 * np.log10(self.threshold)
        return self._rate(forecast(past, velocity, steps, lowest, n_cascade_levels=self.levels))

    def _rate(self, decibels: Any) -> Any:
        return np.where(decibels < 10 * np.log10(self.threshold), 0, 10 ** (decibels / 10))

    def _anvil(self, frames: Field, velocity: Any, steps: int) -> Any:
        from pysteps.nowcasts.anvil import forecast

        return forecast(frames.astype(float), velocity, steps, n_cascade_levels=self.levels)

    def _extrapolation(self, frames: Field, velocity: Any, steps: int) -> Any:
        from pysteps.nowcasts.extrapolation import forecast

        return forecast(frames[-1], velocity, steps)


class PystepsEnsemble(Pysteps):
    """One of pysteps' ensemble methods. The deterministic forecast is the ensemble mean.

    Where there is too little rain to fit the method, all members are the extrapolation.

    Args:
        method: "steps" (Bowler et al., 2006) or "linda" (Pulkkinen et al., 2021).
        levels: Number of cascade levels.
        threshold: The lightest rain in mm/h.
        members: Number of members to average when no ensemble is asked for.
    """

    methods = ("steps", "linda")
    field_is_mean = True

    def __init__(
        self, *, method: str = "steps", levels: int = 6, threshold: float = 0.1, members: int = 20
    ) -> None:
        super().__init__(method=method, levels=levels, threshold=threshold)
        require_count("model.members", members)
        self.members = members

    def forecast(
        self, past: Tensor, steps: int, probabilities: bool, scale: Resolution | None = None
    ) -> Forecast:
        leads = self._draw_batch(past, steps, self.members, 0, scale or Resolution())
        return Forecast(torch.stack([members.mean(dim=1) for members in leads], dim=1))

    def sample(self, past: Tensor, steps: int, members: int, scale: Resolution) -> Iterator[Tensor]:
        options = {"n_ens_members": members, "seed": int(torch.randint(1, 2**31, ()))}
        sizes = {
            "timestep": scale.step_min,
            "kmperpixel": (scale.height_km * scale.width_km) ** 0.5,
        }
        sequences = past.nan_to_num().float().cpu().numpy()
        rates = [
            torch.from_numpy(self._run(frames, steps, **options, **sizes)) for frames in sequences
        ]
        for lead in range(steps):
            fields = [rate[..., lead, :, :].expand(members, -1, -1) for rate in rates]
            yield torch.stack(fields).to(past.device)

    def _steps(self, frames: Field, velocity: Any, steps: int, **options: Any) -> Any:
        from pysteps.nowcasts.steps import forecast

        options |= {"n_cascade_levels": self.levels, "precip_thr": 10 * np.log10(self.threshold)}
        past = self._decibels(frames[-3:])
        return self._rate(forecast(past, velocity, steps, domain="spectral", **options))

    def _linda(self, frames: Field, velocity: Any, steps: int, **options: Any) -> Any:
        from pysteps.nowcasts.linda import forecast

        if not np.ptp(frames[-1]):
            raise ValueError("a uniform field has no features")  # LINDA would search for minutes
        return forecast(frames[-3:].astype(float), velocity, steps, **options)
