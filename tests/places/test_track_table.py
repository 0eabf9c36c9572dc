import numpy as np
import pandas as pd
import pytest

import raincast
from raincast.motion.tracks import Track
from raincast.tables.track_table import read_tracks, write_tracks

POINTS = [[0, 0], [3, 4], [6, 8]]


@pytest.fixture
def table(tmp_path):
    track = Track(np.datetime64("2020-06-01T12:00"), POINTS, [1, 2, 3])
    write_tracks([track], tmp_path / "tracks.csv", step_min=5, cell_km=1)
    return pd.read_csv(tmp_path / "tracks.csv")


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz"])
@pytest.mark.parametrize("separator", ",;\t")
def test_a_table_saved_again_gives_the_same_tracks(table, tmp_path, name, separator):
    encoding = "utf-16" if name == "a.csv" else "utf-8"
    table = table.reindex([0, 1]).rename(columns=str.upper)
    table.to_csv(tmp_path / name, sep=separator, encoding=encoding, index=False)
    (tracks,) = read_tracks(tmp_path / name)
    assert tracks[["length_km", "velocity_km_h", "sinuosity"]].values.tolist() == [[10, 60, 1]]
    assert tracks["points"][0].tolist() == POINTS


@pytest.mark.parametrize(
    ("change", "message"), [({"sinuosity": "#DIV/0!"}, "#DIV/0!"), ({"rows": ""}, "rows has an")]
)
def test_a_bad_cell_is_named(table, tmp_path, change, message):
    table.assign(**change).to_csv(tmp_path / "a.csv")
    with pytest.raises(raincast.RaincastError, match=message):
        list(read_tracks(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    "start", ["01.06.2020 12:00", "6/1/2020 12:00 PM", "01/06/20 12:00", "43983,5"]
)
def test_a_spreadsheets_dates_and_decimal_commas_are_read(table, tmp_path, start):
    text = table.assign(start=start, sinuosity=1.25).to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "a.csv").write_text(f"sep=;\nMy tracks\n{text}")
    noon = np.array(["2020-06-01T12:00"], "datetime64[s]")
    (tracks,) = read_tracks(tmp_path / "a.csv", times=noon)
    assert (tracks["start"][0], tracks["sinuosity"][0]) == (noon[0], 1.25)
    assert tracks["points"][0].tolist() == POINTS
