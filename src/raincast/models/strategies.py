"""The three ways in which `Learned` gets many lead times from a network, in the network's units."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from raincast.errors import ConfigError

# One call of a network: from a window of frames to its outputs, both (batch, channels, y, x).
Step = Callable[[Tensor], Tensor]
# Limits the growth of an output, given the latest observed frame.
Bound = Callable[[Tensor, Tensor], Tensor]

# Far outside any transform's range; it only keeps a long rollout from overflowing.
FEEDBACK_LIMIT = 1e4


@dataclass(frozen=True)
class Rollout:
    """An autoregressive rollout: each call predicts `leads` fields, which join the next input."""

    leads: int
    channels_per_lead = 1

    def run(self, step: Step, window: Tensor, steps: int, bound: Bound) -> Tensor:
        """Call `step` until it has given `steps` lead times."""
        latest, history = window[:, -1:], int(window.shape[1])
        outputs = [step(window)]
        for _ in range(self.leads, steps, self.leads):
            outputs[-1] = bound(outputs[-1], latest)
            reused = outputs[-1].clamp(-FEEDBACK_LIMIT, FEEDBACK_LIMIT)
            window = torch.cat([window, reused], dim=1)[:, -history:]
            outputs.append(step(window))
        return torch.cat(outputs, dim=1)[:, :steps]


@dataclass(frozen=True)
class Direct:
    """One call predicts `leads` lead times, each with a channel for every threshold."""

    leads: int
    channels_per_lead: int

    def run(self, step: Step, window: Tensor, steps: int, bound: Bound) -> Tensor:
        """Call `step` once. Probabilities cannot serve as the next input."""
        if steps > self.leads:
            raise ConfigError(
                f"This model predicts {self.leads} steps directly and cannot roll probabilities "
                f"out, but {steps} were asked for. Ask for fewer, or raise model.leads."
            )
        return step(window)[:, : steps * self.channels_per_lead]

    def log_odds(self, outputs: Tensor) -> Tensor:
        """Return log-odds (batch, steps, thresholds, y, x) that never rise with the threshold."""
        raw = torch.stack(outputs.split(self.channels_per_lead, dim=1), dim=1)
        drops = functional.softplus(raw[:, :, 1:]).cumsum(dim=2)
        return torch.cat([raw[:, :, :1], raw[:, :, :1] - drops], dim=2)


def guided_input(guide: Step, window: Tensor, leads: int, bound: Bound) -> Tensor:
    """Add `leads` fields to `window`: the rollout of a second, one-step network."""
    with torch.no_grad():
        guidance = Rollout(1).run(guide, window, leads, bound)
    return torch.cat([window, guidance], dim=1)
