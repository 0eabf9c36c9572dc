from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from raincast.checkpoints.loading import track_extrapolator
from raincast.motion.surroundings import DESCRIPTORS, KINDS, NEIGHBOURS

NETWORK = track_extrapolator().network


@given(st.floats(0, 6.3), st.sampled_from([1, -1]), st.integers(0, 999))
@torch.no_grad()
def test_turning_or_mirroring_the_map_does_the_same_to_the_answer(angle, mirror, seed):
    random, tokens = torch.Generator().manual_seed(seed), (5, KINDS + NEIGHBOURS)
    velocities = torch.randn(*tokens, 2, generator=random) + 2
    rest = (
        torch.rand(*tokens, DESCRIPTORS, generator=random),
        torch.full((5,), 5.0),
        torch.tensor([[5.0, 60]] * 5),
    )
    cosine, sine = torch.tensor(angle).cos(), torch.tensor(angle).sin()
    turn = torch.tensor([[cosine, sine], [-sine * mirror, cosine * mirror]])
    (moved, radius), turned = (NETWORK(own, *rest) for own in (velocities, velocities @ turn))
    torch.testing.assert_close(turned, (moved @ turn, radius), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_on_the_validation_day_it_beats_every_fixed_extrapolator(command, sample):
    command("tracks", "part=validation", "lead_min=60", "logger=csv", "run_dir=a")
    scores = pd.read_csv("a/scores.csv").query("group == 'all'")
    errors = scores.query("metric == 'location_mean' and lead_min == 60").set_index("model")[
        "value"
    ]
    assert errors.idxmin() == "Learned"
    assert 0.8 < scores.query("metric == 'location_inside'")["value"].mean() < 0.98


def test_it_trains_on_any_archive_and_the_report_says_what_it_has_seen(command, small_store):
    data = ("data=radar", f"data.path={small_store}", "logger=csv")
    quick = ("trainer.max_steps=20", "data.samples_per_epoch=1280")
    command("train", "model=tracks/attention", *data, *quick, "run_dir=a")
    losses = pd.read_csv("a/logs/version_0/metrics.csv")["val/loss"].dropna()
    assert losses.iloc[-1] < losses.iloc[0]
    own = "extrapolators.learned.checkpoint=a/checkpoints/best.ckpt"
    command("tracks", *data, "lead_min=30", own, "run_dir=b")
    assert "was trained on 1 of these 1 days" in Path("b/report.html").read_text()
    with pytest.raises(SystemExit, match="extrapolates tracks, and gives no nowcast"):
        command("predict", f"source={small_store}", "checkpoint=a/checkpoints/best.ckpt")
