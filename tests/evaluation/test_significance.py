import numpy as np
import pytest
from scipy import stats

from raincast.evaluation.significance import Jackknife, blocks_of
from raincast.reporting.case_scores import EVENT_MEAN, CaseScores, placed


def cases_of(sums, metric="mae", formula="ratio", minutes=180):
    """`sums` holds each model's (cases, scores, 2), for one lead time."""
    count, scores = next(iter(sums.values())).shape[:2]
    times = np.datetime64("2020-01-01T00:00") + np.arange(count) * np.timedelta64(minutes, "m")
    labels = [{"metric": metric, "threshold": n, "formula": formula} for n in range(scores)]
    parts = {k: [{"times": times, "sums": x.reshape(count, 1, -1)}] for k, x in sums.items()}
    return CaseScores(times, placed(labels), parts, {0: 5})


def means(errors):
    errors = np.reshape(errors, (len(errors), -1))
    return np.stack([errors, np.ones_like(errors)], axis=-1)


def differences(cases, groups=None):
    rows = Jackknife(cases, blocks_of(cases.times, 3), groups).comparisons()
    return rows.query("model == 'a' and versus == 'b'")


def test_equal_blocks_give_students_result_on_his_sleep_data():
    a = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    b = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    row = differences(cases_of({"a": means(a), "b": means(b)})).iloc[0]
    assert (row["value"], row["p_value"]) == pytest.approx((1.58, 0.002833), abs=1e-6)
    assert (row["low"], row["high"]) == pytest.approx(stats.ttest_rel(a, b).confidence_interval())


def test_repeating_the_cases_of_a_block_adds_no_certainty():
    errors = np.random.default_rng(1).normal(0.1, 1, 100)
    sums = {"a": means(errors.repeat(12)), "b": means(np.zeros(1200))}
    row = differences(cases_of(sums, minutes=15)).iloc[0]
    assert row["p_value"] == pytest.approx(stats.ttest_1samp(errors, 0).pvalue)


def simulated(kind, blocks, gain, unevenness=1, trials=2000):
    """Two models in `trials` climates. By default, a few blocks hold most of the rain."""
    random, sums = np.random.default_rng(blocks), {}
    size = random.lognormal(0, unevenness, (blocks, trials))
    observed = random.poisson(30 * size)
    for name, better in (("a", gain), ("b", 0)):
        if kind == "mae":
            sums[name] = means(size * random.gamma(8, 1 / 8, size.shape) / (1 + 4 * better))
        else:
            hits = random.binomial(observed, random.beta(3 + 30 * better, 7, size.shape))
            false = random.poisson(15 * size * random.gamma(3, 1 / 3, size.shape) / (1 + better))
            sums[name] = np.stack([hits, observed + false], axis=-1).astype(float)
    return differences(cases_of(sums, kind, "mean" if kind == "mae" else "ratio"))


@pytest.mark.parametrize("blocks", [5, 8, 20])
@pytest.mark.parametrize("kind", ["mae", "csi"])
def test_equal_models_are_rarely_significant_and_a_better_one_is_found(kind, blocks):
    rows = simulated(kind, blocks, gain=0)
    assert (rows["p_value"] < 0.05).mean() <= 0.07
    assert ((rows["p_value"] < 0.05) == (rows["low"] * rows["high"] > 0)).all()
    assert (simulated(kind, blocks, gain=1, unevenness=0.4)["p_value"] < 0.05).mean() > 0.9


def test_rain_in_two_blocks_of_twenty_is_too_little_to_tell():
    sums = {name: np.zeros((20, 1, 2)) for name in "ab"}
    sums["a"][:2], sums["b"][:2] = [1, 33], [0, 33]
    row = differences(cases_of(sums, "csi")).iloc[0]
    assert (row["value"], row["blocks"]) == (pytest.approx(1 / 33), 2)
    assert row[["low", "high", "p_value"]].isna().all()


def test_the_mean_over_events_weighs_events_alike():
    members = {"long": np.arange(4) < 3, "short": np.arange(4) == 3, "none": np.zeros(4, bool)}
    table = cases_of({"a": means([1.0, 1, 1, 5])}).by_event(members)
    expected = {"long": 1, "short": 5, EVENT_MEAN: 3}
    assert dict(zip(table["event"], table["value"], strict=True)) == expected


def test_the_interval_of_a_method_is_students_over_its_seeds():
    errors = {"a 1": 1.0, "a 2": 3.0, "a 3": 2.0, "b": 2.2}
    cases = cases_of({name: means(np.full(40, error)) for name, error in errors.items()})
    row = differences(cases, {name: name[0] for name in errors}).iloc[0]
    test = stats.ttest_1samp([1 - 2.2, 3 - 2.2, 2 - 2.2], 0)
    assert (row["low"], row["high"]) == pytest.approx(test.confidence_interval())
    assert row["p_value"] == pytest.approx(test.pvalue)
