"""CSI at 5 thresholds and FSS at 5 x 4 on one frame of 900 x 900, beside pysteps."""

from collections.abc import Iterator

import torch

from benchmarks import peers
from benchmarks.inputs import wet_frames
from benchmarks.measuring import Result, seconds, speedup
from raincast.metrics import CSI, FSS

THRESHOLDS, WINDOWS = (0.125, 1, 5, 10, 15), (1, 5, 10, 20)


def run() -> Iterator[Result]:
    forecast, observed = wet_frames()[[0, 6]]
    pair = [torch.from_numpy(field)[None, None] for field in (forecast, observed)]

    def ours() -> None:
        for metric in (CSI(THRESHOLDS, steps=1), FSS(THRESHOLDS, WINDOWS, steps=1)):
            metric.update(*pair)
            metric.compute()

    peer_s = seconds(lambda: peers.csi_and_fss(forecast, observed, THRESHOLDS, WINDOWS))
    yield speedup("CSI and FSS", seconds(ours, 21), peer_s, 10)
