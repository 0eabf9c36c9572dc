"""Twenty members for an hour at 900 x 900, beside pysteps' STEPS, which takes minutes."""

import tempfile
from collections.abc import Iterator
from functools import partial

import raincast
from benchmarks.inputs import YW, radar_files, wet_frames
from benchmarks.measuring import Result, in_own_process, seconds, speedup
from benchmarks.memory import run_command

MEMBERS = 20


def run() -> Iterator[Result]:
    from benchmarks import peers  # not into the process whose memory is measured

    frames = wet_frames()[:4]
    ours_s = seconds(partial(raincast.load("pretrained").ensemble, frames, 12, MEMBERS), 3)
    peer_s = seconds(partial(peers.steps, frames, MEMBERS), 1)
    yield speedup("pretrained / STEPS", ours_s, peer_s, 45)
    with tempfile.TemporaryDirectory() as folder:
        source = f"source={radar_files(YW)[0].parent}"
        command = ["predict", source, f"members={MEMBERS}", f"output={folder}/nowcast.nc"]
        peak = in_own_process(run_command, command)[1] * 2**20 / 1e9
    yield Result("the whole command on 1100 x 900, GB", peak, at_most=2)
