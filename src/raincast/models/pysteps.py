"""S-PROG, ANVIL and plain extrapolation, through pysteps, kept quiet and safe on dry input."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np

from raincast.errors import require_choice, require_extra
from raincast.models.base import Extrapolator
from raincast.radar.units import Field

log = logging.getLogger(__name__)

DRY_DECIBELS = -15.0


@contextmanager
def quietly() -> Iterator[None]:
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        yield


class Pysteps(Extrapolator):
    """Lucas-Kanade motion from four frames, then `method`; rain is at least `threshold` mm/h.

    Where there is too little rain to fit the method, the field is only extrapolated.
    """

    history = 4

    def __init__(self, *, method: str = "sprog", levels: int = 8, threshold: float = 0.1) -> None:
        super().__init__()
        require_choice("model.method", method, ("sprog", "anvil", "extrapolation"))
        require_extra(method, "pysteps", "pysteps")
        self.method, self.levels, self.threshold = method, levels, threshold

    def extrapolate(self, frames: Field, steps: int) -> Field:
        still = np.repeat(frames[-1:], steps, axis=0)
        if not (frames[-1] >= self.threshold).any() or min(frames.shape[1:]) < 2:
            return still
        with quietly(), np.errstate(all="ignore"):
            velocity = self._motion(frames)
            for method in (self.method, "extrapolation"):
                try:
                    forecast = getattr(self, f"_{method}")(frames, velocity, steps)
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

        lowest = 10 * np.log10(self.threshold)
        decibels = forecast(
            self._decibels(frames[-3:]), velocity, steps, lowest, n_cascade_levels=self.levels
        )
        return np.where(decibels < lowest, 0, 10 ** (decibels / 10))

    def _anvil(self, frames: Field, velocity: Any, steps: int) -> Any:
        from pysteps.nowcasts.anvil import forecast

        return forecast(frames.astype(float), velocity, steps, n_cascade_levels=self.levels)

    def _extrapolation(self, frames: Field, velocity: Any, steps: int) -> Any:
        from pysteps.nowcasts.extrapolation import forecast

        return forecast(frames[-1], velocity, steps)
