import io
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import raincast
from raincast.archive.store import FrameStore
from raincast.external.forecasts import StoredForecasts
from raincast.radar.formats.radolan import radolan_grid
from tests import made_up


def headline(run):
    scores = pd.read_csv(f"{run}/scores.csv").query("metric in ('mae', 'csi')")
    return scores.groupby(["model", "threshold"], dropna=False, sort=False)["value"].mean()


@pytest.mark.slow
@pytest.mark.usefixtures("sample")
def test_the_default_is_the_benchmark_and_baselines_match_rainymotion(command):
    models = ("baselines=[dense,dense_rotation,sparse_sd,sparse]", "report=false")
    command(
        "evaluate", "model=persistence", *models, "metrics=benchmark", "logger=csv", "run_dir=a"
    )
    scores = headline("a")
    assert pd.read_csv("a/cases.csv")["time"].nunique() == 122
    assert round(scores["persistence"].iloc[0], 4) == 0.3454
    assert scores["persistence"].round(3).tolist()[1:] == [0.399, 0.273, 0.115, 0.042, 0.025]
    for model, margin, (mae, *csi) in (
        ("dense", 0.004, [0.2190, 0.558, 0.456, 0.247, 0.107, 0.083]),
        ("dense_rotation", 0.005, [0.2210, 0.556, 0.451, 0.242, 0.105, 0.080]),
        ("sparse_sd", 0.005, [0.2270, 0.533, 0.427, 0.218, 0.088, 0.057]),
        ("sparse", 0.005, [0.2435, 0.493, 0.394, 0.202, 0.083, 0.069]),
    ):
        assert scores[model].iloc[0] <= mae + margin
        assert (scores[model].iloc[1:] >= np.array(csi) - margin).all()


@pytest.mark.slow
@pytest.mark.usefixtures("sample")
def test_pretrained_beats_the_best_peer_in_every_column(command):
    command("evaluate", "metrics=benchmark", "report=false", "logger=csv", "run_dir=a")
    mae, *csi = headline("a")["pretrained"]
    assert mae < 0.2008
    assert (np.array(csi) > [0.590, 0.488, 0.268, 0.110, 0.083]).all()


def test_heavy_rain_is_scored_by_default_and_by_its_own_preset(command, small_data, capsys):
    command("evaluate", *small_data, "model=dense", "report=false", "run_dir=a")
    assert headline("a")["dense"].index[-3:].tolist() == [20, 30, 50]
    hour = ("metrics.total.minutes=15", "metrics.warnings.thresholds=[1]", "members=3")
    command("evaluate", *small_data, "metrics=storms", *hour, "baselines=[dense]", "run_dir=b")
    scores = pd.read_csv("b/scores.csv").dropna(subset="value")
    wanted = {"csi_all_leads", "total_tail_crps", "total_brier", "total_warning_csi"}
    assert wanted <= set(scores["metric"])
    assert "CSI of warnings 1 mm" in capsys.readouterr().out
    assert "CSI of warnings 1 mm" in Path("b/report.html").read_text("utf-8")


def test_dense_beats_persistence_on_knmi(command, radar_files):
    data = ("data=radar", f"data.path={radar_files / 'knmi-rain-2010-08-26'}", "data.domain=480")
    models = ("model=dense", "baselines=persistence", "metrics=benchmark", "report=false")
    command("evaluate", *data, *models, "logger=csv", "run_dir=a")
    assert headline("a")["dense"][1] > headline("a")["persistence"][1] + 0.1


@pytest.mark.slow
def test_one_command_compares_a_checkpoint_with_baselines(
    command, small_training, small_data, monkeypatch
):
    command("train", *small_training, "loss=threshold", "loss.thresholds=[1,3]", "run_dir=t")
    name = "=<script>$^{x$</script>"
    events = f"name,start,end\n@{name},2020-06-01 13:00,2020-06-01 13:30\n"
    Path("events.csv").write_text(events + "b,2020-06-01 15:00,2020-06-01 15:20")
    reads, read = [], FrameStore.read
    monkeypatch.setattr(FrameStore, "read", lambda *a: reads.append(a[1]) or read(*a))
    models = (
        "checkpoint=t/checkpoints/best.ckpt",
        "baselines=[persistence,dense,sparse]",
        f"name='{name}'",
    )
    command(
        "evaluate",
        *small_data,
        *models,
        "data.split.test=events.csv",
        "score_seen_cases=true",
        "metrics.psd.segment=16",
        "run_dir=a",
    )
    assert len(reads) == 6 + 1  # each case once for all models, and again for the animation
    scores = pd.read_csv("a/scores.csv")
    assert scores["model"].unique().tolist() == [f"'{name}", "persistence", "dense", "sparse"]
    assert pd.read_csv("a/events.csv")["event"].unique().tolist() == [
        f"'@{name}",
        "b",
        "mean over events",
    ]
    own = scores[scores["model"] == f"'{name}"].dropna(subset="value")
    assert set(own["threshold"]) == {1, 3}
    assert {"csi", "fss", "brier"} <= set(own["metric"])
    page = Path("a/report.html").read_text(encoding="utf-8")
    assert page.count("<script>") == 1
    assert (
        page.index("Which model wins")
        < page.index("The wettest case")
        < page.index("Scores against")
    )
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    figures = "lead fss spectra skilful intensity categorical brier reliability"
    figures += " events differences fss.page2 maps"
    assert {path.stem for path in Path("a/figures").glob("*.pdf")} == set(figures.split())


def test_wholly_dry_data_gives_undefined_scores_and_a_report(command):
    made_up.write_cf("dry.nc", np.zeros((5, 70, 70), np.float32))
    data = ("data=radar", "data.path=dry.nc", "data.split.test=all", "data.steps=1")
    command("evaluate", *data, "model=dense", "baselines=[pretrained]", "logger=csv", "run_dir=a")
    assert headline("a")["dense"].fillna(-1).tolist() == [0, *[-1] * 8]
    assert "n/a" in Path("a/report.html").read_text(encoding="utf-8")


def write_pysteps(folder, rate, issued):
    from pysteps.io import exporters

    Path(folder).mkdir(exist_ok=True)
    rows, columns = rate.shape[1:]
    edges = {"x1": -500, "x2": columns * 1000 - 500, "y1": 500 - rows * 1000, "y2": 500}
    facts = {
        "unit": "mm/h",
        "yorigin": "upper",
        "cartesian_unit": "m",
        "projection": made_up.PROJECTION,
    }
    exporter = exporters.initialize_forecast_exporter_netcdf(
        str(folder), f"{issued:%H%M}", issued, 5, len(rate), (rows, columns), facts | edges
    )
    exporters.export_forecast_dataset(rate, exporter)
    exporters.close_forecast_files(exporter)


def test_stored_forecasts_are_scored_on_the_cases_that_all_share(command, small_data, small_store):
    field, times = raincast.read(small_store), made_up.times(60)
    for step in (52, 53, 54):
        when = f"time={times[step].isoformat()}"
        command("predict", f"source={small_store}", "model=dense", when, f"output=own/{step}.nc")
    for step, leads in ((53, 3), (54, 2), (55, 3)):
        write_pysteps("theirs", field.values[step + 1 : step + 1 + leads], times[step])
    stored = ("+forecasts.own=own", "+forecasts.perfect=theirs")
    command("evaluate", *small_data, "model=dense", *stored, "metrics=benchmark", "run_dir=a")
    scores = headline("a")
    pd.testing.assert_series_equal(scores["own"], scores["dense"])
    np.testing.assert_array_equal(scores["perfect"], [0, 1, 1, 1, 1, np.nan])  # none reach 15 mm/h
    assert "2 of 6 cases, with 5 pairs" in Path("a/report.html").read_text(encoding="utf-8")
    with pytest.raises(SystemExit, match="None of the 6 cases"):
        command(
            "evaluate", *small_data, "model=dense", "+forecasts.a=own/52.nc", "+forecasts.b=theirs"
        )
    for forecast in ("own", "theirs"):
        with pytest.raises(raincast.RaincastError, match="it is a forecast"):
            raincast.read(forecast)


@pytest.mark.parametrize(
    ("name", "issued", "leads"),
    [
        ("DE1200_RV2210180700.tar.bz2", "2022-10-18T07:00", list(range(1, 13))),
        ("composite_rv_20250923_0855.tar", "2025-09-23T08:55", [10]),
    ],
)
def test_rv_is_matched_by_issue_and_lead_on_the_ry_grid(radar_files, name, issued, leads):
    from wradlib.io import read_radolan_composite

    path, issued = radar_files / "dwd-other" / name, np.datetime64(issued, "s")
    rv = StoredForecasts(path, radolan_grid(900, 900), 300, 12)
    assert (np.flatnonzero(rv.available(np.array([issued]))) + 1).tolist() == leads
    with tarfile.open(path) as archive:
        member = io.BytesIO(
            archive.extractfile(next(m for m in archive if "_050" in m.name)).read()
        )
    if name.startswith("DE"):
        depth = read_radolan_composite(member, missing=np.nan)[0][::-1]
    else:
        with h5py.File(member) as file:
            codes = file["dataset1/data1/data"][()]
        depth = np.where(codes == 2**32 - 1, np.nan, (codes.clip(min=1) - 1) / 1000)
    # The national grid lies 150 cells south and 20 cells east of this one's corner.
    expected = np.nanmean(depth[150:1050, 20:920]) * 12
    assert np.nanmean(rv.read(issued)[9]) == pytest.approx(expected, rel=0.03)


def test_an_ensemble_is_no_observation(tmp_path):
    members = made_up.cf_dataset(np.ones((2, 4, 4))).expand_dims(ens_number=[1, 2])
    members.to_netcdf(tmp_path / "steps.nc")
    with pytest.raises(raincast.RaincastError, match="ens_number"):
        raincast.read(tmp_path / "steps.nc")
