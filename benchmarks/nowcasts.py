"""One hour at 900 x 900, motion included, beside pysteps."""

from collections.abc import Iterator
from functools import partial

import raincast
from benchmarks import peers
from benchmarks.inputs import wet_frames
from benchmarks.measuring import Result, in_turns, seconds, speedup

GOALS = {
    peers.extrapolation: {"dense": 30, "dense_rotation": 20, "sparse": 30, "sparse_sd": 30},
    peers.sprog: {"pretrained": 15, "pretrained_sharp": 4},
}


def run() -> Iterator[Result]:
    frames = wet_frames()[:4]
    for peer, goals in GOALS.items():
        nowcasts = [partial(raincast.load(name).nowcast, frames, 12) for name in goals]
        timers = [partial(seconds, nowcast, 3) for nowcast in nowcasts]
        peer_s, *times = in_turns(partial(seconds, partial(peer, frames), 1), *timers, turns=5)
        for (name, goal), ours_s in zip(goals.items(), times, strict=True):
            yield speedup(f"{name} / {peer.__name__}", ours_s, peer_s, goal)
