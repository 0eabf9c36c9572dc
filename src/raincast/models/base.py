"""The contract of every model."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from raincast.errors import DataError
from raincast.nowcasting.forecaster import Forecaster, Nowcast
from raincast.nowcasting.inputs import Scale
from raincast.radar.units import MAX_RATE, Field

# A member may hold this many times more rain than the one field is allowed.
MEMBER_GROWTH = 2.0


class Forecast(NamedTuple):
    """`rate` is (batch, steps, y, x) in mm/h; `probability` (batch, steps, thresholds, y, x)."""

    rate: Tensor
    probability: Tensor | None = None


class Nowcaster(Forecaster, LightningModule):
    """A model sets `history` and implements `forecast`, or `forecast_at` if it needs the scale.

    One that `gives_members` also implements `sample`.
    """

    # Then an evaluation that has drawn members need not draw them again for the one field.
    field_is_mean = False

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        """`past` is (batch, history, y, x) in mm/h, with NaN for no data."""
        raise NotImplementedError

    def forecast_at(self, past: Tensor, steps: int, probabilities: bool, scale: Scale) -> Forecast:
        return self.forecast(past, steps, probabilities)

    def sample(self, past: Tensor, steps: int, members: int, scale: Scale) -> Iterable[Tensor]:
        """(batch, members, y, x) for each lead, from torch's random numbers, which are seeded."""
        raise NotImplementedError

    def members_by_lead(
        self, past: Tensor, steps: int, members: int, seed: int, scale: Scale
    ) -> Iterator[Tensor]:
        """What `forward` is to `forecast`. The caller's random numbers are left alone."""
        past, leads = self._possible(past), None
        for lead_seed in np.random.SeedSequence(seed).generate_state(steps).tolist():
            with torch.no_grad(), self._evaluating(), _seeded(lead_seed, past.device):
                leads = leads or iter(self.sample(past, steps, members, scale))
                rate = next(leads).float() + past[:, -1:] * 0
            if self.max_growth:
                for member in rate.split(1, dim=1):  # all at once would take a copy of them all
                    member *= allowed_share(member, past[:, -1:], MEMBER_GROWTH * self.max_growth)
            yield rate

    def draw(
        self, past: Field, steps: int, members: int, seed: int, scale: Scale
    ) -> Iterator[Field]:
        batch = torch.from_numpy(past)[None].to(self.device)
        for rate in self.members_by_lead(batch, steps, members, seed, scale):
            yield rate[0].cpu().numpy()

    def _possible(self, past: Tensor) -> Tensor:
        frames, count = past[:, -self.history :], self.layers.channels
        frames = frames.where((frames >= 0) & (frames <= MAX_RATE), torch.nan)
        if count and past.shape[1] != count + self.history:
            raise DataError(
                f"This model takes {count} channels of layers and then {self.history} frames, not "
                f"{past.shape[1]} in all. `nowcast` puts them together."
            )
        return torch.cat([past[:, :count], frames], dim=1) if count else frames

    def forward(
        self, past: Tensor, steps: int = 12, probabilities: bool = False, scale: Scale | None = None
    ) -> Forecast:
        """Forecast from the last `history` frames. What the newest frame lacks stays missing."""
        past = self._possible(past)
        probabilities = probabilities and bool(self.thresholds)
        rate, probability = self.forecast_at(past, steps, probabilities, scale or Scale())
        missing = past[:, -1:] * 0
        if probability is not None:
            probability = probability + missing[:, :, None]
        rate = rate + missing
        if self.max_growth and self.gives_rate:
            rate = rate * allowed_share(rate, past[:, -1:], self.max_growth)
        return Forecast(rate, probability)

    def compute(self, past: Field, steps: int, probabilities: bool, scale: Scale) -> Nowcast:
        with torch.no_grad(), self._evaluating():
            batch = torch.from_numpy(past)[None].to(self.device)
            rate, chance = forecast_of(self, batch, steps, probabilities, scale)
        return Nowcast(rate[0].cpu().numpy(), None if chance is None else chance[0].cpu().numpy())

    def predict(self, frames: Any, steps: int, *, probabilities: bool = False) -> Forecast:
        """Check one user's sequence and forecast from it, as a batch of one on the CPU."""
        issued = self.issue(self.inputs(frames), steps, probabilities=probabilities)
        chance = None if issued.probability is None else torch.from_numpy(issued.probability)[None]
        return Forecast(torch.from_numpy(issued.rate)[None], chance)

    def predict_step(self, batch: dict[str, Tensor], index: int) -> Forecast:
        scale, steps = Scale.of(batch), batch["future"].shape[1]
        frames = [
            self._sound(own.cpu().numpy(), scale.step_min, False).frames for own in batch["past"]
        ]
        past = torch.from_numpy(np.stack(frames)).to(self.device)
        return forecast_of(self, past_of({**batch, "past": past}), steps, True, scale)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        yield
        for module, mode in modes.items():
            module.training = mode


class Extrapolator(Nowcaster):
    """A baseline that works on one NumPy sequence at a time."""

    def extrapolate(self, frames: Field, steps: int) -> Field:
        """(history, y, x), with 0 for no data -> (steps, y, x)."""
        raise NotImplementedError

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        sequences = past.nan_to_num().float().cpu().numpy()
        rates = [torch.from_numpy(self.extrapolate(frames, steps)) for frames in sequences]
        return Forecast((rates[0][None] if len(rates) == 1 else torch.stack(rates)).to(past.device))


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


def past_of(batch: Mapping[str, Tensor]) -> Tensor:
    """A batch's frames, behind its extra layers if it has any."""
    return (
        torch.cat([batch["layers"], batch["past"]], dim=1) if "layers" in batch else batch["past"]
    )


def allowed_share(rate: Tensor, newest: Tensor, max_growth: float) -> Tensor:
    """The factor, at most 1, that leaves each field `max_growth` times the rain of `newest`."""
    total, start = (x.where(x == x, 0).sum(dim=(-2, -1), keepdim=True) for x in (rate, newest))
    return torch.where(total > max_growth * start, max_growth * start / total, 1)


def forecast_of(
    model: Nowcaster, past: Tensor, steps: int, probabilities: bool, scale: Scale
) -> Forecast:
    """Call `model`. A user's own `forward` may take no scale."""
    if type(model).forward is not Nowcaster.forward:
        return model(past, steps, probabilities)
    return model(past, steps, probabilities, scale)
