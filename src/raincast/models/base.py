"""The contract that every model implements."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from raincast.data.batches import inputs_of
from raincast.errors import ConfigError, DataError, TooManyLeadsError
from raincast.machine.memory import within_memory
from raincast.models.calling import call_method, evaluating, seeded
from raincast.networks.cpu_inference import is_cpu_inference, large_empty
from raincast.networks.masks import mask_like
from raincast.nowcasting.forecaster import Forecaster, keeps_its_names
from raincast.nowcasting.info import Resolution
from raincast.nowcasting.pipeline import Finishing, Nowcast, finish, prepare, run
from raincast.postprocessing.growth import GrowthBound
from raincast.radar.units import MAX_RATE, Field

# An ensemble member's growth bound, as a multiple of the deterministic forecast's.
MEMBER_GROWTH = 2.0
# A GPU bounds members in groups of about so many cells.
CELLS_AT_ONCE = 2**22
# A model that has only `sample` forecasts the mean of so many members.
MEAN_MEMBERS = 20


class Forecast(NamedTuple):
    """A model's output for a batch.

    Attributes:
        rate: The deterministic forecast in mm/h, as (batch, steps, y, x).
        probability: Exceedance probabilities as (batch, steps, thresholds, y, x), or None.
    """

    rate: Tensor
    probability: Tensor | None = None


@keeps_its_names
class Nowcaster(Forecaster, LightningModule):
    """The contract of every model: set `history`, and implement `forecast`.

        class Fading(Nowcaster):
            history = 1                                       # input frames

            def forecast(self, past, steps, probabilities):   # past: (batch, history, y, x)
                decay = 0.9 ** torch.arange(1, steps + 1, device=past.device)
                return Forecast(past[:, -1:] * decay[:, None, None])

    `past` is in mm/h, oldest frame first, with row 0 north and NaN for no data. raincast has
    checked it and filled its outages. Afterwards it masks the cells outside radar coverage.
    Users call `nowcast`, `exceedance` and `ensemble`, which every model inherits.

    To do more, add what you need:

    | to | add |
    | --- | --- |
    | give probabilities | `thresholds` in mm/h; return `Forecast(rate, probability)` if asked |
    | give those of any rain rate | an argument `thresholds=None` to `forecast` |
    | give ensemble members | the method `sample`; without `forecast`, their mean is the forecast |
    | know the time step and grid spacing | an argument `scale` to `forecast` or `sample` |
    | refuse other resolutions | `step_min` and `cell_km` |
    | bound the growth of rain | `max_growth` |
    | work in NumPy | the base class `Extrapolator`, and `extrapolate` in place of `forecast` |
    | train | the base class `Trainable`, with `train_steps` and `objective` |

    `ModelInfo` explains every attribute. Yours may have any other name; raincast refuses one that
    it needs itself. In a forecast, torch's random numbers are seeded.
    """

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        """Forecast a batch. If a model leaves this out, its ensemble mean is its forecast.

        Args:
            past: Rain rates in mm/h as (batch, history, y, x), with NaN for no data.
            steps: Number of lead times. A model that has fewer returns those that it has.
            probabilities: Whether exceedance probabilities are wanted too.
        """
        raise ConfigError(f"{type(self).__name__} needs the method `forecast` or `sample`.")

    def sample(self, past: Tensor, steps: int, members: int, scale: Resolution) -> Iterable[Tensor]:
        """Draw ensemble members with torch's random numbers, which raincast has seeded.

        Args:
            past: As for `forecast`.
            steps: Number of lead times.
            members: Number of members.
            scale: The time step and grid spacing. Leave it out if you do not need it.

        Yields:
            Rain rates in mm/h as (batch, members, y, x), for one lead time after another.
        """
        raise NotImplementedError

    # The rest connects the contract to the pipeline and to Lightning.

    # True if `forecast` and `sample` never use their results again, which then need no copy. It is
    # not inherited, since a subclass may keep them.
    _keeps_no_results = False
    # True if the model forecasts rain that enters the grid, which the growth bound must allow for.
    forecasts_inflow = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "sample" in vars(cls) and "gives_members" not in vars(cls):
            cls.gives_members = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._kept and not _may_replace(self._kept[name], value):
            raise ConfigError(
                f"raincast needs the name `{name}` on every model like {type(self).__name__}, so "
                f"it cannot hold your {type(value).__name__}. Choose another name for that."
            )
        super().__setattr__(name, value)

    def forward(
        self,
        past: Tensor,
        steps: int = 12,
        probabilities: bool = False,
        scale: Resolution | None = None,
        *,
        thresholds: Sequence[float] | None = None,
    ) -> Forecast:
        """Call `forecast`, and apply the pipeline's finishing steps to its result.

        Args:
            past: Rain rates in mm/h as (batch, time, y, x), of which the last `history` are used.
            steps: Number of lead times.
            probabilities: Also give exceedance probabilities, if the model has thresholds.
            scale: The time step and grid spacing; by default 5 min and 1 km.
            thresholds: Rain rates in mm/h in place of the model's, if `forecast` takes them.
        """
        past, scale = self._model_input(past), scale or Resolution()
        arguments = (past, steps, probabilities and bool(self.thresholds))
        rate, probability = call_method(self._forecast_method(), arguments, scale, thresholds)
        if rate.ndim == 4 and rate.shape[1] < steps:
            raise TooManyLeadsError(self.label, rate.shape[1], steps)
        self._require_shape(rate[:, :steps], past, steps)
        leads_min = [scale.step_min * lead for lead in range(1, steps + 1)]
        finishing = Finishing(past[:, -1:], leads_min, self._growth_bound(past, scale, 1))
        rate = finish(self._writable(rate[:, :steps]), finishing)
        if probability is not None:
            probability = mask_like(probability[:, :steps].float(), past[:, -1:, None])
        return Forecast(rate, probability)

    def compute(
        self, past: Field, steps: int, probabilities: bool, scale: Resolution, **options: Any
    ) -> Nowcast:
        arguments = (torch.from_numpy(past)[None].to(self.device), steps, probabilities)
        # The seed is for a network that draws its own noise.
        with torch.no_grad(), evaluating(self), seeded(0, self.device):
            forecast = call_method(self.forward, arguments, scale, **options)
        return Nowcast(*(part[0].cpu().numpy() for part in forecast if part is not None))

    def draw(
        self, past: Field, steps: int, members: int, seed: int, scale: Resolution
    ) -> Iterator[Field]:
        batch = torch.from_numpy(past)[None].to(self.device)
        leads = self._draw_batch(batch, steps, members, seed, scale)
        return (next(leads)[0].cpu().numpy() for _ in range(steps))  # which holds no lead time

    def predict_step(self, batch: Mapping[str, Tensor], index: int) -> Forecast:
        """Forecast a `RadarDataModule`'s `batch` as `nowcast` would; `index` is not used."""
        steps, info = batch["future"].shape[1], self.info
        nowcasts = [
            run(self, prepare(x, info, steps=steps), steps, probabilities=True)
            for x in inputs_of(batch)
        ]
        parts = zip(*((nowcast.rate, nowcast.probability) for nowcast in nowcasts), strict=True)
        return Forecast(*(torch.from_numpy(np.stack(x)) for x in parts if x[0] is not None))

    def _forecast_method(self) -> Callable[..., Forecast]:
        has_none = getattr(self.forecast, "__func__", None) is Nowcaster.forecast
        return self._ensemble_mean if has_none and self.gives_members else self.forecast

    def _ensemble_mean(self, past: Tensor, steps: int, *, scale: Resolution) -> Forecast:
        leads = self._draw_batch(past, steps, MEAN_MEMBERS, 0, scale)
        return Forecast(torch.stack([drawn.mean(dim=1) for drawn in leads], dim=1))

    def _is_ensemble_mean(self) -> bool:
        return self.field_is_mean or self._forecast_method() == self._ensemble_mean

    def _takes_thresholds(self) -> bool:
        methods = (self.forward, self._forecast_method())
        return all("thresholds" in inspect.signature(method).parameters for method in methods)

    def _draw_batch(
        self, past: Tensor, steps: int, members: int, seed: int, scale: Resolution
    ) -> Iterator[Tensor]:
        past, leads = self._model_input(past), None
        seeds = np.random.SeedSequence(seed).generate_state(steps)
        bound = self._growth_bound(past, scale, MEMBER_GROWTH)

        remedy = "Set a `box`, or ask for fewer members."

        # A function holds nothing once it has returned, and a continent's members take gigabytes.
        @torch.no_grad()
        def next_lead(lead: int) -> Tensor:
            nonlocal leads
            # The caller runs between leads, so each lead sets the modes and the seed afresh.
            with evaluating(self), seeded(int(seeds[lead]), past.device), within_memory(remedy):
                leads = leads or iter(call_method(self.sample, (past, steps, members), scale))
                rate = next(leads, None)
            if rate is None:
                raise TooManyLeadsError(self.label, lead, steps)
            self._require_shape(rate, past, members)
            rate = self._writable(rate)
            finishing = Finishing(past[:, -1:], [scale.step_min * (lead + 1)], bound)
            # Finishing copies nothing on a CPU. Elsewhere, groups keep the copies small.
            group = members if is_cpu_inference(rate) else CELLS_AT_ONCE // past[:, 0].numel()
            for part in rate.split(max(group, 1), dim=1):
                part.copy_(finish(part, finishing))
            return rate

        return map(next_lead, range(steps))

    def _writable(self, rate: Tensor) -> Tensor:
        """Return `rate` to finish in place: a copy, if the model or autograd may have kept it."""
        rate = rate.float()
        if vars(type(self)).get("_keeps_no_results") and not rate.requires_grad:
            return rate
        return large_empty(rate.shape, rate).copy_(rate) if is_cpu_inference(rate) else rate.clone()

    def _model_input(self, past: Tensor) -> Tensor:
        """Keep any auxiliary predictors and the last frames, with NaN for impossible rates."""
        frames, count = past[:, -self.history :], self.info.layers.channels
        frames = frames.where((frames >= 0) & (frames <= MAX_RATE), torch.nan)
        if count and past.shape[1] != count + self.history:
            raise DataError(
                f"This model takes {count} channels of auxiliary predictors and then "
                f"{self.history} frames, not {past.shape[1]} in all. `nowcast` puts them together."
            )
        return torch.cat([past[:, :count], frames], dim=1) if count else frames

    def _require_shape(self, rate: Tensor, past: Tensor, fields: int) -> None:
        if rate.shape != (expected := (past.shape[0], fields, *past.shape[2:])):
            raise ConfigError(f"{self.label} must give {expected}, but gave {tuple(rate.shape)}.")

    def _growth_bound(self, past: Tensor, scale: Resolution, slack: float) -> GrowthBound | None:
        """Return `slack` times the model's growth bound, if it has one."""
        if not (self.max_growth and self.gives_rate):
            return None
        max_growth = slack * self.max_growth
        return GrowthBound(past[:, -1:], max_growth, scale.height_km, inflow=self.forecasts_inflow)


class Extrapolator(Nowcaster):
    """The base of a baseline in NumPy: set `history`, and implement `extrapolate`."""

    def extrapolate(self, frames: Field, steps: int) -> Field:
        """Forecast one sequence.

        Args:
            frames: Rain rates in mm/h as (history, y, x), with 0 for no data.
            steps: Number of lead times.

        Returns:
            Rain rates in mm/h as (steps, y, x).
        """
        raise NotImplementedError

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        sequences = past.nan_to_num().float().cpu().numpy()
        rate = np.stack([self.extrapolate(frames, steps) for frames in sequences], dtype="f4")
        return Forecast(torch.from_numpy(rate).to(past.device))


def _may_replace(kept: Any, value: Any) -> bool:
    """Say whether `value` can serve raincast in place of what it `kept` under the same name."""
    if isinstance(kept, property):
        return kept.fset is not None and isinstance(value, Mapping)
    if isinstance(value, torch.nn.Module | torch.nn.Parameter):
        return False
    if type(kept) is int:
        return isinstance(value, Integral)
    return callable(value) or not inspect.isfunction(kept)
