"""`raincast.plot` and `raincast.animate`."""

import numpy as np
import pytest
from PIL import Image

import raincast
from tests import made_up


@pytest.fixture
def rain(tmp_path):
    frames = made_up.showers(3, (300, 40))
    frames[:, 0, :3] = np.nan, 0, 20
    return raincast.read(made_up.write_cf(tmp_path / "a.nc", frames))


def maps(figure):
    return [axis for axis in figure.axes if axis.images]


def test_no_data_is_grey_and_unlike_dry_or_wet(rain):
    missing, dry, wet = maps(raincast.plot(rain[0]))[0].images[0].get_array()[0, :3, :3].tolist()
    assert len(set(missing)) == 1
    assert missing != dry != wet
    assert len(set(wet)) > 1


def test_a_map_has_kilometres_and_the_valid_time(rain):
    (axis,) = maps(raincast.plot(rain[1]))
    assert axis.images[0].get_extent() == pytest.approx([-0.5, 39.5, -299.5, 0.5])
    assert "2020-06-01 12:05 UTC" in axis.get_title()


def test_land_is_drawn_where_it_is(rain):
    # The meridian of 10 E meets the Baltic coast and the Danish border 280 to 330 km north of 52 N.
    north = rain.assign_coords(y=rain.y + 330e3)[0]
    lines = maps(raincast.plot(north))[0].collections[0].get_segments()
    x, y = np.concatenate(lines).T
    assert ((x > 0) & (x < 40) & (y > 250) & (y < 330)).any()
    assert not ((x > 0) & (x < 40) & (y > 30) & (y < 100)).any()


def test_named_fields_are_drawn_at_the_times_that_they_share(rain):
    figure = raincast.plot({"forecast": rain[1:], "observed": rain[:2]})
    titles = [axis.get_title().splitlines() for axis in maps(figure)]
    assert titles == [[name, "2020-06-01 12:05 UTC"] for name in ("forecast", "observed")]


def test_members_and_probabilities_get_their_own_maps(rain):
    model = raincast.load("dense_neighbourhood")
    figure = raincast.plot(model.exceedance(rain, steps=1))
    assert len(maps(figure)) == len(model.thresholds)
    assert figure.axes[-1].get_ylabel() == "probability"
    assert "member 1" in maps(raincast.plot(np.stack([rain, rain])))[-1].get_title()


def test_an_animation_has_a_picture_for_each_time(rain, tmp_path):
    raincast.animate(rain, tmp_path / "rain.gif")
    with Image.open(tmp_path / "rain.gif") as gif:
        assert gif.n_frames == 3


def test_dir_lists_the_public_names():
    assert {"plot", "animate", "read", "load", "train"} <= set(dir(raincast))
