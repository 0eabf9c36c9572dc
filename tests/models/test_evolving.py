"""`pretrained` at other scales, and what makes it local and fast."""

import numpy as np
import pytest
import torch
import xarray as xr

import raincast
from raincast.models.evolving.threshold_fit import Samples, best_field_cutoffs, cutoffs_at
from raincast.networks.deterministic import (
    KNOTS,
    deterministic_field,
    peaks_of,
    rate_from_margins,
)
from raincast.networks.evolving import log_odds_at_1mm
from raincast.networks.warping import enlarge
from tests import made_up

MODEL = raincast.load("pretrained")


def moving_showers(step_min, height_km, width_km, count):
    """The same showers at 40 km/h, on 160 km of any cells."""
    y, x = (np.arange(km / 2, 160, km) for km in (height_km, width_km))
    minutes = step_min * (np.arange(count) - 3.0)[:, None, None]
    rate = sum(
        12
        * np.exp(
            -((y[:, None] - row - 0.3 * minutes) ** 2 + (x - column - 0.6 * minutes) ** 2) / 90
        )
        for row, column in np.random.default_rng(0).uniform(35, 115, (7, 2))
    )
    times = np.datetime64("2020-06-01T12:00", "s") + 60 * step_min * np.arange(count)
    axes = {"time": times, "y": ("y", -y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
    return xr.DataArray(rate.round(2).astype(np.float32), axes, ("time", "y", "x"))


@pytest.mark.parametrize(
    "scale", [(5, 1, 1), (2, 1.1, 0.8), (6, 0.5, 0.5), (15, 0.25, 0.25), (15, 2, 2), (10, 2.5, 1)]
)
def test_it_follows_the_rain_on_the_users_own_grid_and_times(scale):
    steps = 30 // scale[0]
    frames = moving_showers(*scale, 4 + steps)
    forecast = MODEL.nowcast(frames[:4], steps)
    xr.align(forecast, frames[4:], join="exact")
    warned, still, seen = (field.values >= 1 for field in (forecast[-1], frames[3], frames[-1]))
    assert (
        (warned & seen).sum() / (warned | seen).sum()
        > 0.65
        > 1.5 * (still & seen).sum() / (still | seen).sum()
    )


def test_on_a_small_grid_real_rain_is_not_swept_away(sample):
    frames = raincast.read(sample).sel(time=slice("2018-05-16T14:00", "2018-05-16T14:40"))
    frames = frames[::2].coarsen(x=2, y=2).mean()
    error = abs(MODEL.nowcast(frames[:4], 1)[0] - frames[4]).mean()
    assert error < 0.7 * abs(frames[3] - frames[4]).mean()


def test_its_uncertainty_grows_for_two_hours(sample):
    frames = raincast.read(sample).sel(time=slice("2018-05-16 15:00", None))[:4]
    chance = MODEL.exceedance(frames, 24).sel(threshold=1)
    sureness = ((chance**2).sum(["y", "x"]) / chance.sum(["y", "x"])).values
    assert (np.diff(sureness[[0, 5, 11, 17, 23]]) < 0).all()


def test_a_distant_storm_does_not_change_the_forecast():
    frames = np.zeros((4, 96, 768), np.float32)
    frames[..., :128] = made_up.showers(4) / 5
    stormy = frames.copy()
    stormy[..., -128:] = made_up.showers(4, velocity=(-3, 2), seed=1) * 4
    alone, beside = (MODEL.nowcast(x, 6)[..., :192] for x in (frames, stormy))
    assert np.abs(alone - beside).mean() < 1e-3 * alone.mean()


def test_leaving_out_dry_blocks_changes_nothing():
    rain = torch.from_numpy(np.stack([made_up.showers(4, (64, 96), seed=seed) for seed in (0, 1)]))
    rain[..., 40:] = 0
    each, cutoffs = torch.ones(2), torch.tensor([-0.3, -0.6, -1, -2, -2])
    with torch.no_grad():
        state = MODEL.network(rain, torch.ones_like(rain), 5 * each, each)
        parameters = MODEL.network.predict_lead(state, 15 * each)
        odds = log_odds_at_1mm(state, parameters) - enlarge(
            parameters.drops(torch.tensor(KNOTS)), 4
        )
        every_cell = rate_from_margins((odds - cutoffs[:, None, None]).transpose(0, 1))
        field = deterministic_field(state, peaks_of(state), parameters, cutoffs)[:, 0]
    assert 0.05 < (field > 0).float().mean() < 0.6
    torch.testing.assert_close(field, every_cell, rtol=1e-3, atol=1e-3)


def test_the_field_is_where_the_margin_runs_out():
    margins = torch.tensor([[-0.1, 3, 3], [-1, 1, 2], [-2, -1, 1], [-3, -2, 0], [-4, -3, -1]])
    np.testing.assert_allclose(rate_from_margins(margins), [0, 5**0.5, 15], rtol=1e-5)


def test_fitted_cut_offs_undo_a_bias():
    torch.manual_seed(0)
    observed, samples = (torch.randn(60, 60) * 1.5).exp(), Samples()
    too_low = 3 * (observed / torch.tensor(KNOTS)[:, None, None]).log() - 1
    samples.add(60, too_low, observed)
    np.testing.assert_allclose(cutoffs_at(best_field_cutoffs([samples]), 60), -1, atol=0.11)
