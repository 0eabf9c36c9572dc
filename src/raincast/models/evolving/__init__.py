"""The model behind `pretrained`, which takes any time step and grid spacing.

Its network is in `raincast.networks.evolving`. This folder turns the network's output into a
deterministic forecast and members, and fits the calibration of both.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from raincast.config.building import Spec, build
from raincast.data.batches import Batch, past_of, resolution_of
from raincast.errors import ConfigError, require_count
from raincast.models.base import Forecast
from raincast.models.evolving import deterministic, noise_fit, threshold_fit
from raincast.models.evolving.encoded import EncodedFrames
from raincast.models.evolving.ensemble import Ensemble, LeadDistribution
from raincast.models.evolving.noise import NoiseParameters
from raincast.models.evolving.storms import PersistentStorms
from raincast.models.evolving.texture import Texture
from raincast.models.trainable import Trainable
from raincast.networks import evolving
from raincast.networks.cpu_inference import large_empty, large_stack
from raincast.networks.flow import MOTION_CELL
from raincast.networks.masks import mask_like, rate_and_coverage
from raincast.networks.precision import float32
from raincast.networks.warping import constant, enlarge, pad_end
from raincast.nowcasting.info import Resolution
from raincast.nowcasting.tiles import tiles

VALIDATED_LEADS = 4


class Calibration(NamedTuple):
    """What `Evolving` fits. The defaults are those of an uncalibrated model.

    Attributes:
        field: The probability thresholds of the deterministic forecast, by lead time and rate.
        knots: Those rates in mm/h.
        floors: The least probability of each rate, whatever the local confidence.
        texture: The `NoiseParameters` of the members.
    """

    field: Any = None
    knots: Sequence[float] = deterministic.KNOTS
    floors: Sequence[float] = ()
    texture: dict[str, Any] | None = None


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
    calibration_min = threshold_fit.FITTED_LEADS_MIN[-1]
    _keeps_no_results = True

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
        return tuple(self.checkpoint_header.arguments["thresholds"])

    def forecast(
        self,
        past: Tensor,
        steps: int,
        probabilities: bool,
        scale: Resolution | None = None,
        thresholds: Sequence[float] | None = None,
    ) -> Forecast:
        scale = scale or Resolution()
        encoded = self._encoded(past, scale)
        peaks = deterministic.peaks_of(encoded.state)
        levels = constant(thresholds or self.thresholds, past)
        field, knots, floors, _ = Calibration(**self.calibration)
        rates, chances = [], []
        for step in range(1, steps + 1):
            lead_min = step * scale.step_min
            parameters = encoded.predict(lead_min)
            cutoffs = threshold_fit.cutoffs_at(field, lead_min, knots)
            with float32(past.device):
                rate = deterministic.deterministic_field(
                    encoded.state, peaks, parameters, cutoffs.to(past.device), floors, knots
                )
                rates.append(encoded.on_grid(rate))
            if probabilities:
                log_odds = evolving.exceedance_log_odds(encoded.state, parameters, levels)
                chances.append(encoded.on_grid(log_odds.sigmoid_()))
        return Forecast(large_stack(rates)[:, :, 0], large_stack(chances) if chances else None)

    def sample(self, past: Tensor, steps: int, members: int, scale: Resolution) -> Iterator[Tensor]:
        sequences = [self._members(sequence, steps, members, scale) for sequence in past]
        for _ in range(steps):
            leads = [next(sequence) for sequence in sequences]
            # No name is left for the members, so their memory is free once the caller is done.
            yield torch.stack(leads) if leads[1:] else leads.pop()[None]

    def batch_loss(self, batch: Batch) -> Tensor:
        rate, leads = batch["future"][..., ::2, ::2], batch["lead_min"]
        if not self.training:
            chosen = torch.linspace(0, leads.shape[1] - 1, VALIDATED_LEADS).round().long()
            rate, leads = rate[:, chosen], leads[:, chosen]
        log_odds = torch.stack(list(self._log_odds(batch, leads, self.scored_thresholds)), dim=1)
        return self.loss(log_odds, rate, rate)

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        """Fit the noise and the probability thresholds to all `sources`, which count alike."""
        samples = [threshold_fit.Samples() for _ in sources]
        cases = [
            [self._calibration_case(batch, cells) for batch in batches]
            for batches, cells in zip(sources, samples, strict=True)
        ]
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

    def _encoded(self, past: Tensor, scale: Resolution) -> EncodedFrames:
        return EncodedFrames(self.network, self._encode, past, scale)

    def _members(self, past: Tensor, steps: int, count: int, scale: Resolution) -> Iterator[Tensor]:
        """Yield the members (count, y, x) of each lead time, for one sequence."""
        noise = NoiseParameters.of(Calibration(**self.calibration).texture)
        with float32(past.device):
            ensemble = Ensemble(past[-1], Texture.of(past[-1], scale[1:]), noise, count)
        storms = PersistentStorms(past[-2:], scale, round(count * float(noise.persistent_fraction)))
        leads = self._distributions(past[None], steps, scale, float(noise.motion_smoothing_km))

        def drawn(step: int) -> Tensor:
            distribution = next(leads)
            with float32(past.device):
                members = ensemble.draw(distribution)
                del distribution  # which is half a gigabyte for a continent
                return storms.insert(members, step)

        yield from map(drawn, range(1, steps + 1))

    def _distributions(
        self, past: Tensor, steps: int, scale: Resolution, smoothing_km: float
    ) -> Iterator[LeadDistribution]:
        """Yield the distribution of each lead time on the user's grid, for a batch of one.

        The network takes a continental grid in the tiles of the deterministic forecast.
        """
        parts = [
            (tile, self._encoded(past[..., *tile.seen], scale))
            for tile in tiles(past.shape[2:], steps * scale.step_min, min(scale[1:]))
        ]

        def joined(lead_min: float) -> LeadDistribution:
            fields = large_empty((3 + self.network.slopes, *past.shape[2:]), past)
            fields = fields.zero_() if parts[1:] else fields
            for tile, encoded in parts:
                weights = torch.from_numpy(tile.weights()).to(past.device) if parts[1:] else None
                predicted = encoded.cell_fields(encoded.predict(lead_min), smoothing_km)
                for field, part in zip(fields, predicted, strict=True):
                    if weights is None:
                        field.copy_(part)
                    else:
                        field[tile.place] += weights * part[tile.kept]
            return LeadDistribution(lead_min, fields[:2], fields[2:])

        return (joined(step * scale.step_min) for step in range(1, steps + 1))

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

    def _calibration_case(
        self, batch: Batch, samples: threshold_fit.Samples
    ) -> noise_fit.NoiseCase:
        """Forecast one sequence. Add its cells to `samples`, and return its case for the noise."""
        past, scale = past_of(batch), resolution_of(batch)
        future = torch.cat([batch[key][0] for key in ("future", "later") if key in batch])
        future = mask_like(future, past[0, -1])
        encoded = self._encoded(past, scale)
        knots = threshold_fit.FITTED_KNOTS
        smoothing_km = float(noise_fit.START.motion_smoothing_km)
        first_hour = []
        for step, observed in enumerate(future, start=1):
            lead_min = step * scale.step_min
            parameters = encoded.predict(lead_min)
            log_odds = evolving.exceedance_log_odds(
                encoded.state, parameters, constant(knots, past)
            )
            confidence = deterministic.local_confidence(encoded.state, parameters, knots)
            confidence = enlarge(confidence, MOTION_CELL)
            cells = (encoded.on_grid(log_odds)[0], encoded.on_grid(confidence)[0], observed)
            samples.add(lead_min, *(fields[..., ::2, ::2].cpu() for fields in cells))
            if lead_min <= noise_fit.PERIOD_MIN:
                fields = torch.stack(encoded.cell_fields(parameters, smoothing_km))
                first_hour.append(LeadDistribution(lead_min, fields[:2], fields[2:]))
        return noise_fit.wettest_square(first_hour, past[0, -1], scale, future[: len(first_hour)])
