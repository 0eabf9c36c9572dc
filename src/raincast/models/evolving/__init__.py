"""The model behind `pretrained`, which takes any time step and grid spacing.

This package holds the model and its calibration. Its tensor code is in `raincast.networks`: the
modules `evolving`, `deterministic`, `ensemble`, `noise` and `texture`.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from raincast.building import Spec, build
from raincast.data.batches import Batch, past_of, resolution_of
from raincast.errors import ConfigError, require_count
from raincast.models.base import Forecast
from raincast.models.evolving import noise_fit, threshold_fit
from raincast.models.trainable import Trainable
from raincast.networks import deterministic, evolving
from raincast.networks.cpu_inference import large_empty, large_stack
from raincast.networks.ensemble import Ensemble, LeadDistribution
from raincast.networks.masks import has_data, mask_like, rate_and_coverage, zero_filled
from raincast.networks.noise import NoiseParameters
from raincast.networks.texture import Texture
from raincast.networks.warping import constant, enlarge, pad_end
from raincast.nowcasting.info import Resolution
from raincast.nowcasting.tiles import tiles

# The network was trained on square cells of 1 km and more. Sides may differ by this factor.
FINEST_KM, SQUARE_TOLERANCE = 1.0, 1.2
VALIDATED_LEADS = 4


class Evolving(Trainable):
    """Predicts each lead time directly, as a distribution of rain rates in every grid cell.

    The deterministic forecast is the highest rate whose exceedance probability reaches a
    probability threshold, which calibration fits for each intensity and lead time. Uncalibrated,
    it is the median. Cells under 1 km and oblong ones are averaged to squares for the network, and
    its output is interpolated back. Members are drawn on the user's own cells.

    Args:
        network: The `_target_` and arguments of an `EvolvingNet`.
        thresholds: The rates in mm/h at which the loss scores the distribution.
        reported: The rates whose exceedance probabilities users get; by default `thresholds`.
        history: Number of input frames.
        step_min: Not used, since the network is told the resolution of each sequence.
        cell_km: Not used, likewise.
        max_growth: The growth bound.
    """

    network: evolving.EvolvingNet
    supported_step_min, supported_cell_km = (2.0, 15.0), (0.25, 2.5)
    side_channels = evolving.STATIC_FEATURES
    # A training sequence has at least so many targets; data.augment.timing draws from further ones.
    train_steps = 3
    calibration_min = threshold_fit.LEADS_MIN[-1]
    _keeps_no_members = True

    def __init__(
        self,
        *,
        network: Spec,
        thresholds: Sequence[float] = (),
        reported: Sequence[float] = (),
        history: int = 4,
        step_min: None = None,
        cell_km: None = None,
        max_growth: float | None = 2.0,
    ) -> None:
        super().__init__()
        require_count("model.history", history, minimum=2)
        if not thresholds:
            raise ConfigError("This model predicts probabilities, so it needs loss=threshold.")
        self.thresholds, self.history = tuple(map(float, reported or thresholds)), history
        self.network, self.max_growth = build(network, in_channels=history), max_growth
        self.forecasts_inflow = getattr(self.network, "smooth_inflow", False)

    @property
    def scored_thresholds(self) -> tuple[float, ...]:
        return tuple(self.settings["thresholds"])

    def forecast(
        self,
        past: Tensor,
        steps: int,
        probabilities: bool,
        scale: Resolution | None = None,
        thresholds: Sequence[float] | None = None,
    ) -> Forecast:
        scale = scale or Resolution()
        squares, cell_km = _on_squares(past, scale)
        ones = torch.ones_like(past[:, 0, 0, 0])
        state = self._encode(squares, ones * scale.step_min, ones * cell_km)
        peaks = deterministic.peaks_of(state)
        levels = constant(thresholds or self.thresholds, past)
        floors, rates, chances = self.calibration.get("floors", ()), [], []
        for lead_min in (step * scale.step_min for step in range(1, steps + 1)):
            parameters = self.network.predict_lead(state, ones * lead_min)
            cutoffs = threshold_fit.cutoffs_at(self.calibration.get("field"), lead_min)
            cutoffs = cutoffs.to(past.device)
            with torch.autocast(past.device.type, enabled=False):
                rate = deterministic.deterministic_field(state, peaks, parameters, cutoffs, floors)
                rates.append(_on_grid_of(past, squares, rate))
            if probabilities:
                log_odds = evolving.exceedance_log_odds(state, parameters, levels)
                chances.append(_on_grid_of(past, squares, log_odds.sigmoid_()))
        return Forecast(large_stack(rates)[:, :, 0], large_stack(chances) if chances else None)

    def sample(self, past: Tensor, steps: int, members: int, scale: Resolution) -> Iterator[Tensor]:
        noise = NoiseParameters.of(self.calibration.get("texture"))
        ensembles = [
            Ensemble(latest, Texture.of(latest, scale[1:]), noise, members)
            for latest in past[:, -1]
        ]
        distributions = [self._distributions(sequence[None], steps, scale) for sequence in past]
        for _ in range(steps):
            leads = [x.draw(next(rain)) for x, rain in zip(ensembles, distributions, strict=True)]
            # No name is left for the members, so their memory is free once the caller is done.
            yield torch.stack(leads) if leads[1:] else leads.pop()[None]

    def batch_loss(self, batch: Batch) -> Tensor:
        rate, leads = batch["future"][..., ::2, ::2], batch["lead_min"]
        if not self.training:
            chosen = torch.linspace(0, leads.shape[1] - 1, VALIDATED_LEADS).round().long()
            rate, leads = rate[:, chosen], leads[:, chosen]
        log_odds = torch.stack(list(self._log_odds(batch, leads, self.scored_thresholds)), dim=1)
        return self.loss(log_odds, rate, rate)

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """Return the loss on `past` and `future` at 5 min and 1 km."""
        ones, steps = torch.ones_like(past[:, 0, :1, 0]), torch.arange(future.shape[1]).to(past) + 1
        resolution = {"step_min": 5 * ones[:, 0], "lead_min": 5 * ones * steps, "cell_km": ones}
        return self.batch_loss({"past": past, "future": future, **resolution})

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        """Fit the noise and the probability thresholds to all `sources`."""
        samples = [threshold_fit.Samples() for _ in sources]
        cases = [list[noise_fit.NoiseCase]() for _ in sources]
        for batches, cells, squares in zip(sources, samples, cases, strict=True):
            for batch in batches:
                past, future, scale = past_of(batch), batch["future"][0], resolution_of(batch)
                leads = list(self._distributions(past, len(future), scale))
                squares.append(noise_fit.wettest_square(leads, past[0, -1], scale, future))
                self._add_cells(cells, batch)
        noise = noise_fit.best_noise(cases)
        return {**threshold_fit.best_thresholds(samples), "texture": noise.plain()}

    def _trained_min(self) -> float:
        return evolving.MAX_LEAD_MIN

    def _encode(self, past: Tensor, step_min: Tensor, cell_km: Tensor) -> evolving.EncodedState:
        predictors, frames = self.apart(past)
        frames = frames.clamp(max=deterministic.MAX_FORECAST_RATE)
        state = self.network(*rate_and_coverage(frames, evolving.GRID_MULTIPLE), step_min, cell_km)
        if predictors is None:
            return state
        predictors = pad_end(predictors, evolving.GRID_MULTIPLE, mode="replicate")
        return state._replace(static=self.side(state.static, predictors))

    def _distributions(
        self, past: Tensor, steps: int, scale: Resolution
    ) -> Iterator[LeadDistribution]:
        """Yield the distribution of each lead time on the user's grid, for a batch of one.

        The network takes a continental grid in the tiles of the deterministic forecast.
        """
        parts = [
            (tile, self._lead_predictor(past[..., *tile.seen], scale))
            for tile in tiles(past.shape[2:], steps * scale.step_min, min(scale[1:]))
        ]

        def joined(lead_min: float) -> LeadDistribution:
            fields = large_empty((3 + self.network.slopes, *past.shape[2:]), past)
            for tile, predict in parts:
                for field, part in zip(fields, predict(lead_min), strict=True):
                    field[tile.place] = part[tile.kept]
            return LeadDistribution(lead_min, fields[:2], fields[2:])

        return (joined(step * scale.step_min) for step in range(1, steps + 1))

    def _lead_predictor(self, past: Tensor, scale: Resolution) -> Callable[[float], list[Tensor]]:
        """Encode `past`, and return a function from a lead time to `LeadDistribution`'s fields."""
        (squares, cell_km), one = _on_squares(past, scale), past.new_ones(1)
        state = self._encode(squares, one * scale.step_min, one * cell_km)
        stretch = past.new_tensor([past.shape[axis] / squares.shape[axis] for axis in (3, 2)])

        def predict(lead_min: float) -> list[Tensor]:
            parameters = self.network.predict_lead(state, one * lead_min)
            displacement = enlarge(parameters.displacement * stretch[:, None, None], 4)
            log_odds = evolving.log_odds_at_1mm(state, parameters)
            fields = [displacement, log_odds, enlarge(parameters.slopes.contiguous(), 4)]
            return [field for part in fields for field in _on_grid_of(past, squares, part)[0]]

        return predict

    def _encode_batch(self, batch: Batch) -> evolving.EncodedState:
        return self._encode(past_of(batch), batch["step_min"], batch["cell_km"].prod(dim=1).sqrt())

    def _log_odds(self, batch: Batch, leads: Tensor, rates: Sequence[float]) -> Iterator[Tensor]:
        """Yield the log-odds of `rates` at each of `leads`, in every second row and column."""
        state, levels = self._encode_batch(batch), constant(rates, leads)
        rows, columns = ((side + 1) // 2 for side in batch["past"].shape[2:])
        for lead_min in leads.unbind(dim=1):
            parameters = self.network.predict_lead(state, lead_min)
            log_odds = evolving.exceedance_log_odds(state, parameters, levels, stride=2)
            yield log_odds[..., :rows, :columns]

    def _add_cells(self, samples: threshold_fit.Samples, batch: Batch) -> None:
        future = torch.cat([batch[key][0] for key in ("future", "later") if key in batch])
        observed = mask_like(future, batch["past"][0, -1])[:, ::2, ::2].cpu()
        state, knots = self._encode_batch(batch), constant(deterministic.KNOTS, future)
        for lead_min, rate in zip(batch["lead_min"][0, : len(observed)], observed, strict=True):
            parameters = self.network.predict_lead(state, lead_min[None])
            log_odds = evolving.exceedance_log_odds(state, parameters, knots, stride=2)
            confidence = enlarge(deterministic.local_confidence(state, parameters), 2)
            cut = (0, ..., slice(rate.shape[0]), slice(rate.shape[1]))
            samples.add(float(lead_min), log_odds[cut].cpu(), confidence[cut].cpu(), rate)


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


def _on_grid_of(past: Tensor, squares: Tensor, fields: Tensor) -> Tensor:
    """Undo the network's padding of `squares`, and `_on_squares`."""
    fields = fields[..., : squares.shape[2], : squares.shape[3]]
    if squares is past:
        return fields
    return functional.interpolate(fields, past.shape[2:], mode="bilinear")
