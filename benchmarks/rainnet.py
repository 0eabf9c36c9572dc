"""One step of the paper-size RainNet at 900 x 900, beside its plain forward pass."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from benchmarks.inputs import RY, YW, wet_frames
from benchmarks.measuring import Result, in_own_process, in_turns, seconds, speedup
from raincast.models.transforms import LogDepth
from raincast.networks.rainnet import RainNet
from raincast.networks.warping import mirror_pad
from raincast.radar.units import Field


def _network(fast: bool) -> RainNet:
    torch.manual_seed(0)
    return RainNet(fast=fast).eval()


@torch.no_grad()
def _step(network: RainNet, frames: Field) -> Field:
    rate = torch.from_numpy(np.nan_to_num(frames))[None]
    return network(mirror_pad(LogDepth().encode(rate), 32)).numpy()


def _first_step(fast: bool, frames: Field) -> Field:
    return _step(_network(fast), frames)


def run() -> Iterator[Result]:
    networks = [_network(fast) for fast in (True, False)]
    cases = [(name, wet_frames(name)[:4], 2.0) for name in (RY, YW)]
    # The worst case, since no two cells are equal. Matrix products take 85% of its time.
    drizzle = np.random.default_rng(0).random((4, 900, 900), np.float32)
    for name, frames, goal in [*cases, ("made-up rain in every cell", drizzle, 1.5)]:
        timers = [partial(seconds, partial(_step, network, frames), 1) for network in networks]
        yield speedup(name, *in_turns(*timers, turns=3), goal)
        fast, fast_mib = in_own_process(_first_step, True, frames)
        plain, plain_mib = in_own_process(_first_step, False, frames)
        difference, spread = np.abs(fast - plain).max(), f"outputs span {np.ptp(plain):.3g}"
        yield Result("  largest difference", difference, spread, at_most=1e-3)
        peaks = f"{fast_mib:.0f} MiB against {plain_mib:.0f} MiB"
        yield Result("  peak memory, ratio", fast_mib / plain_mib, peaks, at_most=1)
