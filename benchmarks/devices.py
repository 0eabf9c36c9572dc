"""This machine's GPUs, or else CPU processes: their scores, their speed and their wait for data."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

import raincast
from benchmarks.measuring import Result
from raincast.archive.ingest import ingest
from raincast.archive.sample import sample_store
from raincast.radar.options import ReadOptions

GPUS = torch.cuda.device_count()
DEVICES, SIDE, STEPS, WARM_UP = (GPUS, 900, 60, 10) if GPUS else (2, 64, 8, 2)
QUIET = ["logger=csv", "trainer.enable_progress_bar=false"]


class Stopwatch(Callback):
    """Waits for the device around each step, so that the time between them is the loader's."""

    def __init__(self) -> None:
        self.marks: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:
        if GPUS:
            torch.cuda.synchronize()
        self.marks.append(time.perf_counter())

    on_train_batch_end = on_train_batch_start

    def on_train_end(self, trainer: Trainer, _: Any) -> None:
        if trainer.is_global_zero:
            (Path(trainer.default_root_dir) / "marks.json").write_text(json.dumps(self.marks))


def _on(count: int, accelerator: str = "cuda" if GPUS else "cpu") -> list[str]:
    strategy = ["trainer.strategy=ddp"] * (count > 1)
    return [*QUIET, f"trainer.accelerator={accelerator}", f"trainer.devices={count}", *strategy]


def _scores(folder: Path, devices: list[str]) -> np.ndarray:
    settings = [*devices, "every=12", "report=false"]
    result = raincast.evaluate("pretrained", metrics="rainnet", overrides=settings, run_dir=folder)
    return result.scores.query("metric in ('mae', 'csi', 'fss')")["value"].to_numpy()


def _large_store(folder: Path) -> Path:
    """Wet hours of the sample, repeated side by side to RY's size."""
    rain = raincast.read(sample_store()).sel(time=slice("2018-05-13T12:00", "2018-05-13T17:00"))
    np.save(folder / "rain.npy", np.tile(rain.values, (1, 5, 4))[:, :900, :900])
    facts = {"unit": "mm/h", "row0": "north", "cell_km": 1, "start": "2018-05-13", "step_min": 5}
    ingest(folder / "rain.npy", folder / "store", ReadOptions(**facts))
    return folder / "store"


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plain, spread = _scores(folder / "a", _on(1, "cpu")), _scores(folder / "b", _on(DEVICES))
        what = f"{DEVICES} {'GPUs' if GPUS else 'CPU processes'} / one CPU, largest difference"
        yield Result(what, np.nanmax(np.abs(spread - plain)), "in MAE, CSI, FSS", at_most=0.01)
        store = _large_store(folder)
        for count in range(1, DEVICES + 1):
            settings = [*_on(count), f"trainer.max_steps={STEPS}", f"data.augment.crop={SIDE}"]
            settings += [
                "data.split.validation=null",
                f"data.samples_per_epoch={4 * STEPS * count}",
            ]
            settings += ["data.batch_size=2", f"+callbacks.watch._target_={__name__}.Stopwatch"]
            run = raincast.train(
                "rainnet", data=store, overrides=settings, run_dir=folder / str(count)
            )
            spans = np.diff(json.loads((run.folder / "marks.json").read_text())[2 * WARM_UP - 1 :])
            waiting = f"{spans[::2].sum() / spans.sum():.1%} waiting for data"
            rate = 2 * count * (STEPS - WARM_UP) / spans.sum()
            yield Result(f"RainNet at {SIDE} x {SIDE} on {count}, samples a second", rate, waiting)
