"""No setting is ignored, and no secret is written."""

from pathlib import Path

import pytest

from tests import made_up
from tests.server import serving


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("train lr=0.5", "optimizer.lr"),
        ("train +lr=0.5", "optimizer.lr"),
        ("train +ckpt_path=a.ckpt", "resume"),
        ("train +max_steps=5", "trainer.max_steps"),
        ("train +metrics.csi.thresholds=[1]", "validation_metrics"),
        ("train +data.augment.flips=true", "data.augment.flip"),
        ("train +trainer.max_step=5", "trainer.max_steps"),
        ("evaluate +ckpt_path=a.ckpt", "checkpoint"),
        ("predict source=a +read.units=mm", "read.unit"),
    ],
)
def test_a_key_that_nothing_reads_is_refused_with_the_right_one(command, words, advice):
    with pytest.raises(SystemExit, match=advice) as refusal:
        command(*words.split())
    assert "To append" not in str(refusal.value)
    assert not list(Path().iterdir())


def test_a_key_that_another_interpolates_counts_as_read(command, small_training):
    command("train", *small_training, "+rate=0.003", "optimizer.lr=${rate}", "run_dir=a")
    assert "lr: 0.003" in Path("a/config.yaml").read_text()


def test_a_password_in_a_url_is_in_no_file_of_the_run(command, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    made_up.write_cf(tmp_path / "a.nc", made_up.showers(30, (48, 48)))
    with serving(tmp_path) as server:
        url = server.url.replace("//", "//me:hunter2@") + "/a.nc"
        settings = ("data=radar", f"data.path={url}", "data.steps=2", "metrics=benchmark")
        command("evaluate", "-m", "model=persistence", *settings, "run_dir=a")
    files = [path for path in Path("a").rglob("*") if path.is_file()]
    assert {".yaml", ".wandb"} <= {path.suffix for path in files}
    assert [path for path in files if b"hunter2" in path.read_bytes()] == []


@pytest.mark.parametrize(
    ("split", "cause"),
    [
        ("data.split.train=[1999-01-01,1999-02-01]", "takes none of its frames"),
        ("data.split.train=0.03", "frames in a row"),
    ],
)
def test_an_empty_split_names_its_real_cause(command, small_training, split, cause):
    with pytest.raises(SystemExit, match=cause) as refusal:
        command("train", *small_training, split)
    assert "min_wet_fraction" not in str(refusal.value)
