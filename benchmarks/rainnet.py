"""One step of the paper-size RainNet at 900 x 900, beside its plain forward pass."""

from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.inputs import RY, YW, wet_frames
from benchmarks.measuring import Result, in_own_process, seconds, speedup
from raincast.models.transforms import LogDepth
from raincast.networks.rainnet import RainNet
from raincast.networks.warping import mirror_pad
from raincast.radar.units import Field


def _step(frames: Field, fast: bool) -> tuple[Field, float]:
    torch.manual_seed(0)
    network = RainNet(fast=fast).eval()
    inputs = mirror_pad(LogDepth().encode(torch.from_numpy(np.nan_to_num(frames))[None]), 32)
    outputs = []
    with torch.no_grad():
        network(inputs[..., :64, :64])
        duration = seconds(lambda: outputs.append(network(inputs).numpy()), 3)
    return outputs[0], duration


def run() -> Iterator[Result]:
    for name in (RY, YW):
        frames = wet_frames(name)[:4]
        (plain, plain_s), plain_mib = in_own_process(_step, frames, False)
        (fast, fast_s), fast_mib = in_own_process(_step, frames, True)
        yield speedup(name, fast_s, plain_s, 2)
        difference, spread = np.abs(fast - plain).max(), f"outputs span {np.ptp(plain):.3g}"
        yield Result("  largest difference", difference, spread, at_most=1e-3)
        peaks = f"{fast_mib:.0f} MiB against {plain_mib:.0f} MiB"
        yield Result("  peak memory, ratio", fast_mib / plain_mib, peaks, at_most=1)
