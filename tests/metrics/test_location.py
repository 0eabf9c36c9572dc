import numpy as np
import pytest
import torch

from raincast.metrics import FeatureError, LocationError
from tests import made_up


def test_percentiles_and_skill_equal_numpys():
    random = np.random.default_rng(0)
    predicted, observed = random.normal(0, 5, (2, 4000, 2, 2))
    metric = LocationError(2, cell_km=2)
    for part in np.split(np.arange(4000), 4):
        metric.update(predicted[part], observed[part], np.zeros((1000, 2)), np.ones(1000))
    result, error = metric.compute(), 2 * np.linalg.norm(predicted - observed, axis=2)
    np.testing.assert_allclose(result["mean"][:, 0], error.mean(axis=0))
    for percent in (5, 25, 50, 75, 95):
        np.testing.assert_allclose(
            result[f"p{percent}"][:, 0], np.percentile(error, percent, 0), 0.01
        )
    persistence = 2 * np.linalg.norm(observed, axis=2).mean(axis=0)
    np.testing.assert_allclose(result["skill"][:, 0], 1 - error.mean(axis=0) / persistence)


def test_classes_and_lost_features():
    observed = np.array([[[0.0, 0]]] * 4 + [[[np.nan, np.nan]]])
    predicted = np.array([[[1.0, 0]], [[2, 0]], [[6, 0]], [[np.nan, np.nan]], [[9, 9]]])
    metric = LocationError(1)
    metric.update(predicted, observed, np.ones((5, 2)), np.array([1.05, 1.15, 1.3, 1, 1]))
    assert metric.compute()["mean"][0].tolist() == [3, 1, 2, 6]
    assert metric.compute()["lost"][0].tolist() == [0.25, 0.5, 0, 0]


def test_a_gridded_forecasts_error_is_how_far_it_lags():
    frames = torch.from_numpy(made_up.showers(4, velocity=(2, 0)))[None]
    results = []
    for forecast in (frames[:, 1:], frames[:, [0, 0, 0]], frames[:, 1:] * 0):
        metric = FeatureError(3, cell_km=1)
        metric.update(forecast, frames[:, 1:], frames[:, 0])
        results.append(metric.compute())
    perfect, still, dry = results
    assert perfect["mean"][:, 0].tolist() == [0, 0, 0]
    assert still["p50"][:, 0].tolist() == pytest.approx([2, 4, 6], abs=0.1)
    assert dry["lost"][:, 0].tolist() == [1, 1, 1]
