"""One hour at 900 x 900, motion included, beside pysteps."""

from collections.abc import Iterator
from functools import partial

import raincast
from benchmarks import peers
from benchmarks.inputs import wet_frames
from benchmarks.measuring import Result, seconds, speedup

GOALS = {
    peers.extrapolation: {"dense": 30, "dense_rotation": 20, "sparse": 30, "sparse_sd": 30},
    peers.sprog: {"pretrained": 15, "pretrained_sharp": 4},
}


def run() -> Iterator[Result]:
    frames = wet_frames()[:4]
    for peer, goals in GOALS.items():
        peer_s = seconds(partial(peer, frames), 3)
        for name, goal in goals.items():
            ours_s = seconds(partial(raincast.load(name).nowcast, frames, 12))
            yield speedup(f"{name} / {peer.__name__}", ours_s, peer_s, goal)
