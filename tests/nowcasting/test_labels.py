import numpy as np
import pytest

import raincast
from raincast.metrics import MAE
from raincast.nowcasting import tiles
from raincast.nowcasting.pipeline import prepare, run
from tests import made_up

FIELD = made_up.cf_dataset(made_up.showers(9, (40, 56)))["rain"].assign_attrs(step_min=5, cell_km=1)
SPELLINGS = {
    "depth": lambda f: (f / 12).assign_attrs(units="mm"),
    "hundredths": lambda f: (f / 0.12).assign_attrs(units="1/100 mm"),
    "flux": lambda f: (f / 3600).assign_attrs(units="kg m-2 s-1"),
    "dBZ": lambda f: (10 * np.log10(200 * f.clip(min=1e-5) ** 1.6)).assign_attrs(units="dBZ"),
    "south first": lambda f: f[:, ::-1],
    "transposed": lambda f: f.transpose("x", "time", "y"),
    "stale": lambda f: f.assign_attrs(step_min=10, cell_km=3),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_nowcast_and_its_score_follow_units_and_coordinates(spelling):
    model, spelt = raincast.load("rainnet_pretrained"), SPELLINGS[spelling](FIELD)
    expected, forecast = (model.nowcast(f.isel(time=slice(6)), 3) for f in (FIELD, spelt))
    assert (forecast.units, forecast.step_min, forecast.cell_km) == ("mm h-1", 5, 1)
    assert abs(forecast - expected).mean() < 2e-3
    mae = MAE(steps=3)
    mae.update(expected, spelt.isel(time=slice(6, None)))
    np.testing.assert_allclose(mae.compute(), abs(expected - FIELD).mean(["y", "x"]), atol=1e-4)


def test_sliced_frames_have_the_step_and_cells_of_their_coordinates():
    forecast = raincast.load("dense").nowcast(FIELD[::2, ::2, ::2], 2)
    assert (forecast.step_min, forecast.cell_km) == (10, 2)
    np.testing.assert_array_equal(forecast.time, made_up.times(13)[[10, 12]])


def test_labels_that_do_not_fit_are_refused():
    with pytest.raises(raincast.RaincastError, match="do not settle the period"):
        raincast.load("dense").nowcast(FIELD[::2].assign_attrs(units="mm"))
    with pytest.raises(raincast.RaincastError, match="differ in time"):
        MAE(steps=3).update(FIELD[:3], FIELD[1:4])


@pytest.mark.parametrize(
    ("name", "tolerance"), [("persistence", 1e-7), ("dense", 0.02), ("pretrained", 0.02)]
)
def test_tiles_give_the_whole_grids_nowcast(monkeypatch, name, tolerance):
    frames = np.tile(made_up.showers(4, (64, 96)), (1, 3, 4))
    frames[:, :, 250:] = np.nan
    model = raincast.load(name)
    whole = run(model, prepare(frames, model.info), 2, probabilities=True)
    monkeypatch.setattr(tiles, "LARGEST_WHOLE", 1)
    monkeypatch.setattr(tiles, "SIDE", 128)
    tiled = run(model, prepare(frames, model.info), 2, probabilities=True)
    for one, other in zip(vars(whole).values(), vars(tiled).values(), strict=True):
        if one is not None:
            np.testing.assert_array_equal(np.isnan(one), np.isnan(other))
            assert np.nanmean(abs(one - other)) <= tolerance * np.nanmean(one)
