"""A year of RY, rehearsed: 105,000 frames of 900 x 900 that repeat real ones under other dates."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Callback

from benchmarks.inputs import long_archive
from benchmarks.measuring import Result, in_own_process
from benchmarks.memory import run_command
from raincast.archive.ingest import ingest
from raincast.archive.store import Index
from raincast.config.composing import composed
from raincast.config.settings import TrainSettings
from raincast.data.sequences import Draw
from raincast.runs.wiring import make_data

FRAMES, CASES = 105_000, (100, 1000)
TEST_FRAMES = 21_000  # the last fifth


class FirstStep(Callback):
    """Notes when the first step has ended, and stops the training."""

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        (Path(trainer.default_root_dir) / "first-step").write_text(str(time.time()))
        trainer.should_stop, trainer.limit_val_batches = True, 0


def _year(folder: Path) -> Path:
    """Return a store whose index repeats the frames of RAINCAST_RY_DAYS, or of one real hour."""
    source = os.environ.get("RAINCAST_RY_DAYS") or long_archive(folder / "files", 96)
    ingest(source, store := folder / "store", workers=2)
    index = Index.load(store)
    index.records = np.resize(index.records, FRAMES)
    index.records["time"] = np.datetime64("2001-01-01", "s") + 300 * np.arange(FRAMES)
    index.save(store)
    return store


def _crops_a_second(data: list[str]) -> float:
    settings = TrainSettings.of(composed("train", {"model": "shipped/evolving_4"}, data, {}))
    sequences = make_data(settings).first.sequences("train")
    positions = np.random.default_rng(0).integers(len(sequences), size=1000)
    began = time.process_time()
    for seed, position in enumerate(positions):
        sequences[Draw(position, seed)]
    return len(positions) / (time.process_time() - began)


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data = ["data=radar", f"data.path={_year(folder)}", "logger=csv"]
        training = ["train", *data, "model=shipped/evolving_4", "calibrate=false"]
        training += [f"+callbacks.first._target_={__name__}.FirstStep", f"run_dir={folder}/train"]
        began = time.time()
        in_own_process(run_command, training)
        first_s = float((folder / "train/first-step").read_text()) - began
        yield Result("seconds to the end of the first training step", first_s, at_most=30)
        yield Result("crops of `pretrained` a second, on one core", _crops_a_second(data))
        peaks = []
        for count in CASES:
            scoring = ["evaluate", *data, "model=persistence", f"every={TEST_FRAMES // count}"]
            began = time.time()
            peaks.append(in_own_process(run_command, [*scoring, f"run_dir={folder}/{count}"])[1])
        yield Result("seconds for each case of persistence", (time.time() - began) / count)
        detail = f"{peaks[1]:.0f} MiB against {peaks[0]:.0f} MiB"
        yield Result(
            "peak memory at 1,000 cases over 100", peaks[1] / peaks[0], detail, at_most=1.1
        )
