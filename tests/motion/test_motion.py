import cv2
import numpy as np
import pytest

import raincast
from raincast.models.extrapolation import Dense
from raincast.models.tracks import FlowTrack, LinearTrack, Persist
from raincast.motion.advection import advect
from raincast.motion.corners import Corners, sinuosity
from raincast.motion.flow import OpticalFlow, fill_holes
from raincast.motion.tracks import collect_tracks
from tests import made_up

MOVING = made_up.showers(12, (128, 160), (2, 1))
TURNING = made_up.showers(14, (160, 160), (0, 0), turn=0.04)
INNER = np.s_[..., 35:-35, 35:-35]


def error(model, frames, steps):
    forecast = model.nowcast(frames[:-steps], steps)
    return np.abs(forecast[-1] - frames[-1])[INNER].mean()


@pytest.mark.parametrize(
    "options",
    [{}, {"preset": "medium"}, {"scheme": "forward"}, {"pairs": 3}, {"method": "farneback"}],
    ids=str,
)
def test_flow_finds_a_known_motion(options):
    velocity = OpticalFlow(**options)(MOVING)
    assert np.linalg.norm(velocity[MOVING[-1] > 1] - (2, 1), axis=1).mean() < 0.15


@pytest.mark.parametrize("name", ["dense", "dense_rotation", "sparse", "sparse_sd", "pretrained"])
def test_a_translating_field_is_forecast_better_than_by_half_a_cell(name):
    shift = np.float32([[1, 0, 0.5], [0, 1, 0]])
    half_a_cell = np.abs(cv2.warpAffine(MOVING[-1], shift, (160, 128)) - MOVING[-1])[INNER].mean()
    # The learned model also expects showers to change.
    allowance = 4 if name == "pretrained" else 1
    assert error(raincast.load(name), MOVING, 4) < allowance * half_a_cell


def test_on_a_rotating_field_dense_rotation_beats_dense():
    flow = OpticalFlow(preset="medium")
    assert error(Dense(flow=flow, rotation=True), TURNING, 12) < 0.6 * error(
        Dense(flow=flow), TURNING, 12
    )


def test_a_cell_moves_by_the_vector_where_it_starts():
    rain = np.zeros((32, 128), np.float32)
    rain[16, 40] = 9
    velocity = np.zeros((32, 128, 2), np.float32)
    velocity[..., 0] = np.arange(128) / 20
    assert advect(rain, velocity, steps=5)[:, 16].argmax(axis=1).tolist() == [42, 44, 46, 48, 50]


def test_holes_take_the_nearby_motion():
    velocity, known = np.zeros((40, 90, 2), np.float32), np.zeros((40, 90), bool)
    velocity[:, :5], velocity[:, -5:], known[:, :5], known[:, -5:] = 1, 3, True, True
    np.testing.assert_allclose(fill_holes(velocity, known)[20, [8, 80], 0], [1, 3], atol=0.01)


@pytest.mark.skipif(hasattr(cv2, "optflow"), reason="OpenCV's contrib build is installed")
def test_contrib_flows_say_what_to_install():
    with pytest.raises(raincast.RaincastError, match="opencv-contrib-python-headless"):
        OpticalFlow(method="deepflow")


@pytest.mark.skipif(not hasattr(cv2, "optflow"), reason="needs OpenCV's contrib build")
@pytest.mark.parametrize("method", ["deepflow", "pcaflow"])
def test_contrib_flows_find_a_known_motion(method):
    velocity = OpticalFlow(method=method)(MOVING)
    np.testing.assert_allclose(np.median(velocity, axis=(0, 1)), (2, 1), atol=0.3)


def tracks_of(frames, present=None):
    present = range(len(frames)) if present is None else present
    times = made_up.times(len(frames)).values
    return list(collect_tracks(((times[n], frames[n]) for n in present), Corners(), step_s=300))


def track_error(model, frames, steps):
    paths = np.float32([t.points for t in tracks_of(frames) if len(t.points) == len(frames)])
    paths = paths[(np.abs(paths - np.array(frames.shape[:0:-1]) / 2) < 50).all(axis=(1, 2))]
    assert len(paths) > 5
    predicted = model(paths[:, :-steps], steps, lambda flow: flow(frames[:-steps]))
    return np.linalg.norm(predicted[:, -1] - paths[:, -1], axis=1).mean()


def test_linear_tracks_err_by_under_half_a_cell_on_a_translating_field():
    flow = OpticalFlow(preset="medium")
    for model in (LinearTrack(), LinearTrack(look_back=4), FlowTrack(flow=flow)):
        assert track_error(model, MOVING, 6) < 0.5
    assert track_error(Persist(), MOVING, 6) == pytest.approx(6 * 5**0.5, abs=0.1)


def test_on_a_rotating_field_dis_rot1_beats_dis_lin1():
    straight, curved = (
        FlowTrack(flow=OpticalFlow(preset="medium"), rotation=r) for r in (False, True)
    )
    assert track_error(curved, TURNING, 12) < 0.6 * track_error(straight, TURNING, 12)


def test_vectors_outside_the_valid_speeds_are_passed_over():
    velocity = np.zeros((20, 20, 2), np.float32)
    velocity[5, 6], velocity[5, 8] = (13, 0), (0, 1)
    predicted = FlowTrack(flow=OpticalFlow())(
        np.float32([[[5, 5]], [[4, 5]]]), 2, lambda _: velocity
    )
    np.testing.assert_array_equal(predicted[:, -1], [[5, 7], [np.nan, np.nan]])


def test_tracks_end_at_a_gap_and_start_apart():
    tracks = tracks_of(MOVING, [0, 1, 2, 4, 5, 6, 7])
    assert max(len(track.points) for track in tracks) == 4
    starts = np.array([t.points[0] for t in tracks if t.start == tracks[0].start])
    assert np.sort(np.linalg.norm(starts[:, None] - starts, axis=2))[:, 1].min() >= 7


def test_sinuosity_of_a_right_angle():
    assert sinuosity(np.array([[0, 0], [3, 0], [3, 4], [np.nan, np.nan]])) == pytest.approx(7 / 5)
