"""Timing, peak memory, and results with their goals."""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass
class Result:
    what: str
    value: float
    detail: str = ""
    at_least: float = -math.inf
    at_most: float = math.inf

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        bounds = {">=": self.at_least, "<=": self.at_most}
        goal = " ".join(f"{sign} {x:g}" for sign, x in bounds.items() if math.isfinite(x))
        verdict = f"goal {goal} {'met' if self.met else 'MISSED'}" if goal else ""
        return f"{self.what:46}{self.value:9.3g}  {verdict:22}{self.detail}"


def speedup(what: str, ours_s: float, peer_s: float, goal: float) -> Result:
    detail = f"{ours_s:.3g} s against {peer_s:.3g} s"
    return Result(f"{what}, times as fast", peer_s / ours_s, detail, at_least=goal)


def seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """The median, which leaves out the first call's imports and cold caches."""
    durations = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        durations.append(time.perf_counter() - began)
    return statistics.median(durations)


def in_turns(*timers: Callable[[], float], turns: int) -> list[float]:
    """Each timer's median, from calling them in turns, since a shared machine's speed drifts."""
    rounds = [[timer() for timer in timers] for _ in range(turns)]
    return [statistics.median(durations) for durations in zip(*rounds, strict=True)]


def in_own_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """What `work` returns, and the peak resident memory in MiB. Needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    # Not ru_maxrss, which a new process inherits from the one that started it.
    own = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return result, own / 1024
