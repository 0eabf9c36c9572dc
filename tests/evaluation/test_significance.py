import numpy as np
import pytest

from raincast.evaluation.significance import compare
from raincast.reporting.results import EVENT_MEAN, CaseScores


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


def test_an_interval_of_a_method_holds_the_spread_of_its_seeds():
    times = np.datetime64("2020-06-01", "s") + np.arange(40) * np.timedelta64(3, "h")
    errors = {"a 1": 1.0, "a 2": 3.0, "a 3": 2.0, "b": 2.2}
    sums = {name: np.full((40, 1, 1, 2), [error, 1]) for name, error in errors.items()}
    groups = {name: name[0] for name in sums}
    rows = compare(CaseScores(times, [], sums), groups=groups).set_index(["model", "versus"])
    assert rows.loc[("a 1", "b"), "high"] < 0  # this one run is clearly better
    value, low, high, p_value = rows.loc[("a", "b"), ["value", "low", "high", "p_value"]]
    assert value == pytest.approx(-0.2)
    # The standard error of the mean of the three seeds is 0.58.
    assert (high - low) / 2 == pytest.approx(1.96 * 0.58, rel=0.15)
    assert p_value > 0.5
