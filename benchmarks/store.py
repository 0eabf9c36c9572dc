"""Five-frame sequences from a store beside wradlib, and selection over twelve years."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from torch.utils.data import DataLoader
from wradlib.io import read_radolan_composite

from benchmarks.inputs import RY, radar_files
from benchmarks.measuring import Result, in_turns, seconds, speedup
from raincast.archive.index import RECORD
from raincast.archive.ingest import ingest
from raincast.archive.store import FrameStore
from raincast.data.augmentation import Augmentation
from raincast.data.selection import Selection, select
from raincast.data.sequences import Draw, Sequences
from raincast.data.splits import PARTS, Split


def run() -> Iterator[Result]:
    yield from _loading()
    yield from _selection()


def _loading() -> Iterator[Result]:
    files = radar_files(RY)
    newest = np.arange(3, len(files) - 1)

    def peer() -> None:
        for last in newest:
            np.stack([read_radolan_composite(str(path))[0] for path in files[last - 3 : last + 2]])

    def time_peer() -> float:
        return seconds(peer, 1) / len(newest)

    with tempfile.TemporaryDirectory() as folder:
        ingest(files, folder)
        store = FrameStore(folder)
        # Whole frames are bound by decompression; docs/figures.md has the profile.
        for what, crop, goal in (("900 x 900", None, 3), ("256 x 256 crops", 256, 20)):
            sequences = Sequences(
                store, newest, 4, 1, augmentation=crop and Augmentation(crop=crop)
            )
            ours_s, peer_s = in_turns(partial(_each, sequences), time_peer, turns=7)
            yield speedup(what, ours_s, peer_s, goal)
            yield Result("  through one loader worker, a second", _delivered(sequences))
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*.*"))
        original = sum(path.stat().st_size for path in files)
        detail = f"{stored / len(files) / 1e3:.0f} kB a frame"
        yield Result("size, ratio to the gzipped files", stored / original, detail)


def _each(sequences: Sequences) -> float:
    draws = [Draw(seed % len(sequences), seed) for seed in range(45)]

    def load() -> None:
        for draw in draws:
            sequences[draw]

    return seconds(load, 1) / len(draws)


def _delivered(sequences: Sequences) -> float:
    draws = [Draw(seed % len(sequences), seed) for seed in range(400)]
    loader = DataLoader(sequences, 2, sampler=draws, num_workers=1, persistent_workers=True)
    return len(draws) / seconds(lambda: sum(1 for _ in loader), 3)


def _selection() -> Iterator[Result]:
    random = np.random.default_rng(0)
    times = np.arange("2006-01-01", "2018-01-01", 300, "datetime64[s]")
    records = np.zeros(len(times), RECORD)
    records["time"], records["valid"] = times, 600_000
    records["wet"], records["core"] = (random.integers(200_000, size=(len(times), 1)),) * 2
    records = records[random.random(len(times)) > 0.001]
    years = [[f"{a}-01-01", f"{b}-12-31"] for a, b in ((2006, 2013), (2014, 2015), (2016, 2017))]
    split = Split(**dict(zip(PARTS, years, strict=True)), months=[5, 6, 7, 8, 9])
    for name, selection in (
        ("wet fraction", Selection(min_wet_fraction=0.1)),
        ("heavy sequences", Selection(condition="C6", heavy=True)),
    ):

        def choose(selection: Selection = selection) -> int:
            return sum(
                len(select(records, (900, 900), 300, mask, selection, history=4, steps=12))
                for mask in split.masks(records["time"]).values()
            )

        detail = f"{choose():,} sequences from {len(records):,} frames"
        yield Result(f"selection by {name}, s", seconds(choose, 3), detail, at_most=2)
