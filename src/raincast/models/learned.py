"""Any plain network as a nowcast."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from raincast.building import Spec, build
from raincast.errors import ConfigError, require_count
from raincast.losses import LogCosh
from raincast.models.base import Forecast
from raincast.models.trainable import Trainable
from raincast.models.transforms import Transform
from raincast.networks.warping import crop_like, mirror_pad

# Far outside any transform's range; it only keeps a long recursion from overflowing.
FEEDBACK_LIMIT = 1e4
Network = Callable[[Tensor], Tensor]


class Learned(Trainable):
    """A `network` from (batch, in_channels, y, x) to (batch, out_channels, y, x).

    One call predicts `leads` frames, which are fed back for longer leads; training goes through
    `rollout` calls. If `guided`, a second, one-step network of the same kind learns alongside, and
    its recursive forecast is a further input.

    With `thresholds`, the output is the log-odds of reaching each, and a threshold counts as
    forecast from a probability of `cutoff`. These cannot be fed back, so `leads` then defaults to
    all `steps`. Inputs are mirrored out to a multiple of `pad_to`, and turned upside down for a
    network that has learned with `row0` "south".
    """

    def __init__(
        self,
        *,
        network: Spec,
        transform: Spec,
        history: int = 4,
        leads: int | None = None,
        rollout: int = 1,
        guided: bool = False,
        pad_to: int = 32,
        row0: str = "north",
        thresholds: Sequence[float] = (),
        cutoff: float = 0.5,
        steps: int = 12,
        step_min: float | None = None,
        cell_km: float | None = None,
    ) -> None:
        leads = (steps if thresholds or guided else 1) if leads is None else leads
        counts = {"history": history, "leads": leads, "rollout": rollout, "pad_to": pad_to}
        for key, count in counts.items():
            require_count(f"model.{key}", count)
        if rollout > 1 and (thresholds or guided):
            raise ConfigError(
                "model.rollout feeds forecasts back, which a threshold loss or a guided model "
                "cannot do. Set model.rollout=1."
            )
        if not 0 < cutoff < 1:
            raise ConfigError(f"model.cutoff must be between 0 and 1, not {cutoff}.")
        parts = {"network": network, "transform": transform, "guided": guided, "row0": row0}
        output = {"thresholds": list(thresholds), "cutoff": cutoff}
        super().__init__({**parts, **counts, **output, "step_min": step_min, "cell_km": cell_km})
        self.history, self.leads, self.pad_to, self.cutoff = history, leads, pad_to, cutoff
        self.thresholds, self.gives_rate = tuple(thresholds), not thresholds
        self.train_steps, self.upside_down = leads * rollout, row0 == "south"
        self.transform: Transform = build(transform)
        self.network = self._network(network, history + leads * guided, leads, len(thresholds) or 1)
        self.guide = self._network(network, history, 1, 1) if guided else None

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
        outputs = [network(window)]
        for _ in range((steps - 1) // leads):
            fed_back = outputs[-1].clamp(-FEEDBACK_LIMIT, FEEDBACK_LIMIT)
            window = torch.cat([window, fed_back], dim=1)[:, -self.history :]
            outputs.append(network(window))
        return torch.cat(outputs, dim=1)

    def _inputs(self, past: Tensor) -> Tensor:
        inputs = self.transform.encode(past.where(past == past, 0))
        return mirror_pad(inputs.flip(-2) if self.upside_down else inputs, self.pad_to)

    def _restore(self, outputs: Tensor, past: Tensor) -> Tensor:
        outputs = crop_like(outputs, past).float()
        return outputs.flip(-2) if self.upside_down else outputs

    def _guided(self, window: Tensor) -> Tensor:
        if self.guide is not None:
            with torch.no_grad():
                recursive = self._recurse(self.guide, window, self.leads, 1)
            window = torch.cat([window, recursive], dim=1)
        return self.network(window)

    def _outputs(self, past: Tensor, steps: int) -> Tensor:
        if self.thresholds and steps > self.leads:
            raise ConfigError(
                f"This model predicts {self.leads} steps directly and cannot feed probabilities "
                f"back, but {steps} were asked for. Ask for fewer, or raise model.leads."
            )
        outputs = self._recurse(self._guided, self._inputs(past), steps, self.leads)
        outputs = self._restore(outputs, past)
        if self.thresholds:
            # Each threshold's log-odds are the previous one's less something positive.
            count = len(self.thresholds)
            raw = torch.stack(outputs.split(count, dim=1), dim=1)
            drops = functional.softplus(raw[:, :, 1:]).cumsum(dim=2)
            outputs = torch.cat([raw[:, :, :1], raw[:, :, :1] - drops], dim=2)
        return outputs[:, :steps]

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        outputs = self._outputs(past, steps)
        if not self.thresholds:
            return Forecast(self.transform.decode(outputs))
        probability = outputs.sigmoid()
        levels = outputs.new_tensor(self.thresholds)[:, None, None]
        reached = (levels * (probability >= self.cutoff)).amax(dim=2)
        return Forecast(reached, probability if probabilities else None)

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        target = self.transform.encode(future)
        loss = future.new_zeros(())
        if self.guide is not None:
            first = self._restore(self.guide(self._inputs(past)), past)
            loss = LogCosh(border=self.loss.border)(first, target[:, :1], future[:, :1])
        return loss + self.loss(self._outputs(past, self.train_steps), target, future)
