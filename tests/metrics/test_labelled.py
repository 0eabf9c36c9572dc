"""Labelled inputs are matched by their coordinates, whatever their order."""

import numpy as np
import pytest
import scores
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from raincast import RaincastError
from raincast.metrics import CRPS, CSI, HSS, MAE, Brier
from tests import made_up

RANDOM = np.random.default_rng(0)
OBSERVED = made_up.cf_dataset(RANDOM.exponential(2, (3, 8, 8)))["rain"]
FORECAST = OBSERVED.copy(data=RANDOM.exponential(2, (3, 8, 8)))
MEMBERS = xr.concat([FORECAST.roll(x=n) for n in range(3)], "member")
CHANCE = xr.concat([np.greater_equal(MEMBERS, n).mean("member") for n in (1, 5)], "threshold")
CHANCE = CHANCE.assign_coords(threshold=[1, 5]).drop_attrs(deep=False)


def shuffled(field, random):
    """Change the order of the axes, and the direction of each."""
    axes = random.sample(field.dims, field.ndim)
    return field.transpose(*axes).isel({a: slice(None, None, random.choice([1, -1])) for a in axes})


@given(st.randoms(use_true_random=False))
def test_no_score_depends_on_the_order_or_direction_of_axes(random):
    area = ["y", "x"]
    mae, crps, brier = MAE(steps=3), CRPS(steps=3), Brier(thresholds=[1, 5], steps=3)
    mae.update(shuffled(FORECAST, random), OBSERVED)
    crps.update(shuffled(MEMBERS, random), OBSERVED)
    brier.update(shuffled(CHANCE, random), OBSERVED)
    expected = scores.continuous.mae(FORECAST, OBSERVED, reduce_dims=area)
    np.testing.assert_allclose(mae.compute(), expected, rtol=1e-5)
    expected = scores.probability.crps_for_ensemble(MEMBERS, OBSERVED, "member", reduce_dims=area)
    np.testing.assert_allclose(crps.compute().reshape(3, -1)[:, 0], expected, rtol=1e-5)
    happened = (OBSERVED >= CHANCE.threshold).astype(float)  # noqa: SIM300
    expected = scores.probability.brier_score(CHANCE, happened, reduce_dims=area)
    np.testing.assert_allclose(brier.compute(), expected.transpose("time", ...), rtol=1e-5)


def test_probabilities_on_another_grid_are_refused():
    with pytest.raises(RaincastError):
        Brier(thresholds=[1, 5], steps=3).update(CHANCE.assign_coords(x=CHANCE.x + 5e3), OBSERVED)


@pytest.mark.parametrize("pool", [1, 2, 4])
def test_hss_and_the_csi_of_pooled_maxima_are_those_of_scores(pool):
    maxima = [field.coarsen(y=pool, x=pool).max() >= 5 for field in (FORECAST, OBSERVED)]
    table = scores.categorical.BinaryContingencyManager(*maxima).transform(preserve_dims="time")
    pair = [torch.tensor(field.values)[None] for field in (FORECAST, OBSERVED)]
    for kind, expected in ((CSI, table.threat_score()), (HSS, table.heidke_skill_score())):
        metric = kind(thresholds=[5], steps=3, pool=pool)
        metric.update(*pair)
        np.testing.assert_allclose(metric.compute()[:, 0], expected, atol=1e-6)
