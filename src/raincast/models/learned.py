"""Any plain network as a nowcast."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from raincast.building import Spec, build
from raincast.errors import ConfigError, require_count
from raincast.losses import CRPS, LogCosh, MaskedLoss
from raincast.metrics.base import Array, to_array
from raincast.models.base import Forecast, allowed_share, past_of
from raincast.models.calibration import best_cutoffs, best_shares, by_lead, corrected, matched
from raincast.models.trainable import Batch, Trainable
from raincast.models.transforms import Transform
from raincast.networks.following import excess_motion, shifted
from raincast.networks.readout import Readout
from raincast.networks.side import SideInput, noise_like
from raincast.networks.warping import crop_like, mirror_pad
from raincast.nowcasting.inputs import Scale

# Far outside any transform's range; it only keeps a long recursion from overflowing.
FEEDBACK_LIMIT = 1e4
GROWTH = 2.0
Network = Callable[[Tensor], Tensor]


class Learned(Trainable):
    """A `network` from (batch, in_channels, y, x) to (batch, out_channels, y, x).

    One call predicts `leads` frames, which are fed back for longer leads. What is fed back holds
    at most `max_growth` times the newest frame's rain and peak; "auto" is 2 for raincast's own
    networks, and leaves others free. Training goes through `rollout` calls, a number that grows
    from 1 over the first `rollout_warmup` updates. If `guided`, a second, one-step network of the
    same kind learns alongside, and its recursive forecast is a further input.

    With `thresholds`, the output is the log-odds of reaching each, and a threshold counts as
    forecast from a probability of `cutoff`. These cannot be fed back, so `leads` then defaults to
    all `steps`. With `readout`, the network stays recursive, and a small head reads the log-odds
    from each of its fields. Inputs are mirrored out to a multiple of `pad_to`, and turned upside
    down for a network that has learned with `row0` "south".

    In forecasts, rain that is faster than `max_speed` cells a step is slowed down: the frames are
    shifted against the excess of their mean motion, and the leads are shifted back.

    Calibration replaces `cutoff` by one for each lead and threshold. For a rate, it mixes each
    lead with a copy that has the newest frame's intensities.

    With `noise`, it gives members: so many random fields are mixed into the inputs of each call,
    and are 0 for the one field. A network that draws its own needs 0 of them.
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
    ) -> None:
        direct = bool(thresholds) and not readout
        leads = (steps if direct or guided else 1) if leads is None else leads
        rollout = 1 if rollout is None else rollout
        if max_growth == "auto":
            max_growth = GROWTH if str(network.get("_target_")).startswith("raincast.") else None
        if max_growth is not None and (isinstance(max_growth, str) or not max_growth >= 1):
            raise ConfigError(f"model.max_growth must be at least 1, auto or null: {max_growth}.")
        require_count("model.rollout_warmup", rollout_warmup, minimum=0)
        counts = {"history": history, "leads": leads, "rollout": rollout, "pad_to": pad_to}
        for key, count in counts.items():
            require_count(f"model.{key}", count)
        if rollout > 1 and (direct or guided):
            raise ConfigError(
                "model.rollout feeds forecasts back, which a threshold loss or a guided model "
                "cannot do. Set model.rollout=1, or for thresholds model.readout=true."
            )
        if not 0 < cutoff < 1:
            raise ConfigError(f"model.cutoff must be between 0 and 1, not {cutoff}.")
        parts = {"network": network, "transform": transform, "guided": guided, "row0": row0}
        parts |= {"rollout_warmup": rollout_warmup, "max_growth": max_growth}
        output = {"thresholds": list(thresholds), "cutoff": cutoff, "readout": readout}
        output |= {} if noise is None else {"noise": noise}
        output |= {} if max_speed is None else {"max_speed": max_speed}
        super().__init__({**parts, **counts, **output, "step_min": step_min, "cell_km": cell_km})
        self.history, self.leads, self.pad_to, self.cutoff = history, leads, pad_to, cutoff
        self.thresholds, self.gives_rate = tuple(thresholds), not thresholds
        self.train_steps, self.upside_down = leads * rollout, row0 == "south"
        self.transform: Transform = build(transform)
        self.rollout, self.rollout_warmup, self.direct = rollout, rollout_warmup, direct
        self.max_growth, self.max_steps = max_growth, leads if direct else None
        per_lead = len(thresholds) if direct else 1
        self.network = self._network(network, history + leads * guided, leads, per_lead)
        levels = self.transform.encode(torch.tensor([0, *thresholds]))
        self.readout = Readout(levels) if thresholds and readout else None
        self.guide = self._network(network, history, 1, 1) if guided else None
        self.side_channels, self.gives_members, self.noise = history, noise is not None, noise
        self.max_speed = max_speed
        self.noisy = SideInput(history, noise, silent=False) if noise else None

    def own_loss(self) -> MaskedLoss:
        if self.noise is not None and not hasattr(self, "loss"):
            return CRPS(noise=self.noise)
        return super().own_loss()

    def _network(self, spec: Spec, inputs: int, leads: int, per_lead: int) -> nn.Module:
        outputs = leads * per_lead
        network = build(spec, in_channels=inputs, out_channels=outputs, leads=leads)
        side = self.pad_to * -(-32 // self.pad_to)
        try:
            with torch.no_grad():
                found = str(tuple(network.eval()(torch.zeros(1, inputs, side, side)).shape))
        except (RuntimeError, AttributeError) as error:
            found = f"an error ({str(error).splitlines()[0]})"
        if found != str((1, outputs, side, side)):
            raise ConfigError(
                f"{spec['_target_']} must turn {(1, inputs, side, side)} into "
                f"{(1, outputs, side, side)} for this model and loss, but gives {found}. Let it "
                "take in_channels and out_channels, and check model.pad_to."
            )
        return network.train()

    def _recurse(self, network: Network, window: Tensor, steps: int, leads: int) -> Tensor:
        newest, outputs = window[:, self.history - 1 : self.history], [network(window)]
        for _ in range((steps - 1) // leads):
            outputs[-1] = self._bounded(outputs[-1], newest)
            fed_back = outputs[-1].clamp(-FEEDBACK_LIMIT, FEEDBACK_LIMIT)
            window = torch.cat([window, fed_back], dim=1)[:, -self.history :]
            outputs.append(network(window))
        return torch.cat(outputs, dim=1)

    def _bounded(self, outputs: Tensor, newest: Tensor) -> Tensor:
        """Not in training, where rain that enters a small crop may well multiply."""
        if self.max_growth is None or self.training:
            return outputs
        rate, start = self.transform.decode(outputs.float()), self.transform.decode(newest)
        # Peaks first, so that one cell that runs away does not take the rain from all others.
        bounded = rate.minimum(self.max_growth * start.amax(dim=(-2, -1), keepdim=True))
        bounded = bounded * allowed_share(bounded, start, self.max_growth)
        return torch.where(bounded < rate, self.transform.encode(bounded), outputs)

    def _inputs(self, past: Tensor) -> Tensor:
        frames = past[:, -self.history :]
        return self._padded(self.transform.encode(frames.where(frames == frames, 0)))

    def _padded(self, fields: Tensor) -> Tensor:
        return mirror_pad(fields.flip(-2) if self.upside_down else fields, self.pad_to)

    def _restore(self, outputs: Tensor, past: Tensor) -> Tensor:
        outputs = crop_like(outputs, past).float()
        return outputs.flip(-2) if self.upside_down else outputs

    def _guided(self, window: Tensor) -> Tensor:
        if self.guide is not None:
            with torch.no_grad():
                recursive = self._recurse(self.guide, window, self.leads, 1)
            window = torch.cat([window, recursive], dim=1)
        return self.network(window)

    def _fields(self, past: Tensor, steps: int, *, drawn: bool = False) -> Tensor:
        layers = self.apart(past)[0]
        layers = None if layers is None else self._padded(layers)

        def network(window: Tensor) -> Tensor:
            if layers is not None:
                window = self.side(window, layers)
            if self.noisy is not None and self.noise:
                still = window[:, :1].expand(-1, self.noise, -1, -1) * 0
                window = self.noisy(window, noise_like(window, self.noise) if drawn else still)
            if steps < self.leads and self.guide is None and hasattr(self.network, "leads"):
                return self.network(window, steps)
            return self._guided(window)

        def fields_from(frames: Tensor) -> Tensor:
            outputs = self._recurse(network, self._inputs(frames), steps, self.leads)
            return self._restore(outputs, past)

        if self.max_speed is None or self.training or layers is not None:  # terrain stays put
            return fields_from(past)
        frames = past[:, -self.history :]
        shift, ages = excess_motion(frames, self.max_speed), list(range(self.history))[::-1]
        fields = fields_from(shifted(frames.where(frames == frames, 0), shift, ages))
        per_lead = len(self.thresholds) if self.direct else 1
        return shifted(fields, shift, [n // per_lead + 1 for n in range(int(fields.shape[1]))])

    def sample(self, past: Tensor, steps: int, members: int, scale: Scale) -> Iterable[Tensor]:
        each = [self._fields(past, steps, drawn=True)[:, :steps] for _ in range(members)]
        for lead in range(steps):
            yield self.transform.decode(torch.stack([own[:, lead] for own in each], dim=1))

    def _outputs(self, past: Tensor, steps: int) -> Tensor:
        if self.direct and steps > self.leads:
            raise ConfigError(
                f"This model predicts {self.leads} steps directly and cannot feed probabilities "
                f"back, but {steps} were asked for. Ask for fewer, or raise model.leads."
            )
        outputs = self._fields(past, steps)
        if self.readout is not None:
            outputs = self.readout(outputs)
        elif self.thresholds:
            # Each threshold's log-odds are the previous one's less something positive.
            count = len(self.thresholds)
            raw = torch.stack(outputs.split(count, dim=1), dim=1)
            drops = functional.softplus(raw[:, :, 1:]).cumsum(dim=2)
            outputs = torch.cat([raw[:, :, :1], raw[:, :, :1] - drops], dim=2)
        return outputs[:, :steps]

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        outputs = self._outputs(past, steps)
        if not self.thresholds:
            rate = self.transform.decode(outputs)
            if shares := self.calibration.get("matching"):
                share = rate.new_tensor(by_lead(shares, steps))[:, None, None]
                rate = corrected(rate, matched(rate, past[:, -1:]), share).clamp(min=0)
            return Forecast(rate)
        probability = outputs.sigmoid()
        cutoffs = by_lead(self.calibration.get("cutoffs", [[self.cutoff]]), steps)
        passed = probability >= outputs.new_tensor(cutoffs)[..., None, None]
        reached = (outputs.new_tensor(self.thresholds)[:, None, None] * passed).amax(dim=2)
        return Forecast(reached, probability if probabilities else None)

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        pairs = [map(self._calibration_pair, batches) for batches in sources]
        if self.thresholds:
            return {"cutoffs": best_cutoffs(pairs, self.thresholds, self.cutoff)}
        return {"matching": best_shares(pairs)}

    def _calibration_pair(self, batch: Batch) -> tuple[Array, Array]:
        rate, values = self(past_of(batch), batch["future"].shape[1], True)
        if values is None:
            rate = rate.nan_to_num()
            values = torch.stack([rate, matched(rate, batch["past"][:, -1:])], dim=1)
        return to_array(values[0]), to_array(batch["future"][0])

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        target = self.transform.encode(future)
        loss = future.new_zeros(())
        if self.guide is not None:
            first = self._restore(self.guide(self._inputs(past)), past)
            loss = LogCosh(border=self.loss.border)(first, target[:, :1], future[:, :1])
        steps = min(self.leads * self._calls(), future.shape[1])
        observed = target[:, :steps], future[:, :steps]
        if count := self.loss.members:
            fields = self._fields(past.repeat_interleave(count, dim=0), steps, drawn=True)
            return loss + self.loss(fields.unflatten(0, (-1, count)).transpose(1, 2), *observed)
        if self.readout is None:
            return loss + self.loss(self._outputs(past, steps), *observed)
        # What is fed back must stay a field of rain, or it drifts beyond the trained leads.
        fields = self._fields(past, steps)
        loss = loss + LogCosh(border=self.loss.border)(fields, *observed)
        return loss + self.loss(self.readout(fields), *observed)

    def _calls(self) -> int:
        """Single steps are cheap and teach the motion, so most of the warm-up goes to them."""
        if not self.training or self.global_step >= self.rollout_warmup:
            return self.rollout
        return 1 + int((self.rollout - 1) * (self.global_step / self.rollout_warmup) ** 2)
