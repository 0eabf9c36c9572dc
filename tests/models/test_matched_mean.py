"""The locally probability-matched mean."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import raincast
from raincast import metrics
from raincast.models import MatchedMean, Nowcaster
from raincast.postprocessing.local_matching import locally_matched
from tests import made_up

RAIN = made_up.showers(4, (48, 64))


def matched(members, block, order=1):
    weights = [1 / len(members)] * len(members)
    return locally_matched(list(torch.from_numpy(members)), weights, order, (block, block)).numpy()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(2, 12), st.sampled_from([1, 2]))
def test_one_patch_gives_the_matched_mean_by_sorting(seed, count, order):
    members = np.random.default_rng(seed).lognormal(0, 1, (count, 40, 40)).astype(np.float32)
    ranks = (members**order).mean(axis=0).ravel().argsort().argsort()
    expected = np.sort(members.ravel())[count // 2 :: count][ranks].reshape(40, 40)  # Ebert (2001)
    assert np.abs(matched(members, 40, order) - expected).mean() < 0.04 * expected.mean()


def test_a_distant_storm_lends_no_heavy_rain():
    members = np.random.default_rng(0).lognormal(0, 0.5, (8, 32, 128)).astype(np.float32)
    stormy = members.copy()
    stormy[..., 96:] *= 30
    np.testing.assert_array_equal(matched(stormy, 8)[:, :72], matched(members, 8)[:, :72])


def test_blocks_leave_no_seams():
    rate = np.exp(np.linspace(-1, 3, 96, dtype=np.float32)) * np.ones((32, 1), np.float32)
    steps = np.diff(np.log(matched(np.stack([rate / 2, rate, 2 * rate]), 16)[16]))
    assert np.abs(steps[15::16]).mean() < 1.3 * np.abs(steps).mean()


class Displaced(Nowcaster):
    """Its members are the latest frame, moved by up to four cells."""

    def sample(self, past, steps, members):
        for _ in range(steps):
            yield torch.cat([past.roll(n % 9 - 4, -1) for n in range(members)], dim=1)


def test_any_ensemble_gets_back_the_peak_that_its_mean_loses():
    row, column = np.mgrid[-20:20, -20:20]
    shower = (40 * np.exp(-(row**2 + column**2) / 12)).astype(np.float32)[None]
    mean = Displaced().ensemble(shower, 1, members=9).mean(axis=0)
    sharp = MatchedMean(model=Displaced(), members=9, patch_km=40).nowcast(shower, 1)
    assert mean.max() < 28 < 36 < sharp.max() < 44
    assert sharp.sum() == pytest.approx(shower.sum(), rel=0.1)


def test_a_cell_that_few_members_wet_stays_dry():
    members = torch.zeros(8, 32, 32)
    members[:, :8] = members[0, 18:23, 18:23] = 5
    plain, calm = (locally_matched(list(members), [1 / 8] * 8, 1, (8, 8), x) for x in (0, 0.3))
    assert plain[20, 20] > 0 == calm[20, 20]
    assert torch.equal(plain[:8], calm[:8])


def test_it_passes_on_the_members_and_probabilities_of_its_model():
    sharp, model = raincast.load("pretrained_sharp"), raincast.load("pretrained")
    np.testing.assert_array_equal(sharp.ensemble(RAIN, 2, 3), model.ensemble(RAIN, 2, 3))
    np.testing.assert_array_equal(sharp.exceedance(RAIN, 2), model.exceedance(RAIN, 2))


def test_on_real_rain_it_is_rougher_than_pretrained_and_closer_than_dense(sample):
    frames = raincast.read(sample).sel(time=slice("2018-05-16T15:45", "2018-05-16T16:30"))
    mae, roughness = {}, {}
    for name in ("pretrained_sharp", "pretrained", "dense"):
        forecast = raincast.load(name).nowcast(frames[:4], 6)
        for scores, metric in ((mae, metrics.MAE(6)), (roughness, metrics.Roughness(6))):
            metric.update(forecast.values[None], frames.values[None, 4:])
            scores[name] = metric.compute()[-1]
    assert mae["pretrained_sharp"] < mae["dense"]
    assert roughness["pretrained_sharp"] > 1.25 * roughness["pretrained"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": raincast.load("dense")}, "dense gives none"),
        ({"model": Displaced(), "extra": raincast.load("dense")}, "from 1 frames"),
        ({"model": Displaced(), "patch_km": 0}, "patch_km"),
    ],
)
def test_what_cannot_work_is_refused(arguments, message):
    with pytest.raises(raincast.RaincastError, match=message):
        MatchedMean(**arguments)
