"""At 900 x 900: CSI at 5 thresholds and FSS at 5 x 4 beside pysteps, and all default scores."""

import statistics
import time
from collections.abc import Iterator

import cv2
import torch

import raincast
from benchmarks import peers
from benchmarks.inputs import RY, wet_frames
from benchmarks.measuring import Result, in_own_process, seconds, speedup
from raincast.config.building import build
from raincast.config.composing import composed
from raincast.machine.memory import keep_freed_memory
from raincast.metrics import CSI, FSS
from raincast.metrics.base import Case
from raincast.metrics.scorecard import Scorecard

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
    for name, chances in (("deterministic", False), ("with probabilities", True)):
        # The CPU time of several threads also counts their spinning while they wait for each other.
        shared = f"{_all_scores(chances):.2f} CPU s on {torch.get_num_threads()} threads"
        alone, _ = in_own_process(_on_one_thread, chances)
        yield Result(f"default scores of a case, {name}, on one thread", alone, shared, at_most=0.5)


def _on_one_thread(has_chances: bool) -> float:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    return _all_scores(has_chances)


def _all_scores(has_chances: bool) -> float:
    keep_freed_memory()  # as the commands do
    frames, model = (
        torch.from_numpy(wet_frames(RY))[None],
        raincast.load("pretrained", device="cpu"),
    )
    with torch.no_grad():
        rate, chance = model(frames[:, :4], 12, probabilities=has_chances)
    case = Case(rate, frames[:, 1:], frames[:, 0], chance, model.thresholds)
    specs, durations = composed("evaluate", {}, [], {})["metrics"], []
    if not has_chances:  # as in an evaluation
        del specs["reliability"]
    card = Scorecard({n: build(spec, steps=12, step_min=5, cell_km=1) for n, spec in specs.items()})
    for _ in range(5):
        began = time.process_time()
        card.score(case)
        durations.append(time.process_time() - began)
    return statistics.median(durations)
