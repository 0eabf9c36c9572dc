import pickle
import pydoc

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pysteps.verification import det_cat_fct, det_cont_fct, probscores, spatialscores
from scores.probability import brier_score
from torchmetrics import MetricCollection

from raincast import RaincastError, metrics

NAN = np.nan
seeds = st.integers(0, 10_000)


def random_fields(seed, shape=(2, 1, 23, 31)):
    """A forecast and an observation in whole mm/h, dry towards two edges."""
    fields = np.random.default_rng(seed).exponential(2, (2, *shape)).round().astype(np.float32)
    fields[..., : seed % 15, :] = fields[..., shape[-1] - seed % 17 :] = 0
    return fields


def computed(metric, *fields):
    metric.update(*(torch.tensor(np.float32(field)) for field in fields))
    return metric.compute()


@given(seeds)
def test_categorical_scores_equal_pysteps(seed):
    forecast, observed = random_fields(seed)
    expected = det_cat_fct(forecast, observed, 1.5)  # pysteps tests >, and raincast >=
    kinds = {"CSI": "CSI", "POD": "POD", "FAR": "FAR", "FrequencyBias": "BIAS", "ETS": "GSS"}
    for ours, theirs in kinds.items():
        score = computed(getattr(metrics, ours)([2], steps=1), forecast, observed)
        assert score.item() == pytest.approx(expected[theirs], abs=1e-9)


@given(seeds)
def test_continuous_scores_equal_pysteps(seed):
    forecast, observed = random_fields(seed)
    expected = det_cont_fct(forecast.astype(float), observed.astype(float), ["MAE", "RMSE"])
    for name, value in expected.items():
        assert computed(getattr(metrics, name)(1), forecast, observed).item() == pytest.approx(
            value
        )


@given(seeds, st.sampled_from([1, 2, 5, 10, 15, 16, 20, 60, 300]))
def test_fss_equals_pysteps(seed, window):
    forecast, observed = random_fields(seed)
    pooled = spatialscores.fss_init(2, window)
    for pair in zip(forecast[:, 0], observed[:, 0], strict=True):
        spatialscores.fss_accum(pooled, *pair)
    score = computed(metrics.FSS([2], [window], steps=1), forecast, observed)
    assert score.item() == pytest.approx(spatialscores.fss_compute(pooled), abs=1e-6)


@given(seeds)
def test_brier_equals_scores_and_reliability_equals_pysteps(seed):
    observed = random_fields(seed)[1]
    chance = np.random.default_rng(seed).random(observed.shape, np.float32)
    expected = brier_score(xr.DataArray(chance), xr.DataArray(observed >= 2).astype(float))
    brier = computed(metrics.Brier([2], steps=1), chance[:, :, None], observed)
    assert brier.item() == pytest.approx(float(expected))
    diagram = computed(metrics.Reliability([2], steps=1), chance[:, :, None], observed)[0, 0]
    probability, frequency = probscores.reldiag(chance, observed, 2)
    np.testing.assert_allclose(diagram[:, :2].T, [probability, frequency], atol=0.01)


@given(seeds)
@pytest.mark.parametrize("kind", ["MAE", "RMSE", "CSI", "ETS", "FSS", "ErrorByIntensity"])
def test_the_forecast_does_not_matter_where_nothing_is_observed(kind, seed):
    forecast, observed = random_fields(seed)
    observed[forecast == 1] = NAN
    changed = np.where(forecast == 1, 99, np.where(forecast == 0, NAN, forecast))
    scores = [computed(getattr(metrics, kind)(steps=1), f, observed) for f in (forecast, changed)]
    np.testing.assert_array_equal(*scores)


@pytest.mark.parametrize("kind", ["MAE", "CSI", "FSS", "PSD", "SkilfulLead", "ErrorByIntensity"])
def test_batches_and_pickling_change_nothing(kind):
    forecast, observed = random_fields(3, (2, 2, 64, 70))
    in_parts = getattr(metrics, kind)(steps=2)
    computed(in_parts, forecast[:1], observed[:1])
    in_parts = pickle.loads(pickle.dumps(in_parts))
    at_once = computed(getattr(metrics, kind)(steps=2), forecast, observed)
    np.testing.assert_allclose(computed(in_parts, forecast[1:], observed[1:]), at_once)


def test_undefined_scores_are_nan_and_a_threshold_counts():
    field = [[[[0.12]]]]
    np.testing.assert_array_equal(computed(metrics.CSI([0.12, 1], 1), field, field), [[1, NAN]])
    np.testing.assert_array_equal(
        computed(metrics.FSS([0.12, 1], [3], 1), field, field), [[[1], [NAN]]]
    )


def test_a_collection_keeps_metrics_apart_after_a_dry_batch():
    scores = {"light": metrics.CSI([1], 1), "heavy": metrics.CSI([5], 1)}
    collection = MetricCollection({**scores, "mae": metrics.MAE(1), "rmse": metrics.RMSE(1)})
    computed(collection, [[[[0]]]], [[[[0]]]])
    result = computed(collection, [[[[2]]]], [[[[6]]]])
    values = [result[name].item() for name in ("light", "heavy", "mae", "rmse")]
    assert values == pytest.approx([1, 0, 2, 8**0.5], rel=1e-12)


def test_a_single_score_keeps_its_axes():
    field = [[[[2]]]]
    assert computed(metrics.MAE(1), field, field).shape == (1,)
    assert computed(metrics.FSS([1], [1], 1), field, field).shape == (1, 1, 1)
    assert computed(metrics.Accumulated([1], [1]), field, field)["fss"].shape == (1, 1)


def test_wrong_shapes_are_refused():
    with pytest.raises(RaincastError, match=r"\(batch, 12, y, x\)"):
        computed(metrics.MAE(), *random_fields(0))


def test_skilful_lead_ends_at_the_first_lead_below_the_mark():
    observed = np.tile(np.arange(20) < 8, (1, 4, 1, 1))  # f0 = 0.4, so the mark is 0.7
    forecast = np.stack([np.roll(observed[:, 0], shift) for shift in (0, 2, 3, 0)], axis=1)
    # FSS is 1, 6/8, 5/8 and 1.
    skilful = computed(metrics.SkilfulLead([1, 5], [1], steps=4), forecast, observed)
    np.testing.assert_array_equal(skilful, [[2], [NAN]])


def test_errors_by_class():
    errors = computed(metrics.ErrorByIntensity([5, 9], 1), [[[[1, 0, 2]]]], [[[[0, 3, 5]]]])
    np.testing.assert_array_equal(errors[0], [[2, -1], [3, -3], [NAN, NAN]])


def test_accumulation_ignores_timing_and_needs_the_whole_hour():
    forecast, observed = np.zeros((2, 1, 12, 1, 3))
    forecast[0, :10, 0, 0] = observed[0, 2:, 0, 0] = 1.2  # 1 mm each
    observed[0, 0, 0, 1:], observed[0, 5, 0, 2] = 12, NAN
    assert computed(metrics.Accumulated([1], [1]), forecast, observed)["csi"].item() == 0.5
    assert computed(metrics.Accumulated([1]), forecast[:, :6], observed[:, :6])["csi"].isnan()


def test_the_spectrum_peaks_at_a_waves_length_and_is_flat_for_noise():
    wave = np.broadcast_to(np.sin(np.arange(256) * 2 * np.pi / 8), (1, 1, 256, 256))
    noise = np.random.default_rng(0).normal(0, 3, wave.shape)
    noise[..., 5, 5] = NAN
    psd = metrics.PSD(1, segment=32, cell_km=2)
    assert psd.wavelengths_km[computed(psd, wave, noise).argmax()] == 16
    # White noise has a density of its variance times the area of a cell.
    np.testing.assert_allclose(psd.observed()[0, 1:], 9 * 4, rtol=0.12)


def test_a_score_of_one_lead_time_and_one_threshold_keeps_its_axes():
    """torchmetrics would squeeze it, and a private method of theirs is overridden to stop that."""
    assert computed(metrics.CSI([1], 1), [[[[2]]]], [[[[2]]]]).shape == (1, 1)


@pytest.mark.parametrize("score", [metrics.POD, metrics.HSS, metrics.CSI])
def test_help_shows_the_arguments_that_a_score_inherits(score):
    assert "pool: Score the maxima" in pydoc.render_doc(score, renderer=pydoc.plaintext)
