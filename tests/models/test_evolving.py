"""`pretrained` at other scales, and what makes it local and fast."""

import numpy as np
import pytest
import torch
import xarray as xr

import raincast
from raincast.models.evolving.deterministic import (
    KNOTS,
    deterministic_field,
    local_confidence,
    peaks_of,
    rate_from_margins,
)
from raincast.models.evolving.threshold_fit import Samples, best_thresholds, cutoffs_at
from raincast.networks.evolving import DistributionParameters, EncodedState, log_odds_at_1mm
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


def test_fitted_thresholds_undo_a_bias():
    torch.manual_seed(0)
    observed, samples = (torch.randn(60, 60) * 2).exp(), Samples()
    too_low = 3 * (observed / torch.tensor(KNOTS)[:, None, None]).log() - 1.5
    samples.add(60, too_low, torch.zeros_like(too_low), observed)
    np.testing.assert_allclose(cutoffs_at(best_thresholds([samples])["field"], 60), -1.5, atol=0.3)


@pytest.mark.parametrize(
    ("rows", "lead_min", "expected"),
    [(2, 120, 1), (3, 60, 1), (3, 300**0.5, 0.5), (4, 10, 0.5), (4, 60, 2), (4, 180, 3)],
)
def test_thresholds_of_every_generation_lie_at_their_own_lead_times(rows, lead_min, expected):
    table = [[float(row)] * len(KNOTS) for row in range(rows)]
    np.testing.assert_allclose(cutoffs_at(table, lead_min), expected, atol=1e-6)


def test_validation_data_without_rain_gives_no_thresholds():
    samples = Samples()
    samples.add(60, torch.full((5, 9, 9), -9.0), torch.zeros(5, 9, 9), torch.zeros(9, 9))
    assert best_thresholds([samples]) == {}


def two_storms():
    """The chance of 1 mm/h is 10% on the left, and alternately 90% and 10% on the right."""
    chance, zeros = torch.full((1, 1, 32, 128), 0.1), torch.zeros(1, 3, 32, 128)
    chance[..., 64::2] = 0.9
    images = torch.zeros(1, 3, 128, 512)
    state = EncodedState(None, None, zeros, None, images, None, None)
    return state, DistributionParameters(zeros[:, :2], chance.logit(), zeros, zeros + 1)


def test_local_confidence_is_the_mean_probability_weighted_by_itself():
    confidence = local_confidence(*two_storms())[0, KNOTS.index(1), 16]
    np.testing.assert_allclose(confidence[[20, 100]], [0.1, 0.81 + 0.01], rtol=1e-3)


def test_a_floor_drops_unlikely_rain_only_beside_likely_rain():
    state, parameters = two_storms()
    arguments = (state, peaks_of(state), parameters, torch.full((5,), -2.5))  # 8%
    assert (deterministic_field(*arguments) >= 1).all()
    is_forecast = deterministic_field(*arguments, floors=[0.6] * 5)[0, 0] >= 1
    assert is_forecast[:, :160].all()
    assert is_forecast[:, 320:480].float().mean() == 0.5


def test_fitted_floors_keep_rare_showers_and_trim_certain_storms():
    """Showers verify from a chance of 15%, but storms from 40%: 0.8 of their confidence."""
    samples, chance = Samples(), torch.linspace(0.06, 0.94, 400).view(20, 20)
    log_odds = chance.logit() - torch.tensor([0, 9, 9, 9, 9])[:, None, None]
    for confidence, least in ((0.1, 0.15), (0.5, 0.4)):
        samples.add(60, log_odds, torch.full_like(log_odds, confidence), 0.2 * (chance > least))
    fitted = best_thresholds([samples])
    assert cutoffs_at(fitted["field"], 60)[0].sigmoid() == pytest.approx(0.15, abs=0.03)
    assert fitted["floors"][0] == pytest.approx(0.8, abs=0.06)
