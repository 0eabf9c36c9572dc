"""Crops that follow the rain, and curricula."""

import numpy as np
import pytest

from raincast.archive.ingest import ingest
from raincast.data import RadarDataModule
from raincast.data.sequences import Draw
from tests import made_up

ALL_TRAINING = {"train": "all", "validation": None, "test": None}


def test_a_crop_that_follows_the_rain_sees_it_stand_still(tmp_path):
    made_up.write_cf(tmp_path / "rain.nc", made_up.showers(8, (128, 128), (3, -2)))
    ingest(tmp_path / "rain.nc", tmp_path / "store")

    def change(follow):
        augment = {"crop": 64, "follow": follow, "whole_cells": True}
        data = RadarDataModule(tmp_path / "store", split=ALL_TRAINING, augment=augment)
        batch = next(iter(data.train_dataloader()))
        return np.nanmean(abs(batch["future"][:, 0] - batch["past"][:, 0]))

    assert change(True) < 0.02 < 1 < change(False)


def test_a_curriculum_lengthens_and_widens_the_batches_by_their_number(small_store):
    stages = [{"until": 3, "leads": 2, "crop": 24}, {"until": 1, "leads": 1, "crop": 16}]
    data = RadarDataModule(
        small_store, split=ALL_TRAINING, train_steps=3, samples_per_epoch=8,
        augment={"crop": 32, "curriculum": stages},
    )  # fmt: skip
    shapes = [tuple(batch["future"].shape[1:3]) for batch in data.train_dataloader()]
    assert shapes == [(1, 16), (2, 24), (2, 24), (3, 32)]


def test_crops_prefer_a_small_storm_to_wide_drizzle(tmp_path):
    rain = np.zeros((8, 128, 512))
    rain[:, :, :256], rain[:, 56:72, 440:456] = 0.05, 25  # the storm has four fifths of the rain
    ingest(made_up.write_cf(tmp_path / "a.nc", rain), tmp_path / "store")
    augment = {"crop": 64, "crop_tries": 9}
    data = RadarDataModule(tmp_path / "store", split=ALL_TRAINING, augment=augment)
    sequences = data.first.sequences("train")
    storms = [sequences[Draw(0, seed)]["past"].max() > 10 for seed in range(200)]
    assert np.mean(storms) == pytest.approx(0.8, abs=0.1)
