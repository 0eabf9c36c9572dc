import numpy as np
import pytest
import scoringrules
import torch
from hypothesis import given
from hypothesis import strategies as st
from pysteps.verification import ensscores, probscores

from raincast import RaincastError, losses, metrics
from raincast.metrics.base import Case
from tests.metrics.test_scores import computed, seeds

NAN = np.nan
sizes = st.integers(2, 9)


def drawn(seed, count, steps=1, shape=(12, 16)):
    """Members (1, count, steps, y, x) and an observation, a third of each dry."""
    random = np.random.default_rng(seed)
    fields = (random.exponential(3, (1, count + 1, steps, *shape)) - 1).clip(min=0)
    return np.float32(fields[:, 1:]), np.float32(fields[:, 0])


def peers_crps(members, observed, fair=False):
    form = "fair" if fair else "nrg"
    return scoringrules.crps_ensemble(observed, members, 0, estimator=form, backend="numpy").mean()


@given(seeds, sizes, st.booleans())
def test_crps_equals_scoringrules_where_there_is_an_observation(seed, count, fair):
    members, observed = drawn(seed, count)
    observed[..., : seed % 5] = NAN
    expected = peers_crps(members[0, ..., seed % 5 :], observed[0, ..., seed % 5 :], fair)
    score = computed(metrics.CRPS(1, fair=fair), members, observed)
    assert score.item() == pytest.approx(expected, 1e-5)


@given(seeds, sizes, st.sampled_from(["mean", "max"]))
def test_crps_of_windows_equals_scoringrules_on_the_blocks(seed, count, pool):
    members, observed = drawn(seed, count)
    blocks = [getattr(x.reshape(-1, 3, 4, 4, 4), pool)(axis=(2, 4)) for x in (members, observed)]
    score = computed(metrics.CRPS(1, window=4, pool=pool), members, observed)
    assert score.item() == pytest.approx(peers_crps(blocks[0], blocks[1][0]), 1e-5)


@given(seeds, sizes)
def test_crps_of_the_hours_total_equals_scoringrules(seed, count):
    members, observed = drawn(seed, count, steps=5)
    own, seen = (
        (x[..., :4, :, :].sum(axis=-3) / 4).reshape(-1, 3, 4, 4, 4).mean(axis=(2, 4))
        for x in (members, observed)
    )
    scores = computed(metrics.TotalCRPS(5, window=4, step_min=15), members, observed)
    assert scores["crps"].item() == pytest.approx(peers_crps(own, seen[0]), 1e-4)
    assert scores["outside"].item() == ((seen < own.min(0)) | (seen > own.max(0))).mean()


def test_one_field_scores_as_one_member():
    members, observed = drawn(0, 1)
    error = np.abs(members[:, 0] - observed).mean()
    for fair in (False, True):
        score = computed(metrics.CRPS(1, fair=fair), members[:, 0], observed)
        assert score.item() == pytest.approx(error, 1e-5)


@given(seeds, sizes)
def test_ranks_without_ties_equal_pysteps(seed, count):
    fields = np.random.default_rng(seed).permutation((count + 1) * 30).reshape(-1, 1, 5, 6) + 1.0
    shares = computed(metrics.RankHistogram(count, 1), fields[None, 1:], fields[:1])
    np.testing.assert_allclose(shares[0], ensscores.rankhist(fields[1:, 0], fields[0, 0], 0.1))


def test_a_tie_is_shared_out_and_a_cell_that_all_leave_dry_is_left_out():
    members = np.reshape([[0, 0], [0, 0], [5, 0]], (1, 3, 1, 1, 2))
    shares = computed(metrics.RankHistogram(3, 1), members, [[[[0, 0]]]])
    np.testing.assert_allclose(shares[0], [1 / 3, 1 / 3, 1 / 3, 0], atol=1e-12)
    with pytest.raises(RaincastError, match="of 2 members, not of 3"):
        computed(metrics.RankHistogram(2, 1), members, [[[[0, 0]]]])


@given(seeds, sizes)
def test_spread_and_error_follow_from_pysteps(seed, count):
    members, observed = drawn(seed, count)
    spread, error = computed(metrics.SpreadError(1), members, observed)[0]
    # The mean squared distance of two members is twice their variance.
    variance = ensscores.ensemble_spread(members[0, :, 0].astype(float), "MSE") / 2
    assert spread.item() == pytest.approx((variance * (count + 1) / count) ** 0.5, 1e-5)
    mean = members[0, :, 0].mean(axis=0, keepdims=True)
    assert error.item() == pytest.approx(
        ensscores.ensemble_skill(mean, observed[0, 0], "RMSE"), 1e-5
    )


@given(seeds, st.sampled_from([4, 5, 8]))
def test_roc_and_brier_take_the_members_fractions(seed, count):
    members, observed = drawn(seed, count)
    case = Case(
        *map(torch.tensor, (observed * 0, observed, observed)), members=torch.tensor(members)
    )
    roc, brier = metrics.ROC([2], 1), metrics.Brier([2], 1)
    roc.score(case), brier.score(case)
    chance = (members >= 2).mean(axis=1)
    area = probscores.ROC_curve(chance, observed, 2, 41, compute_area=True)[2]
    assert roc.compute().item() == pytest.approx(area, abs=1e-6)
    expected = scoringrules.brier_score(1.0 * (observed >= 2), chance, backend="numpy").mean()
    assert brier.compute().item() == pytest.approx(expected, 1e-5)


def test_roughness_of_a_field_whose_logs_are_halved_is_a_quarter():
    observed = drawn(0, 1)[1] + 1
    smooth = np.sqrt(observed + 0.1) - 0.1
    assert computed(metrics.Roughness(1), smooth, observed).item() == pytest.approx(0.25, 1e-4)


@given(seeds, sizes)
def test_the_loss_is_the_fair_crps(seed, count):
    members, observed = drawn(seed, count)
    target = torch.tensor(observed)
    loss = losses.CRPS(windows=[1])(torch.tensor(members).transpose(1, 2), target, target)
    assert loss.item() == pytest.approx(peers_crps(members[0], observed[0], fair=True), 1e-4)


def hourly_totals(members, observed):
    """Of four steps of 15 min, over blocks of 4 x 4 cells."""
    totals = (
        x.mean(axis=-3).reshape(-1, 3, 4, 4, 4).mean(axis=(2, 4)) for x in (members, observed)
    )
    return next(totals), next(totals)[0]


@given(seeds, sizes)
def test_the_tail_crps_is_the_threshold_weighted_crps_of_scoringrules(seed, count):
    members, observed = drawn(seed, count, steps=4)
    totals, fallen = hourly_totals(members, observed)
    expected = scoringrules.twcrps_ensemble(
        fallen, totals, a=2.2, m_axis=0, estimator="nrg", backend="numpy"
    )
    scores = computed(metrics.TotalCRPS(4, window=4, step_min=15, tail=2.2), members, observed)
    assert scores["tail_crps"].item() == pytest.approx(expected.mean(), rel=1e-3, abs=1e-6)


def test_warnings_of_totals_in_a_worked_example():
    # Of ten members, 3, 2, 9 and 9 bring 10 mm. It falls in two boxes; the last has no data.
    members = 10.0 * (np.arange(10)[:, None] < [3, 2, 9, 9]).reshape(1, 10, 1, 1, 4)
    metric = metrics.TotalWarnings([10, 20], 1, window=1, step_min=60)
    scores = computed(metric, members, [[[[10, 12, 0, NAN]]]])
    np.testing.assert_allclose(scores["brier"], [(0.7**2 + 0.8**2 + 0.9**2) / 3, 0])
    np.testing.assert_allclose(scores["warning_csi"], [1 / 3, NAN])
