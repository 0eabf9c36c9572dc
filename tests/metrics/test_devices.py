"""The path in torch that a GPU takes, beside the CPU's own."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from raincast import metrics
from raincast.metrics import base
from tests.metrics.test_scores import computed, random_fields, seeds

LEVELS = [0.125, 2, 5]
# With the relative tolerance of their sums. Counts must be equal.
SCORES = {
    "mae": (lambda: metrics.MAE(2), 1e-6),
    "rmse": (lambda: metrics.RMSE(2), 1e-6),
    "intensity": (lambda: metrics.ErrorByIntensity([1, 3], 2), 1e-5),
    "csi": (lambda: metrics.CSI(LEVELS, 2), 0),
    "ets": (lambda: metrics.ETS(LEVELS, 2), 0),
    "fss": (lambda: metrics.FSS(LEVELS, [1, 4, 5, 60], 2), 1e-6),
    "psd": (lambda: metrics.PSD(2, segment=16), 1e-3),
    "brier": (lambda: metrics.Brier(LEVELS, 2), 1e-6),
    "reliability": (lambda: metrics.Reliability(LEVELS, 2), 1e-6),
}


def fields_for(name, seed):
    forecast, observed = random_fields(seed, (2, 2, 40, 52))
    forecast[..., 30, 5:9] = observed[..., 25, :7] = np.nan
    if name in ("brier", "reliability"):
        forecast = np.minimum(forecast[:, :, None] / np.reshape([3, 7, 20], (3, 1, 1)), 1)
    return forecast, observed


@pytest.mark.parametrize("name", SCORES)
@settings(max_examples=10)
@given(seeds)
def test_both_paths_give_the_same_sums(name, seed):
    (make, tolerance), fields = SCORES[name], fields_for(name, seed)
    in_numpy, in_torch = make(), make()
    computed(in_numpy, *fields)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base, "in_torch", lambda _: True)
        patch.setattr(torch.Tensor, "numpy", None)
        computed(in_torch, *fields)
    np.testing.assert_allclose(in_torch.sums, in_numpy.sums, rtol=tolerance, atol=10 * tolerance)
    if name == "reliability":
        np.testing.assert_array_equal(in_torch.sums[..., 1:], in_numpy.sums[..., 1:])


@pytest.mark.parametrize("name", SCORES)
def test_no_value_is_fetched_from_the_device(name):
    """The meta device has no values, so any look at one raises."""
    metric = SCORES[name][0]().to("meta")
    metric.update(*(torch.tensor(np.float32(x)).to("meta") for x in fields_for(name, 0)))
    assert metric.sums.is_meta
