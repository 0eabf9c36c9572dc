import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import raincast
from raincast.archive.store import FrameStore
from raincast.data import RadarDataModule
from raincast.nowcasting import layers as layers_module
from raincast.nowcasting.layers import Layers
from tests import made_up

MINUTE = np.timedelta64(1, "m")


def write_fixed(path, values):
    made_up.cf_dataset(values[None], units="m").isel(time=0, drop=True).to_netcdf(path)
    return path


def write_runs(path, first="2020-06-01T10:00", count=8):
    """Hourly runs of a weather model. Each field holds 10 times its run's number, plus its lead."""
    plain = made_up.cf_dataset(np.zeros((1, 48, 56)))["rain"].isel(time=0, drop=True)
    runs = xr.DataArray(
        10.0 * np.arange(count), {"time": pd.date_range(first, periods=count, freq="h")}
    )
    leads = xr.DataArray(np.arange(4), {"step": pd.to_timedelta(np.arange(4), "h")})
    dataset = (runs + leads + plain).to_dataset(name="cape")
    dataset.assign_attrs(projection=made_up.PROJECTION).to_netcdf(path)
    return path


def rain_over_a_hill(folder, name, column, seed):
    """Scattered showers that start in one frame, and in the next have grown only over the hill."""
    random, (y, x) = np.random.default_rng(seed), np.indices((32, 64))
    hill = np.exp(-((x - column) ** 2 + (y - 16) ** 2) / 120).astype(np.float32)
    starts = [
        made_up.showers(1, hill.shape, seed=n)[0] / 4 + 0.5 for n in random.integers(9999, size=30)
    ]
    frames = np.stack([frame for start in starts for frame in (start, start * (1 + 4 * hill))])
    when = made_up.times(90)[np.arange(90) % 3 < 2]
    return made_up.write_cf(folder / f"{name}.nc", frames, when), write_fixed(
        folder / f"{name}-hill.nc", 900 * hill
    )


@pytest.mark.slow
def test_a_model_that_sees_the_hill_knows_where_rain_grows_on_another_map(tmp_path):
    (rain, hill), (other_rain, other_hill) = (
        rain_over_a_hill(tmp_path, name, column, column) for name, column in (("a", 20), ("b", 44))
    )
    frames, errors = raincast.read(other_rain), []
    for layers in ([], [f"+layers.terrain.path={hill}"]):
        settings = [
            *(
                "data.steps=1",
                "data.batch_size=4",
                "data.augment.crop=32",
                "data.augment.flip=true",
            ),
            *(
                "model.history=1",
                "model.network.width=2",
                "calibrate=false",
                "model.max_growth=null",
            ),
            *("trainer.max_steps=150", "data.samples_per_epoch=600", "optimizer.lr=0.01"),
            *("logger=csv", "trainer.enable_progress_bar=false", *layers),
        ]
        run = raincast.train(data=rain, overrides=settings, run_dir=tmp_path / str(len(layers)))
        model = raincast.load(run.best)
        model.use_layers({"terrain": other_hill})
        errors.append(np.abs(model.nowcast(frames[:1], 1).values - frames[1].values).mean())
    assert errors[1] < 0.5 * errors[0]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return write_runs(tmp_path_factory.mktemp("runs") / "runs.nc")


@given(minutes=st.integers(0, 300), delay=st.integers(0, 120))
def test_a_layer_issued_after_forecast_time_is_never_read(small_store, runs, minutes, delay):
    layers = Layers.of({"cape": {"path": runs, "changes": True, "delay_min": delay}})
    time, read = np.datetime64("2020-06-01T12:00", "s") + minutes * MINUTE, []
    with pytest.MonkeyPatch.context() as patch:
        field = layers_module.Predictor.field
        patch.setattr(layers_module.Predictor, "field", lambda *a: read.append(a[1]) or field(*a))
        value = layers.at(FrameStore(small_store).grid, time, np.zeros((48, 56)))[0, 0, 0]
    run = (120 + minutes - delay) // 60
    assert value == 10 * run + (120 + minutes - 60 * run + 29) // 60
    assert [entry.issued + delay * MINUTE <= time for entry in read] == [True]


def test_later_issues_change_neither_the_training_nor_the_nowcast(
    command, small_training, small_store, runs
):
    split = (
        "data.split.train=['2020-06-01T12:00','2020-06-01T14:25']",
        "data.split.validation=null",
    )
    changed = xr.load_dataset(runs, decode_timedelta=True)
    changed["cape"][4:] = 1e6  # from 14:00, which arrives at 14:30
    changed.to_netcdf("changed.nc")
    for name, path in (("a", runs), ("b", "changed.nc")):
        layer = (
            f"+layers.cape.path={path}",
            "+layers.cape.changes=true",
            "+layers.cape.delay_min=30",
        )
        command("train", *small_training, *split, *layer, f"run_dir={name}")

    def nowcast(name, path, time):
        settings = [f"+layers.cape.path={path}"]
        best = f"{name}/checkpoints/best.ckpt"
        return raincast.predict(small_store, best, time=f"2020-06-01T{time}", overrides=settings)

    xr.testing.assert_equal(nowcast("a", runs, "14:25"), nowcast("b", "changed.nc", "14:25"))
    assert not nowcast("a", runs, "14:30").equals(nowcast("a", "changed.nc", "14:30"))
    with pytest.raises(SystemExit, match=r"needs the layer cape\. Give \+layers\.cape\.path"):
        command("predict", f"source={small_store}", "checkpoint=a/checkpoints/best.ckpt")


def test_a_layer_is_cropped_and_turned_with_the_rain(tmp_path):
    field = made_up.showers(1, (48, 56))[0]
    path = made_up.write_cf(tmp_path / "still.nc", np.stack([field] * 20))
    augment = {"crop": 32, "flip": True, "rotate": True, "zoom": [0.8, 1.2], "drift": 2}
    data = RadarDataModule(
        path,
        steps=1,
        augment=augment,
        batch_size=8,
        split={"train": "all", "validation": None, "test": None},
    )
    data.serve(Layers.of({"same": write_fixed(tmp_path / "same.nc", field)}))
    batch = next(iter(data.train_dataloader()))
    assert len({own.numpy().tobytes() for own in batch["layers"]}) == 8
    np.testing.assert_allclose(batch["layers"][:, 0], batch["past"][:, -1], atol=1e-3)


@pytest.mark.parametrize("model", ["trajgru_small", "shipped/evolving"])
def test_every_design_takes_the_built_in_layers(command, small_data, model):
    quick = ("trainer.max_steps=2", "data.augment.crop=32", "calibrate=false", "data.batch_size=2")
    leads = () if "/" in model else ("model.leads=3",)
    layers = ("+layers.time_of_day=true", "+layers.coverage=true")
    command("train", *small_data, f"model={model}", *quick, *leads, *layers, "run_dir=a")
    scoring = ("checkpoint=a/checkpoints/best.ckpt", "metrics=benchmark", "report=false")
    command("evaluate", *small_data, *scoring, "baselines=[dense]", "run_dir=b")
    assert raincast.load("a/checkpoints/best.ckpt").side.change.weight.any()
    assert pd.read_csv("b/scores.csv").query("metric == 'mae'")["value"].notna().sum() == 6


def test_a_layer_that_lacks_part_of_the_grid_or_period_is_refused(
    command, small_training, tmp_path
):
    write_fixed("small.nc", np.ones((48, 28))), write_runs("late.nc", "2020-06-01T13:00")
    changing = ("+layers.a.path=late.nc", "+layers.a.changes=true")
    for settings, message in (
        (["+layers.a.path=small.nc"], r"layer a cannot be used: .* leaves out 50\.0%"),
        ([*changing, "+layers.a.delay_min=0"], "layer a does not cover 2020-06-01 12:15"),
        (changing, "needs delay_min"),
        (changing[:1], "holds 32 fields. Set changes=true"),
    ):
        with pytest.raises(SystemExit, match=message):
            command("train", *small_training, *settings)
    assert not list(tmp_path.rglob("*.ckpt"))


def test_real_terrain_lies_where_it_belongs_and_a_model_trains_with_it(
    command, radar_files, area_files
):
    source, box = radar_files / "dwd-ry-2020-09-07", "read.box=[49.7,6,51.3,8]"
    path = area_files / "bonn_gtopo.tif"
    command("ingest", f"source={source}", "store=store", box)
    layer, grid = {"path": path, "crs": "EPSG:4326"}, FrameStore("store").grid
    heights = Layers.of({"terrain": layer}).at(grid, None, np.zeros(grid.shape))[0]
    rows, columns = np.random.default_rng(0).integers(0, grid.shape, (10, 2)).T
    places = pyproj.Proj(grid.crs)(grid.x[columns], grid.y[rows], inverse=True)
    with rasterio.open(path) as raster:
        looked_up = np.concatenate(list(raster.sample(zip(*places, strict=True))))
    # A look-up takes the nearest cell, which lies up to 500 m away.
    np.testing.assert_allclose(heights[rows, columns], looked_up, atol=30)
    assert np.ptp(looked_up) > 300
    given = (f"+layers.terrain.path={path}", "+layers.terrain.crs=EPSG:4326")
    quick = ("data.steps=3", "data.augment.crop=64", "trainer.max_steps=3", "logger=csv")
    command("train", "data=radar", "data.path=store", *given, *quick, "run_dir=a")
    command("predict", f"source={source}", box, "checkpoint=a/checkpoints/best.ckpt", given[0])
    assert xr.load_dataset("nowcast.nc")["precipitation_rate"].notnull().mean() > 0.9
    assert raincast.load("a/checkpoints/best.ckpt").info.layers.each[0].mean == pytest.approx(
        heights.mean(), 1e-4
    )
