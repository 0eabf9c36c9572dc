import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from raincast import RaincastError
from raincast.archive.index import RECORD, describe
from raincast.data.selection import Selection, intensity_weights, label_frames, select
from raincast.data.splits import Split, require_disjoint

START = np.datetime64("2020-06-01T00:00", "s")


def records_at(steps):
    records = np.zeros(len(steps), RECORD)
    records["time"] = START + np.array(steps, int) * np.timedelta64(300, "s")
    records["valid"] = 100
    return records


@given(
    st.dictionaries(
        st.integers(0, 25), st.tuples(st.integers(0, 9), st.integers(0, 20)), min_size=15
    ),
    st.integers(1, 3),
    st.integers(1, 3),
    st.booleans(),
)
def test_selection_equals_a_plain_search(frames, history, steps, past_may_leave):
    present = sorted(frames)
    records = records_at(present)
    records["wet"] = [[frames[step][1]] for step in present]
    inside = np.array([frames[step][0] != 9 for step in present])
    expected = [
        number
        for number, now in enumerate(present)
        if frames[now][1] >= 5
        and all(step in frames for step in range(now - history + 1, now + steps + 1))
        and all(inside[number - (0 if past_may_leave else history - 1) : number + steps + 1])
    ]
    needs = {"history": history, "steps": steps, "past_may_leave": past_may_leave}
    chosen = select(records, (10, 10), 300, inside, Selection(min_wet_fraction=0.05), **needs)
    assert chosen.tolist() == expected


def thesis_frame(wet_cells, peak_cells, peak):
    """On KNMI's grid, with heavy rain all around the research domain."""
    frame = np.full((765, 700), 40, np.float32)
    domain = np.zeros(360 * 360, np.float32)
    domain[:wet_cells], domain[:peak_cells] = 1, peak
    frame[202:562, 170:530] = domain.reshape(360, 360)
    return describe(START, frame, 0)


@pytest.mark.parametrize(
    ("frame", "labels"),
    [
        ((1295, 64, 30), [0, 0, 0, 0, 0, 0]),
        ((1296, 63, 30), [1, 1, 1, 0, 0, 0]),
        ((1296, 64, 20), [2, 2, 1, 0, 0, 0]),
        ((2592, 64, 30), [2, 2, 2, 2, 2, 2]),
        ((3000, 64, 49), [1, 1, 1, 1, 1, 1]),  # above 50 dBZ, so clutter
    ],
)
def test_labels_follow_the_thesis_conditions(frame, labels):
    record = thesis_frame(*frame)
    assert [label_frames(record, (765, 700), f"C{n}")[0] for n in range(1, 7)] == labels


def test_a_heavy_sequence_has_25_rainy_frames_of_which_12_are_heavy():
    records = records_at(range(28))
    records["core"][:27, 0] = 2000
    records["core"][1:13, 1] = 64
    for heavy, expected in ((False, [4, 5, 6]), (True, [4, 5])):
        selection = Selection(condition="C1", heavy=heavy)
        chosen = select(records, (765, 700), 300, np.ones(28, bool), selection, history=4, steps=1)
        assert chosen.tolist() == expected


def test_weights_grow_with_rain_above_a_floor():
    records = records_at(range(3))
    records["mean"] = [0, 1, 2]
    np.testing.assert_allclose(intensity_weights(records, floor=0.5), np.array([0.5, 1, 2]) / 3.5)


def test_shares_split_what_events_leave():
    times = records_at(range(12))["time"]
    event = [["storm", "2020-06-01T00:10", "2020-06-01T00:15"]]
    masks = Split(train=0.8, validation=0.2, test=event).masks(times)
    assert (
        "".join(next(p[:2] for p, m in masks.items() if m[n])[1] for n in range(12))
        == "rreerrrrrraa"
    )


def test_months_limit_training_and_a_date_includes_its_day():
    times = np.array(["2013-04-30T23:55", "2013-09-30T23:55", "2013-10-01"], "datetime64[s]")
    split = Split(train=["2013-01-01", "2013-09-30"], validation=None, test="all", months=[5, 9])
    masks = split.masks(times)
    assert masks["train"].tolist() == [False, True, False]
    with pytest.raises(RaincastError, match=r"train and data\.split\.test overlap"):
        require_disjoint(masks, times)
