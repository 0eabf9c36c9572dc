import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from raincast import RaincastError
from raincast.data.datamodule import RadarDataModule
from raincast.data.samplers import TrainingSampler, each_case_once
from raincast.data.sequences import Draw
from tests import made_up

PRESENT = [step for step in range(41) if step != 10]
# Each value tells its step, row and column.
CODED = np.float32([48 * s + np.add.outer(2 * np.arange(20), np.arange(30) / 16) for s in PRESENT])


@pytest.fixture(scope="module")
def coded(tmp_path_factory):
    path = tmp_path_factory.mktemp("coded") / "rain.nc"
    return made_up.write_cf(path, CODED, made_up.times(41)[PRESENT])


def steps_of(batch):
    return (torch.cat([batch["past"], batch["future"]], dim=1)[:, :, 0, 0] // 48).int().tolist()


def test_targets_follow_inputs_and_no_sequence_spans_a_gap_or_two_splits(coded):
    split = {"train": 0.5, "validation": 0.25, "test": 0.25}
    data = RadarDataModule(coded, history=3, steps=2, split=split)
    expected = {
        data.train_dataloader: [range(s, s + 4) for s in [*range(7), *range(11, 18)]],
        data.val_dataloader: [range(s, s + 5) for s in range(21, 27)],
        data.test_dataloader: [range(s, s + 5) for s in range(29, 37)],
    }
    for loader, sequences in expected.items():
        assert sorted(s for batch in loader() for s in steps_of(batch)) == list(
            map(list, sequences)
        )


def test_crops_flips_and_turns_treat_all_frames_alike(coded):
    augment = {"crop": 8, "flip": True, "rotate": True}
    sequences = RadarDataModule(coded, augment=augment).first.sequences("train")
    orientations, corners = set(), set()
    for seed in range(80):
        item = sequences[Draw(0, seed)]
        first = item["past"][0]
        np.testing.assert_array_equal(item["future"][0], first + 4 * 48)
        orientations.add((first[1, 0] - first[0, 0], first[0, 1] - first[0, 0]))
        corners.add(first.min())
    assert (first.shape, len(orientations)) == ((8, 8), 8)
    assert len(corners) > 40


def test_zoom_and_intensity_scale_the_field(coded):
    augment = {"crop": 8, "zoom": [2, 2], "intensity": [0.5, 0.5]}
    first = RadarDataModule(coded, augment=augment).first.sequences("train")[0]["past"][0]
    assert (16 * (first[0] - first[0, 0])).tolist() == [0, 0, 0.5, 0.5, 1, 1, 1.5, 1.5]


def test_the_domain_is_central_and_clutter_becomes_0_dbz(coded):
    frame = RadarDataModule(coded, domain=10).first.sequences("train")[0]["past"][0]
    np.testing.assert_array_equal(frame, CODED[0, 5:15, 10:20])
    frame = RadarDataModule(coded, clutter_dbz=50).first.sequences("train")[0]["past"][1]
    np.testing.assert_allclose(frame[:2, 0], [48, 200 ** (-1 / 1.6)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_workers_give_the_same_batches(coded, start_method):
    def batches(**options):
        data = RadarDataModule(coded, augment={"crop": 8, "flip": True}, **options)
        return torch.cat([batch["past"] for batch in data.train_dataloader()])

    assert torch.equal(batches(), batches(workers=2, start_method=start_method))


def test_an_empty_split_says_what_to_change(coded):
    with pytest.raises(RaincastError, match=r"No validation sequence.*6 frames.*data\.split"):
        RadarDataModule(coded).setup("fit")


def test_ranks_and_epochs_draw_differently():
    draws = [
        list(TrainingSampler(10, 10, 2, done, 0, rank, 2))
        for done in (lambda: 0, lambda: 3)
        for rank in (0, 1)
    ]
    assert sorted(draw.position for draw in draws[0] + draws[1]) == list(range(10))
    assert len({draw.seed for part in draws for draw in part}) == 20


@given(st.integers(1, 20), st.integers(1, 8))
def test_each_case_counts_once_and_ranks_stay_in_step(cases, ranks):
    dealt = [each_case_once(cases, rank, ranks) for rank in range(ranks)]
    assert sorted(d.position for draws in dealt for d in draws if d.counted) == list(range(cases))
    assert len(set(map(len, dealt))) == 1


def test_thinning_keeps_whole_steps_and_coarsening_averages(coded):
    data = RadarDataModule(coded, thin=2, coarsen=2, split={"train": "all"})
    item = data.first.sequences("train")[0]
    blocks = CODED[:9:2].reshape(5, 10, 2, 15, 2).mean(axis=(2, 4))
    np.testing.assert_allclose(np.concatenate([item["past"], item["future"]]), blocks)
    first = data.first
    assert (first.step_s, first.store.grid.cell_km, first.store.grid.west) == (600, 2, 500)
    assert (item["step_min"], item["lead_min"].tolist()) == (10, [10])


def test_sources_keep_their_own_split_and_are_drawn_by_their_shares(coded, small_store):
    sources = [
        {"name": "coded", "path": coded, "share": 3, "split": {"train": 0.2, "validation": None}},
        {"path": small_store, "split": {"validation": 0.2, "test": 0.1}},
    ]
    settings = {"sources": sources, "steps": 2, "augment": {"crop": 8}}
    data = RadarDataModule(**settings, samples_per_epoch=400, batch_size=400)
    (batch,) = data.train_dataloader()
    assert (batch["source"] == 0).float().mean() == pytest.approx(0.75, abs=0.06)
    assert batch["future"][batch["source"] == 0].max() < 8 * 48
    assert [case["past"].shape[2:] for case in data.val_dataloader()] == [(48, 56)] * 7
    assert RadarDataModule(**settings, source="store").first.store.grid.shape == (48, 56)
    with pytest.raises(RaincastError, match=r"data\.augment\.crop to at most 20"):
        RadarDataModule(sources=sources, steps=2).setup("fit")


@given(st.integers(0, 10_000))
def test_drawn_times_stay_inside_their_run_and_split(coded, seed):
    timing = {"targets": 3, "horizon_min": 60, "thinned": 0.5}
    data = RadarDataModule(coded, split={"train": 0.8, "test": None}, augment={"timing": timing})
    sequences = data.first.sequences("train")
    item = sequences[Draw(seed % len(sequences), seed)]
    past, future = (item[key][:, 0, 0] // 48 for key in ("past", "future"))
    assert np.diff(past).tolist() == [item["step_min"] / 5] * 3
    assert (5 * (future - past[-1])).tolist() == item["lead_min"].tolist()
    assert 0 < item["lead_min"].min() <= item["lead_min"].max() <= 60
    assert future.max() < 10 or 10 < past[0] < future.max() <= 32


def test_only_older_inputs_are_spoilt_and_a_whole_drift_does_not_jitter(coded):
    spoilt = RadarDataModule(coded, augment={"spoil": 1}).first.sequences("train")
    items = [spoilt[Draw(0, seed)] for seed in range(30)]
    assert all((item["past"][-1] == CODED[3]).all() for item in items)
    assert all(not np.array_equal(item["past"], CODED[:4]) for item in items)
    augment = {"crop": 3, "drift": 1, "whole_cells": True}
    drifting = RadarDataModule(coded, augment=augment).first.sequences("train")
    changes = np.diff([drifting[Draw(0, seed)]["past"][:, 1, 1] for seed in range(60)])
    changes = changes[np.isfinite(changes).all(axis=1)]
    assert (changes == changes[:, :1]).all()
    assert len(np.unique(changes)) == 9


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "forkserver"])
def test_a_program_ends_though_its_workers_have_several_threads(method, small_store):
    program = (
        "from raincast.data import RadarDataModule\n"
        f"data = RadarDataModule({str(small_store)!r}, workers=1, start_method={method!r})\n"
        "loader = data.train_dataloader()\n"
        "next(iter(loader))"
    )
    # Any thread of a worker may get a signal, and NumPy starts its own on import.
    threaded = os.environ | {"OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", program], check=True, timeout=100, env=threaded)


def test_validation_spreads_its_cases_over_each_source(small_store):
    split = {"train": 0.2, "validation": 0.8, "test": None}
    sources = [{"name": name, "path": small_store} for name in "ab"]
    data = RadarDataModule(sources=sources, split=split, steps=1, validation_cases=5)
    every_time = data.first.sequences("validation").times.astype(int)
    served = [(int(x["source"]), int(x["time"])) for x in data.val_dataloader()]
    assert {source for source, _ in served[:2]} == {0, 1}
    times = sorted(time for source, time in served if source == 0)
    np.testing.assert_allclose(times, np.quantile(every_time, np.linspace(0, 1, 5)), atol=150)


def test_a_longer_rollout_keeps_the_validation_cases_and_sees_no_test_frame(small_store):
    short, long = (RadarDataModule(small_store, steps=2, train_steps=n) for n in (1, 5))
    (cases,), (longer,) = short.validation_sequences(), long.validation_sequences()
    np.testing.assert_array_equal(longer.times, cases.times)
    last = longer[len(longer) - 1]["future"]  # whose two targets end the split
    np.testing.assert_array_equal(last[:2], cases[len(cases) - 1]["future"])
    assert np.isnan(last).all(axis=(1, 2)).tolist() == [False, False, True, True, True]
