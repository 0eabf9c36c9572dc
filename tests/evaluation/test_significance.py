import numpy as np
import pytest

from raincast.evaluation.significance import compare
from raincast.metrics.cases import EVENT_MEAN, CaseScores


def cases_with(minutes, **errors):
    """One lead and one cell, so that each case's MAE is its error."""
    count = len(next(iter(errors.values())))
    times = np.datetime64("2020-01-01T00:00") + np.arange(count) * np.timedelta64(minutes, "m")
    sums = {
        name: np.stack([e, np.ones(count)], axis=1)[:, None, None] for name, e in errors.items()
    }
    return CaseScores(times, [], sums)


def difference(cases, **options):
    return compare(cases, **options).query("model == 'a' and versus == 'b'").iloc[0]


def test_the_t_test_gives_students_result_on_his_sleep_data():
    a = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    b = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    row = difference(cases_with(5, a=a, b=b))
    assert (row["value"], row["p_value"]) == pytest.approx((1.58, 0.002833), abs=1e-6)
    assert np.isnan(row["low"])  # all within one block


def test_repeating_cases_fools_the_t_test_but_not_the_bootstrap():
    errors = np.random.default_rng(1).normal(0, 1, 100)
    errors += 0.1 - errors.mean()
    row = difference(cases_with(15, a=errors.repeat(12), b=np.zeros(1200)), block_hours=3)
    reach = 1.96 * errors.std() / 10
    assert (row["low"], row["high"]) == pytest.approx((0.1 - reach, 0.1 + reach), abs=0.02)
    assert row["low"] < 0
    assert row["p_value"] < 0.001


def test_the_mean_over_events_weighs_events_alike():
    members = {"long": np.arange(4) < 3, "short": np.arange(4) == 3, "none": np.zeros(4, bool)}
    table = cases_with(5, a=[1, 1, 1, 5]).by_event(members, 5)
    assert dict(zip(table["event"], table["value"], strict=True)) == {
        "long": 1,
        "short": 5,
        EVENT_MEAN: 3,
    }
