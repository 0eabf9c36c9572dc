"""The shipped model in heavy rain, and where rain enters the grid."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import raincast
from raincast.models.extrapolation import MaskedDense
from raincast.postprocessing.growth import GrowthBound

MODEL = raincast.load("pretrained")


def texture(shape, seed=0):
    smooth = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 2.5)
    return np.exp(0.4 * smooth / smooth.std()).astype(np.float32)


def steady_storm(rate):
    """40 km across, moving east at 24 km/h. After 30 min it is over `CATCHMENT`."""
    y, x = np.mgrid[-64:64, -46:82]
    storm = rate * texture((128, 128)) * np.exp(-(((y**2 + x**2) / 500) ** 2))
    return np.stack([np.roll(storm * (storm > 0.1), 2 * t, 1) for t in range(16)], dtype="f4")


CATCHMENT = np.s_[..., 60:68, 60:68]


@pytest.mark.parametrize("rate", [30, 60])
def test_a_steady_storm_keeps_most_of_its_rate_for_half_an_hour(rate):
    frames = steady_storm(rate)
    fallen = frames[9][CATCHMENT].mean()
    assert MODEL.nowcast(frames[:4], 6)[-1][CATCHMENT].mean() > 0.6 * fallen


def test_in_some_members_a_storm_goes_on_and_in_others_it_fades():
    frames = steady_storm(80)
    totals = MODEL.ensemble(frames[:4], 12, 20)[CATCHMENT].mean(axis=(1, 2, 3))
    fraction = np.sort(totals / frames[4:][CATCHMENT].mean())
    assert fraction[-2] > 0.8 > 0.5 > fraction[1]


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("edge", ["grid", "coverage"])
def test_rain_that_flows_in_from_any_side_has_no_seam(turns, edge):
    world = 3 * texture((100, 200))
    frames = np.stack([world[:, 60 - 3 * t : 160 - 3 * t] for t in range(4)])
    first = 20 if edge == "coverage" else 0
    frames[..., :first] = np.nan
    turned = np.rot90(frames, turns, (1, 2)).copy()
    forecast = np.rot90(MODEL.nowcast(turned, 8)[-1], -turns)
    # The first 24 columns have come from outside.
    profile = np.log(forecast[20:80, first : first + 40].mean(axis=0) + 0.01)
    assert profile.min() > np.log(1)
    assert np.abs(np.diff(profile, 2)).max() < 0.08  # it may fade, but has no step


def test_the_sharp_forecast_draws_no_stripes_where_rain_flows_in():
    world = 3 * texture((96, 200)) ** 2
    frames = np.stack([world[:, 60 - 3 * t : 156 - 3 * t] for t in range(4)])

    def variation_along_the_flow(name):
        return np.log(raincast.load(name).nowcast(frames)[-1, :, :24] + 0.1).std(axis=1).mean()

    assert (
        variation_along_the_flow("dense") < 0.1 < 0.3 < variation_along_the_flow("pretrained_sharp")
    )


def test_masked_dense_has_no_data_only_where_rain_comes_from_outside():
    world = 3 * texture((64, 120))
    frames = np.stack([world[:, 30 - 3 * t : 94 - 3 * t] for t in range(2)])
    masked, plain = (
        model.nowcast(frames, 4)[-1] for model in (MaskedDense(), raincast.load("dense"))
    )
    assert np.isnan(masked[8:-8, :9]).all()
    np.testing.assert_array_equal(masked[8:-8, 16:], plain[8:-8, 16:])


@pytest.mark.parametrize(("columns", "kept"), [(slice(0, 8), 1), (slice(20, 28), 2 * 8 / 64)])
def test_the_growth_bound_allows_for_inflow_only_from_rain_on_the_edge(columns, kept):
    latest = torch.zeros(1, 1, 64, 64)
    latest[..., 1:-1, columns] = 64 / 62
    bounded = GrowthBound(latest, 2, 1, inflow=True)(torch.ones(1, 1, 64, 64), [60])
    assert bounded.mean().item() == pytest.approx(kept, rel=1e-3)
