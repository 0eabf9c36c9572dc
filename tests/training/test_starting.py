"""What a checkpoint brings to a training that starts or goes on from it."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import raincast

FIXTURES = Path(__file__).parents[1] / "fixtures"
BRIEF = ("trainer.max_steps=1", "data.augment.crop=32", "data.batch_size=1", "calibrate=false")
BRIEF += ("trainer.limit_val_batches=1",)
STILL = "optimizer.lr=1e-12"


def weights(name):
    return raincast.load(name).state_dict()


@pytest.mark.parametrize("start", ["format-1/advected", "format-1/trajgru", "format-2/readout"])
def test_any_checkpoint_brings_its_architecture_and_resumes(command, small_data, start):
    shutil.copy(FIXTURES / f"{start}.ckpt", "start.ckpt")
    tuning = ("train", *small_data, "data.split.validation=null", *BRIEF, STILL)
    tuning += ("init_from=start.ckpt", "+optimizer.eps=1e-7", "run_dir=a")
    command(*tuning)
    torch.testing.assert_close(weights("a"), weights("start.ckpt"))
    Path("start.ckpt").unlink()
    command(*tuning, "trainer.max_steps=2", "resume=auto")
    assert torch.load("a/checkpoints/last.ckpt")["global_step"] == 2


def test_a_run_brings_its_recipe_and_keeps_the_scores_of_its_start(command, small_data):
    command("train", *small_data, *BRIEF, "init_from=rainnet_pretrained", "run_dir=a")
    tuning = ("train", *small_data, *BRIEF, STILL, "init_from=a", "run_dir=b")
    command(*tuning)
    torch.testing.assert_close(weights("b"), weights("a"))
    assert "Muon" in Path("b/config.yaml").read_text()
    start = pd.read_csv("b/fine_tuning.csv").iloc[0]
    shutil.rmtree("a")
    Path("b/fine_tuning.csv").unlink()
    command(*tuning, "trainer.max_steps=2", "resume=auto")
    assert pd.read_csv("b/fine_tuning.csv").iloc[0].equals(start)


def test_a_setting_does_not_swap_the_starting_weights(command, small_data):
    plain = ("model.network.smooth_inflow=false", "data.split.validation=null")
    command("train", *small_data, *BRIEF, STILL, "init_from=pretrained", *plain, "run_dir=a")
    torch.testing.assert_close(weights("a"), weights("pretrained"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [("model.network.width=4", "gives only"), ("+model.transform.offset=1", "another model.tra")],
)
def test_weights_that_do_not_fit_are_refused_unless_allowed(command, small_data, change, cause):
    tuning = ("train", *small_data, *BRIEF, "init_from=rainnet_pretrained", change)
    with pytest.raises(SystemExit, match=f"{cause}.*allow_mismatch"):
        command(*tuning, "run_dir=a")
    command(*tuning, "allow_mismatch=true", "data.split.validation=null", "run_dir=a")
    assert raincast.load("a").label == "rainnet_pretrained_tuned"


def test_a_recipe_that_names_other_code_needs_trust(command, small_data):
    checkpoint = torch.load(FIXTURES / "runs/340ed1d/train/checkpoints/last.ckpt")
    checkpoint["raincast"]["run"]["loss"] = {"_target_": "os.mkdir", "path": "planted"}
    torch.save(checkpoint, "start.ckpt")
    with pytest.raises(SystemExit, match="trust=true"):
        command("train", *small_data, "init_from=start.ckpt")
    assert not Path("planted").exists()
