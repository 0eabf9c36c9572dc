from pathlib import Path

import pandas as pd
import pytest


def test_tracks_are_saved_scored_and_scored_again_from_the_table(command, small_store):
    data = ("data=radar", f"data.path={small_store}", "logger=csv", "lead_min=30")
    command("tracks", *data, "run_dir=a")
    tracks = pd.read_csv("a/tracks.csv")
    assert tracks["duration_min"].min() > 20
    assert tracks[["velocity_km_h", "sinuosity"]].median().tolist() == pytest.approx([12, 1], 0.1)
    errors = pd.read_csv("a/scores.csv").query("group == 'all' and lead_min == 30")
    errors = errors.pivot(index="model", columns="metric", values="value")
    assert errors["location_count"].nunique() == 1
    assert errors["location_p50"]["Persist"] == pytest.approx(6, 0.05)
    assert errors["location_p50"].drop("Persist").max() < 0.5
    assert len(list(Path("a/figures").glob("*.pdf"))) == 4
    command("tracks", *data, "tracks=a/tracks.csv", "run_dir=b")
    assert Path("b/scores.csv").read_text() == Path("a/scores.csv").read_text()
    for override, message in (
        ("extrapolators.lk_lin4.look_back=5", "Raise forecast_min"),
        ("tracks=a/scores.csv", "as the tracks.csv"),
    ):
        with pytest.raises(SystemExit, match=message):
            command("tracks", *data, override)
