from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import raincast
from raincast.nowcasting.outages import find_outages
from tests import made_up

RAIN = made_up.showers(11, (96, 128))
SHIPPED = ["pretrained", "rainnet_pretrained", "trajgru_pretrained"]
loaded = cache(raincast.load)
WEST = np.arange(128) < 64
SPOILS = {
    "zeroed": lambda frames, index: 0,
    "half zeroed": lambda frames, index: frames[index] * WEST,
    "missing": lambda frames, index: np.nan,
    "half missing": lambda frames, index: np.where(WEST, np.nan, frames[index]),
    "repeated": lambda frames, index: frames[index - 1],
    "half repeated": lambda frames, index: np.where(WEST, frames[index - 1], frames[index]),
    "the next one": lambda frames, index: frames[index + 1],
}


def spoilt(kind, *indices):
    frames = RAIN.copy()
    for index in indices:
        frames[index] = SPOILS[kind](frames, index)
    return frames[:5]


def csi(forecast):
    # Rain that enters from the west and north cannot be known.
    warned, seen = forecast[-1, 10:, 20:] >= 1, RAIN[-1, 10:, 20:] >= 1
    return (warned & seen).sum() / (warned | seen).sum()


@pytest.mark.parametrize("kind", SPOILS)
@pytest.mark.parametrize("index", [1, 2, 3])
def test_the_spoilt_frame_and_no_other_is_found(kind, index):
    assert {outage.frame for outage in find_outages(spoilt(kind, index))} == {index}


@pytest.mark.parametrize("kind", SPOILS)
@pytest.mark.parametrize("name", ["dense", "sparse", "pretrained"])
def test_the_nowcast_survives_an_outage_and_says_so(caplog, name, kind):
    model = raincast.load(name)
    sound = model.nowcast(RAIN[:5], 6)
    assert not caplog.text
    forecast = model.nowcast(spoilt(kind, 3), 6)
    assert "Radar outage: the frame at index -2" in caplog.text
    assert csi(forecast) > 0.9 * csi(sound)
    assert forecast.sum() == pytest.approx(sound.sum(), rel=0.2)


@pytest.mark.parametrize("kind", ["zeroed", "half zeroed", "repeated"])
@pytest.mark.parametrize("indices", [(4,), (2, 3), (3, 4)])
def test_the_newest_frame_and_longer_outages_are_mended_too(kind, indices):
    assert csi(raincast.load("dense").nowcast(spoilt(kind, *indices), 6)) > 0.75


@pytest.mark.parametrize(
    "strengths", [(1, 0.5, 0.2, 0.05, 0), (0, 0, 0.05, 0.3, 1), (1, 1, 1, 1, 1), (0, 0, 0, 0, 0)]
)
def test_rain_that_starts_or_ends_is_no_outage(strengths):
    assert find_outages(RAIN[:5] * np.float32(strengths)[:, None, None]) == []


def test_one_new_shower_clutter_and_interference_are_no_outage():
    frames = np.zeros((3, 5, 96, 128), np.float32)
    frames[0, -1, 40:52, 40:52] = 20
    frames[1, :, 40:52, 40:52] = np.random.default_rng(0).uniform(1, 9, (12, 12))
    frames[1:] += RAIN[:5] * (np.arange(128) < 20)
    frames[2, 3, 20:80, 60:120] = 30
    assert [find_outages(sequence) for sequence in frames] == [[], [], []]


def test_sound_real_rain_is_no_outage(sample):
    frames = raincast.read(sample).sel(time="2018-05-13").values
    assert not any(find_outages(frames[end - 5 : end]) for end in range(5, len(frames)))


@pytest.mark.parametrize("name", SHIPPED)
@given(
    st.lists(st.sampled_from([0, 1e-3, 0.1, 1, 30, np.nan]), min_size=3, max_size=3),
    st.floats(0.05, 30),
)
def test_a_shipped_model_at_most_doubles_the_newest_rain(name, older, newest):
    frames = RAIN[:4, :32, :32] * np.float32([*older, newest])[:, None, None]
    frames[:, [0, -1]] = frames[..., [0, -1]] = 0  # rain on an edge may flow in beyond the bound
    totals = np.nansum(loaded(name).nowcast(frames, 3), axis=(1, 2))
    assert totals.max() <= 2.001 * np.nansum(loaded("persistence").nowcast(frames, 1))


def test_the_file_and_the_evaluation_say_what_was_mended(command, caplog):
    made_up.write_cf("rain.nc", np.concatenate([spoilt("zeroed", 3), RAIN[5:]]))
    command("predict", "source=rain.nc", "model=dense", "time=2020-06-01T12:20", "steps=6")
    nowcast = xr.load_dataset("nowcast.nc")
    assert "the frame of 2020-06-01 12:15 is wrongly dry" in nowcast.attrs["warning"]
    cases = [
        "data.split.test=['2020-06-01T12:20','2020-06-01T12:50']",
        "data.steps=6",
        "logger=csv",
    ]
    result = raincast.evaluate("dense", data="rain.nc", metrics="benchmark", overrides=cases)
    errors = np.abs(nowcast["precipitation_rate"].values - RAIN[5:])
    assert result.summary["MAE"].item() == pytest.approx(errors.mean(), rel=1e-4)
    assert "In 1 cases, first at 2020-06-01 12:20" in result.report.read_text()


@pytest.mark.parametrize("absent", [2, 3, 4])
def test_a_frame_that_never_came_is_bridged_on_request(command, absent):
    present = np.delete(np.arange(5), absent)
    made_up.write_cf("rain.nc", RAIN[present], made_up.times(5)[present])
    request = ("predict", "source=rain.nc", "model=sparse", "steps=6", "time=2020-06-01T12:20")
    with pytest.raises(SystemExit, match=r"frames jump|no frame for"):
        command(*request)
    command(*request, "bridge=true")
    nowcast = xr.load_dataset("nowcast.nc")
    assert f"the frame of 2020-06-01 12:{5 * absent} has no data" in nowcast.attrs["warning"]
    assert csi(nowcast["precipitation_rate"].values) > 0.8


@pytest.mark.parametrize(("speed", "spacing"), [(6, 24), (8, 24), (10, 20), (10, 30), (10, 40)])
def test_fast_bands_are_no_outage_but_a_hole_in_them_is(speed, spacing):
    y, x = np.indices((200, 200))
    across = [(x - speed * step) % spacing - spacing / 2 for step in range(5)]
    bands = np.float32([20 * np.exp(-((u / 2) ** 2)) * (1.5 + np.sin(y / 3 + u)) for u in across])
    bands[bands < 0.1] = 0
    assert find_outages(bands) == []
    bands[2, :100] = 0
    assert 2 in [outage.frame for outage in find_outages(bands)]


@pytest.mark.parametrize("name", ["persistence", "dense"])
def test_the_warning_says_which_cells_have_no_forecast(name):
    def warning(rain):
        return raincast.predict(made_up.cf_dataset(rain)["rain"], name, steps=1).attrs["warning"]

    assert "no forecast for any cell" in warning(RAIN * np.nan)
    assert "no forecast" in warning(spoilt("half missing", 4))
    assert "Those cells are filled" in warning(spoilt("zeroed", 4))
