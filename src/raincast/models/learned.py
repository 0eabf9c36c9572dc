"""Make a nowcast model of any plain network, such as RainNet or TrajGRU."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from raincast.config.building import Spec, build, locate
from raincast.data.batches import Batch, inputs_of
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError, require_count
from raincast.losses import CRPS, LogCosh, MaskedLoss
from raincast.metrics.base import Array, to_array
from raincast.models.base import Forecast
from raincast.models.plain_networks import names, require_shape
from raincast.models.strategies import Direct, Rollout, guided_input
from raincast.models.trainable import ROLLOUT_STEPS, Trainable
from raincast.models.transforms import Transform
from raincast.models.windows import in_windows
from raincast.networks.masks import zero_filled
from raincast.networks.motion_compensation import excess_motion, shifted
from raincast.networks.readout import Readout
from raincast.networks.side import SideInput, noise_like
from raincast.networks.warping import crop_like, mirror_pad
from raincast.nowcasting.info import Resolution
from raincast.nowcasting.layers import Layers
from raincast.nowcasting.pipeline import run
from raincast.postprocessing.calibration import (
    best_blend_weights,
    best_cutoffs,
    blend,
    by_lead,
    probability_matched,
)
from raincast.postprocessing.growth import bound_feedback

ONE_SIZE = "If it takes only one size, set model.window to that side."


class Calibration(NamedTuple):
    """What `Learned` fits for each lead time. The defaults are those of an uncalibrated model.

    Attributes:
        matching: The blend weights of probability matching.
        cutoffs: The probability threshold of each rain threshold.
    """

    matching: Sequence[float] = ()
    cutoffs: Sequence[Sequence[float]] = ()


class Learned(Trainable):
    """A nowcast model around a network that maps (batch, in, y, x) to (batch, out, y, x).

    It transforms and pads the frames, rolls the network out autoregressively, and trains it with
    any of raincast's losses. Calibration fits probability matching for a model of rain rates, and
    a probability threshold for each lead time and rain threshold for a model of probabilities.

    Args:
        network: The network's `_target_` and arguments. It is also passed `in_channels`,
            `out_channels`, `leads` and `layer_channels`, if it names them.
        transform: The `Transform` between mm/h and the network's units, likewise.
        history: Number of input frames.
        leads: Lead times that one call of the network predicts. By default 1, or all `steps` for
            a model that cannot be rolled out.
        rollout: Number of autoregressive calls to train through.
        rollout_warmup: Number of updates over which `rollout` grows from 1.
        max_growth: The growth bound. It also limits the total and the peak of each field that the
            rollout reuses. "auto" takes the network's attribute `max_growth`, if it has one.
        readout: With `thresholds`, keep the network autoregressive, and let a small head read
            probabilities from its fields. Otherwise the network predicts log-odds directly.
        guided: Train a second, one-step network alongside, whose rollout is a further input.
        pad_to: The network needs sides that are multiples of this. Inputs are mirrored out to it.
        row0: "south" for a network that was trained on fields whose first row is south.
        thresholds: Predict the probabilities of reaching these rates in mm/h, in place of rates.
        cutoff: The probability threshold from which a rate counts as forecast, until calibrated.
        steps: The default of `leads` for a model that cannot be rolled out.
        step_min: The time step that the model was trained at. Training sets it.
        cell_km: The grid spacing that the model was trained at. Training sets it.
        noise: For a model that gives members, the number of random fields that are mixed into its
            inputs; 0 if the network draws its own.
        max_speed: Motion compensation. In forecasts, mean motion above so many cells per step is
            taken out of the frames, and put back into the result.
        window: The one side, in cells, that the network takes. A larger grid is forecast in
            overlapping windows.
        layer_channels: The channels of auxiliary predictors, for a network whose `forward` names
            `layers`. Training sets it.
        inflow: Let probability matching and the growth bound allow for rain that enters the grid.
    """

    def __init__(
        self,
        *,
        network: Spec,
        transform: Spec,
        history: int = 4,
        leads: int | None = None,
        rollout: int | None = 1,
        rollout_warmup: int = 0,
        max_growth: float | str | None = None,
        readout: bool = False,
        guided: bool = False,
        pad_to: int = 32,
        row0: str = "north",
        thresholds: Sequence[float] = (),
        cutoff: float = 0.5,
        steps: int = 12,
        step_min: float | None = None,
        cell_km: float | None = None,
        noise: int | None = None,
        max_speed: float | None = None,
        window: int | None = None,
        layer_channels: int | None = None,
        inflow: bool = True,
    ) -> None:
        super().__init__()
        direct = bool(thresholds) and not readout
        if leads is None:
            leads = steps if direct or guided else 1
        if rollout is None:
            rollout = 1
        if max_growth == "auto":
            max_growth = getattr(locate(network.get("_target_")), "max_growth", None)
        if max_growth is not None and (isinstance(max_growth, str) or not max_growth >= 1):
            raise ConfigError(f"model.max_growth must be at least 1, auto or null: {max_growth}.")
        require_count("model.rollout_warmup", rollout_warmup, minimum=0)
        counts = {"history": history, "leads": leads, "rollout": rollout, "pad_to": pad_to}
        for key, count in (counts | {"window": window or 1}).items():
            require_count(f"model.{key}", count)
        if rollout > 1 and (direct or guided):
            raise ConfigError(
                "model.rollout trains autoregressively, which a threshold loss or a guided model "
                "cannot do. Set model.rollout=1, or for thresholds model.readout=true."
            )
        if not 0 < cutoff < 1:
            raise ConfigError(f"model.cutoff must be between 0 and 1, not {cutoff}.")
        if type(self).__init__ is Learned.__init__:  # a subclass keeps its own arguments
            arguments = self.checkpoint_header.arguments
            arguments |= {"leads": leads, "rollout": rollout, "max_growth": max_growth}
            del arguments["steps"]

        self.step_min, self.cell_km = step_min, cell_km
        self.history = self.side_channels = history
        self.thresholds, self.cutoff = tuple(thresholds), cutoff
        self.gives_rate = not thresholds
        self.gives_members, self.noise = noise is not None, noise
        self.max_growth, self.max_speed = max_growth, max_speed
        self.pad_to, self.upside_down = 1 if window else pad_to, row0 == "south"
        self.window, self.layer_channels, self.forecasts_inflow = window, layer_channels, inflow
        self.leads, self.rollout, self.rollout_warmup = leads, rollout, rollout_warmup
        self.train_steps, self.calls = leads * rollout, rollout
        self.max_steps = leads if direct else None
        self.strategy = Direct(leads, len(thresholds)) if direct else Rollout(leads)

        self.transform: Transform = build(transform)
        inputs = history + leads if guided else history
        self.network = self._network(network, inputs, leads, self.strategy.channels_per_lead)
        self.can_stop_early = names(self.network, "leads")
        self.tried_channels = (inputs, leads * self.strategy.channels_per_lead)
        if self._layers_for(self.network) is None:
            self.layer_channels = None
            self.checkpoint_header.arguments.pop("layer_channels", None)
        levels = self.transform.encode(torch.tensor([0, *thresholds]))
        self.readout = Readout(levels) if thresholds and readout else None
        self.guide = self._network(network, history, 1, 1) if guided else None
        self.log_cosh = LogCosh()  # for fields that the loss itself does not score
        self.noisy = SideInput(history, noise, silent=False) if noise else None

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        outputs = self._outputs(past, steps)
        fitted = Calibration(**self.calibration)
        if not self.thresholds:
            rate = self.transform.decode(outputs)
            if fitted.matching:
                weight = rate.new_tensor(by_lead(fitted.matching, steps))[:, None, None]
                frames = past[:, -self.history :]
                matched = probability_matched(rate, frames, inflow=self.forecasts_inflow)
                rate = blend(rate, matched, weight).clamp(min=0)
            return Forecast(rate)
        probability = self._log_odds(outputs).sigmoid()
        cutoffs = by_lead(fitted.cutoffs or [[self.cutoff]], steps)
        passed = probability >= outputs.new_tensor(cutoffs)[..., None, None]
        reached = (outputs.new_tensor(self.thresholds)[:, None, None] * passed).amax(dim=2)
        return Forecast(reached, probability if probabilities else None)

    def sample(self, past: Tensor, steps: int, members: int, scale: Resolution) -> Iterable[Tensor]:
        drawn = [self._outputs(past, steps, with_noise=True) for _ in range(members)]
        for lead in range(steps):
            yield self.transform.decode(torch.stack([member[:, lead] for member in drawn], dim=1))

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """Return the loss of the rollout from `past`, against `future`."""
        steps = min(self.leads * (self.calls if self.training else self.rollout), future.shape[1])
        observed = self.transform.encode(future[:, :steps]), future[:, :steps]
        log_cosh, loss = self.log_cosh, future.new_zeros(())
        log_cosh.border = self.loss.border
        if self.guide is not None:
            frames = self._encoded(past[:, -self.history :])
            first = self._unpadded(self._called(self.guide, frames, self._predictors(past)), past)
            loss = log_cosh(first, *(fields[:, :1] for fields in observed))
        if count := self.loss.members:
            outputs = self._outputs(past.repeat_interleave(count, dim=0), steps, with_noise=True)
            return loss + self.loss(outputs.unflatten(0, (-1, count)).transpose(1, 2), *observed)
        outputs = self._outputs(past, steps)
        if self.readout is not None:
            # What the rollout reuses must stay a field of rain, or it drifts at longer lead times.
            loss = loss + log_cosh(outputs, *observed)
        return loss + self.loss(self._log_odds(outputs) if self.thresholds else outputs, *observed)

    def on_train_batch_start(self, *_: Any) -> None:  # type: ignore[override]
        # Single steps are cheap and teach the motion, so most of the warm-up goes to them. Reading
        # the step in `objective` would make torch compile that anew each time.
        done = min(self.global_step / self.rollout_warmup, 1) if self.rollout_warmup else 1
        self.calls = 1 + int((self.rollout - 1) * done**2)

    def fit_to(self, data: RadarDataModule) -> None:
        super().fit_to(data)
        side = self.pad_to * -(-32 // self.pad_to)
        grids = [source.store.grid.shape for source in data.sources]
        if not self.window and max(map(max, grids)) > side and not data.first.domain:
            channels = (*self.tried_channels, self.layer_channels)
            require_shape(self.network, channels, (side, 2 * side), ONE_SIZE)

    def add_layers(self, layers: Layers) -> None:
        if self.layer_channels is None:
            return super().add_layers(layers)
        if layers.channels != self.layer_channels:
            raise ConfigError(
                f"The network was built for {self.layer_channels} channels of auxiliary "
                f"predictors, and the layers have {layers.channels}."
            )
        self.auxiliary_predictors = layers

    def own_loss(self) -> MaskedLoss:
        if self.noise is not None and not hasattr(self, "loss"):
            return CRPS(noise=self.noise)
        return super().own_loss()

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        pairs = [map(self._calibration_pair, batches) for batches in sources]
        if self.thresholds:
            return {"cutoffs": best_cutoffs(pairs, self.thresholds, self.cutoff)}
        return {"matching": best_blend_weights(pairs)}

    def _trained_min(self) -> float:
        steps = max(self.train_steps, ROLLOUT_STEPS) if self.leads == 1 else self.train_steps
        return max([self.step_min or 5, *self.trained_at[0]]) * steps

    def _outputs(self, past: Tensor, steps: int, *, with_noise: bool = False) -> Tensor:
        """Return `steps` lead times in the network's own units."""
        predictors = self._predictors(past)
        frames = past[:, -self.history :]
        # Predictors such as terrain stay in place, so the frames must too.
        compensates = self.max_speed is not None and not self.training and predictors is None
        if compensates:
            shift = excess_motion(frames, self.max_speed or 0)
            frames = shifted(zero_filled(frames), shift, list(range(self.history))[::-1])

        def step(window: Tensor) -> Tensor:
            window = self._extended(window, predictors, with_noise)
            leads = [steps] if self.can_stop_early and steps < self.leads else []
            return self._called(self.network, window, predictors, *leads)

        outputs = self.strategy.run(step, self._encoded(frames), steps, self._bounded)
        fields = self._unpadded(outputs, past)
        if not compensates:
            return fields
        per_lead = self.strategy.channels_per_lead
        return shifted(fields, shift, [n // per_lead + 1 for n in range(steps * per_lead)])

    def _called(
        self, network: nn.Module, fields: Tensor, predictors: Tensor | None, *leads: int
    ) -> Tensor:
        """Call a network, with any predictors that it takes itself, and in any windows."""
        count = fields.shape[1]
        if self.layer_channels and predictors is not None:
            fields = torch.cat([fields, predictors], dim=1)

        def call(part: Tensor) -> Tensor:
            if self.layer_channels is None:
                return network(part, *leads)
            return network(part[:, :count], *leads, layers=part[:, count:])

        return in_windows(call, fields, self.window) if self.window else call(fields)

    def _predictors(self, past: Tensor) -> Tensor | None:
        predictors, _ = self.apart(past)
        return None if predictors is None else self._padded(predictors)

    def _bounded(self, output: Tensor, latest: Tensor) -> Tensor:
        # Not in training, where rain that enters a small crop may well multiply.
        if self.max_growth is None or self.training:
            return output
        rate = self.transform.decode(output.float())
        bounded = bound_feedback(rate, self.transform.decode(latest), self.max_growth)
        return torch.where(bounded < rate, self.transform.encode(bounded), output)

    def _extended(self, window: Tensor, predictors: Tensor | None, with_noise: bool) -> Tensor:
        """Add any auxiliary predictors, noise and guiding forecast to the input `window`."""
        if predictors is not None and self.layer_channels is None:
            window = self.side(window, predictors)
        if self.noisy is not None and self.noise:
            no_noise = torch.zeros_like(window[:, :1]).expand(-1, self.noise, -1, -1)
            window = self.noisy(window, noise_like(window, self.noise) if with_noise else no_noise)
        if self.guide is not None:
            guide = partial(self._called, self.guide, predictors=predictors)
            window = guided_input(guide, window, self.leads, self._bounded)
        return window

    def _log_odds(self, outputs: Tensor) -> Tensor:
        """Turn `outputs` into log-odds (batch, steps, thresholds, y, x)."""
        if isinstance(self.strategy, Direct):
            return self.strategy.log_odds(outputs)
        assert self.readout is not None
        return self.readout(outputs)

    def _encoded(self, frames: Tensor) -> Tensor:
        return self._padded(self.transform.encode(zero_filled(frames)))

    def _padded(self, fields: Tensor) -> Tensor:
        return mirror_pad(fields.flip(-2) if self.upside_down else fields, self.pad_to)

    def _unpadded(self, outputs: Tensor, past: Tensor) -> Tensor:
        outputs = crop_like(outputs, past).float()
        return outputs.flip(-2) if self.upside_down else outputs

    def _calibration_pair(self, batch: Batch) -> tuple[Array, Array]:
        (inputs,) = inputs_of(batch)
        observed = to_array(batch["future"][0])
        nowcast = run(self, inputs, len(observed), probabilities=True)
        if nowcast.probability is not None:
            return nowcast.probability, observed
        rate = torch.from_numpy(nowcast.rate)[None].nan_to_num()
        frames = torch.from_numpy(inputs.frames)[None]
        matched = probability_matched(rate, frames, inflow=self.forecasts_inflow)
        return to_array(torch.cat([rate, matched])), observed

    def _network(self, spec: Spec, inputs: int, leads: int, per_lead: int) -> nn.Module:
        sizes = {"in_channels": inputs, "out_channels": leads * per_lead, "leads": leads}
        network = build(spec, **sizes, layer_channels=self.layer_channels or 0)
        side = self.window or self.pad_to * -(-32 // self.pad_to)
        remedy = f"Let it take in_channels and out_channels, and check model.pad_to. {ONE_SIZE}"
        channels = (inputs, leads * per_lead, self._layers_for(network))
        require_shape(network, channels, (side, side), remedy)
        return network

    def _layers_for(self, network: nn.Module) -> int | None:
        """Return the channels of auxiliary predictors that `network` takes itself, or None."""
        return self.layer_channels if names(network, "layers") else None
