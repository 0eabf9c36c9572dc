"""Other people's forecasts, archives of events and tables of points."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import scores
import xarray as xr

import raincast
from raincast.data import RadarDataModule
from tests import made_up
from tests.processes import as_dict, of_kind, wandb_records

QUICK = ["data.steps=2", "logger=csv", "report=false", "data.split.test=all", "data.border=0"]
BARE = {"unit": "mm/h", "row0": "north", "cell_km": 1, "step_min": 5, "separate_events": True}


@pytest.fixture
def too_wet(small_store):
    """Forecasts that are the observations plus 1 mm/h for each step of lead time."""
    rain = raincast.read(small_store).load()
    issued, leads = rain.time.values[5:9], pd.to_timedelta([5, 10], "min")
    values = np.stack([rain.values[n + 1 : n + 3] for n in range(5, 9)]) + np.c_[[1, 2]][..., None]
    axes = {"forecast_reference_time": issued, "lead_time": leads, "y": rain.y, "x": rain.x}
    return xr.DataArray(values, axes, list(axes), "rain", {"units": "mm/h"})


def mae_of(result, model="theirs"):
    return list(result.scores.query("metric == 'mae' and model == @model")["value"])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("layout", ["array", "transposed", "nc", "zarr", "npy", "no unit"])
def test_each_layout_of_a_forecast_scores_alike(too_wet, small_store, tmp_path, layout):
    stored, settings = tmp_path / f"theirs.{layout}", []
    if layout in ("array", "transposed"):
        stored = too_wet if layout == "array" else too_wet.T.isel(y=slice(None, None, -1))
    elif layout == "npy":
        np.save(stored, too_wet)
        times = list(map(str, too_wet.forecast_reference_time.values))
        stored = {"path": str(stored), "times": times, "unit": "mm/h"}
    elif layout == "no unit":
        (too_wet / 12).drop_attrs(deep=False).to_netcdf(stored)
        settings = ["read.unit=mm"]
    else:
        (too_wet.to_zarr if layout == "zarr" else too_wet.to_netcdf)(stored)
    result = raincast.evaluate(
        "persistence",
        data=small_store,
        metrics="benchmark",
        forecasts={"theirs": stored},
        overrides=[*QUICK, *settings],
        run_dir=tmp_path / "run",
    )
    assert result.cases == 4
    assert mae_of(result) == pytest.approx([1, 2], abs=1e-4)


def test_members_in_files_of_their_own_are_one_ensemble(too_wet, small_store, tmp_path):
    def evaluate(run):
        settings = {"data": small_store, "metrics": "ensemble", "overrides": QUICK}
        forecasts = {"theirs": str(tmp_path / "*.nc")}
        return raincast.evaluate("dense", forecasts=forecasts, run_dir=tmp_path / run, **settings)

    for number in (0, 1):
        (too_wet + 2 * number).assign_attrs(units="mm/h").to_netcdf(tmp_path / f"{number}.nc")
    with pytest.raises(raincast.RaincastError, match="realization"):
        evaluate("unnumbered")
    for number in (0, 1):
        label = xr.DataArray(number, attrs={"standard_name": "realization"})
        member = (too_wet + 2 * number).assign_attrs(units="mm/h").assign_coords(run=label)
        member.to_netcdf(tmp_path / f"{number}.nc")
    result = evaluate("numbered")
    # Errors of 1 and 3 mm/h: their mean, less a quarter of the distance between the members.
    crps = result.scores.query("metric == 'crps' and model == 'theirs'")["value"]
    assert list(crps) == pytest.approx([1.5, 2.5], abs=1e-4)
    cases = pd.read_csv(result.folder / "cases.csv").query("model == 'theirs'")
    assert list(cases.query("metric == 'crps'")["value"]) == pytest.approx([2] * 4, abs=1e-4)
    assert "brier" in set(cases["metric"])


def test_crps_and_brier_get_intervals(small_store, tmp_path):
    settings = [*QUICK, "bootstrap.block_hours=0.5", "every=3"]
    raincast.evaluate(
        "dense_neighbourhood",
        data=small_store,
        metrics="ensemble",
        overrides=settings,
        run_dir=tmp_path / "a",
    )
    rows = pd.read_csv(tmp_path / "a/comparisons.csv")
    rows = rows.query("metric == 'crps' or (metric == 'brier' and threshold == 1)")
    assert len(rows) == 2
    assert ((rows["low"] < rows["value"]) & (rows["value"] < rows["high"])).all()


def test_a_users_metric_is_printed_reported_and_sent_to_wandb(command, small_data, capsys):
    mine = ("+metrics.mine._target_=tests.models.mine.MeanForecast", "monitor.name=mean_forecast")
    settings = (*small_data, "logger=wandb", "metrics=benchmark", "model=persistence")
    command("evaluate", *settings, *mine, "run_dir=a")
    assert "mean_forecast" in capsys.readouterr().out
    assert "mean_forecast" in Path("a/report.html").read_text()
    history = of_kind(wandb_records("a"), "history")
    assert any("mean_forecast" in key for record in history for key in as_dict(record.item))


def write_events(folder, layout, events):
    folder.mkdir()
    if layout == "npy":
        np.save(folder / "all.npy", events)
    elif layout == "hdf5":
        with h5py.File(folder / "all.h5", "w") as file:
            file["rain"] = events
    for number, event in enumerate(events):
        if layout == "files":
            np.save(folder / f"{number}.npy", event)
        for step, frame in enumerate(event if layout == "folders" else ()):
            (folder / str(number)).mkdir(exist_ok=True)
            np.save(folder / f"{number}/{step}.npy", frame)
    return folder


@pytest.mark.parametrize("layout", ["npy", "hdf5", "files", "folders"])
def test_no_sequence_or_split_crosses_an_event(tmp_path, layout):
    # The hundreds of a frame's value are its event, and the rest its place in the event.
    events = np.add.outer(100.0 * np.arange(12), np.arange(11))[..., None, None] * np.ones((4, 4))
    data = RadarDataModule(write_events(tmp_path / "in", layout, events), read=BARE, steps=2)
    data.fit_to(history=3, train_steps=2)
    data.prepare_data()
    seen = []
    for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
        batches = [np.c_[b["past"][..., 0, 0], b["future"][..., 0, 0]] for b in loader]
        sequences = np.concatenate(batches)
        assert (np.diff(sequences) == 1).all()
        seen.append(set(sequences[:, 0] // 100))
    assert sorted(event for split in seen for event in split) == list(range(12))


def test_joining_undated_files_of_several_frames_gives_a_warning(tmp_path, caplog):
    folder = write_events(tmp_path / "in", "files", np.ones((2, 3, 4, 4)))
    raincast.read(folder, **BARE | {"separate_events": None, "start": "2020-01-01"})
    assert "separate_events" in caplog.text


def test_the_event_preset_gives_the_scores_that_papers_report(tmp_path):
    rain = np.stack([made_up.showers(3, (32, 32), seed=seed) for seed in range(6)])
    decibels = 10 * np.log10(200 * np.maximum(rain, 0.01) ** 1.6)
    folder = write_events(tmp_path / "in", "npy", decibels)
    read = [f"read.{key}={value}" for key, value in (BARE | {"unit": "dBZ"}).items()]
    result = raincast.evaluate(
        "persistence", data=folder, metrics="events", overrides=QUICK + read, run_dir=tmp_path / "a"
    )
    events = xr.DataArray(decibels, dims=("event", "lead", "y", "x"))
    levels = xr.DataArray([20, 30, 35, 40], dims="level")
    pair = events[:, [0, 0]] >= levels, events[:, 1:] >= levels
    table = scores.categorical.BinaryContingencyManager(*pair)
    by_lead = table.transform(preserve_dims=["lead", "level"]).threat_score()
    pooled = table.transform(preserve_dims=["level"]).threat_score()
    values = result.scores.groupby("metric")["value"].apply(list)
    assert values["csi_m"] == pytest.approx(list(by_lead.mean("level").values))
    assert values["csi_all_leads"] == pytest.approx(list(pooled.values))
    assert values["csi_m_all_leads"] == pytest.approx([pooled.mean().item()])
    assert pd.read_csv(result.folder / "comparisons.csv")["low"].notna().any()


@pytest.mark.parametrize(
    ("encoding", "separator", "decimal"),
    [("utf-8", ",", "."), ("utf-16", "\t", "."), ("cp1252", ";", ",")],
)
def test_points_come_from_a_spreadsheets_table(small_store, tmp_path, encoding, separator, decimal):
    longitude, latitude = pyproj.Proj(made_up.PROJECTION)(20e3, -10e3, inverse=True)
    table = pd.DataFrame({"Lon": [longitude], "Name": ["Köln"], "Lat": [latitude]})
    table.to_csv(tmp_path / "p.csv", sep=separator, decimal=decimal, encoding=encoding, index=False)
    points = [f"points={tmp_path / 'p.csv'}"]
    raincast.predict(
        small_store, "persistence", steps=1, output=tmp_path / "n.nc", overrides=points
    )
    row = pd.read_csv(tmp_path / "n.csv").iloc[0]
    assert row["point"] == "Köln"
    assert row["rate_mm_h"] == pytest.approx(
        raincast.read(small_store)[-1, 10, 20].item(), abs=1e-3
    )
