"""The real client, offline or against a stand-in on loopback."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest
import torch
import wandb

from raincast.config.settings import TrainSettings
from raincast.runs.wandb_run import is_logged_in, wandb_run
from tests.configs import composed
from tests.processes import as_dict, finish, of_kind, start, wait_for, wandb_records

KEY = "0123456789abcdef0123456789abcdef01234567"


def with_wandb(settings):
    return [item for item in settings if item != "logger=csv"]


def history(records):
    return pd.DataFrame([as_dict(row.item) for row in of_kind(records, "history")])


def test_training_is_recorded_offline_and_resumes_its_run(command, small_training):
    settings = ("train", *with_wandb(small_training), "trainer.log_every_n_steps=1", "run_dir=a")
    command(*settings, "logger.log_checkpoints=true")
    records = wandb_records("a")
    (run,) = of_kind(records, "run")
    config = as_dict(run.config.update)
    assert (config["model"]["network"]["width"], config["scheduler"]["steps"]) == (2, 4)
    assert "git_commit" in config
    assert any("digest" in str(update) for update in of_kind(records, "config"))
    logged = history(records)
    assert (logged["train/loss"].count(), logged["val/csi"].count()) == (4, 1)
    assert logged.filter(like="nowcast").notna().any(axis=None)
    assert of_kind(records, "artifact")[0].manifest.contents[0].path == "best.ckpt"
    command(*settings, "resume=a/checkpoints/last.ckpt", "trainer.max_steps=5")
    assert [path.name.rpartition("-")[2] for path in Path("a/wandb").glob("offline-*")] == [
        run.run_id
    ] * 2
    assert of_kind(wandb_records("a"), "run")[0].resume


def test_evaluation_records_curves_a_table_and_pictures(command, small_data):
    models = ("model=dense", "baselines=[persistence]", "metrics=benchmark")
    command("evaluate", *with_wandb(small_data), *models, "run_dir=a")
    curve = history(wandb_records("a")).dropna(subset="lead_min")
    expected = pd.read_csv("a/scores.csv").query("model == 'dense' and threshold == 1")
    assert curve["lead_min"].tolist() == [5, 10, 15]
    assert curve["by_lead/csi_1/dense"].tolist() == pytest.approx(expected["value"].tolist())
    media = {path.suffix: path for path in Path("a/wandb/latest-run/files/media").rglob("*.*")}
    assert set(media) == {".json", ".png", ".gif"}
    assert [row[0] for row in json.loads(media[".json"].read_text())["data"]] == [
        "dense",
        "persistence",
    ]


def test_a_login_is_found_in_the_netrc_file(tmp_path, monkeypatch):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert not is_logged_in("http://127.0.0.1:9")
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1:9 login user password {KEY}")
    assert is_logged_in("http://127.0.0.1:9")


def test_a_login_is_found_as_older_clients_wrote_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    (tmp_path / "netrc").write_text(f"machine api.wandb.ai login user password {KEY}")
    assert is_logged_in(wandb.Settings().base_url)


def test_no_login_is_asked_for_and_an_upload_has_time(tmp_path, monkeypatch, caplog):
    started = {}
    monkeypatch.setattr(wandb, "init", lambda **options: started.update(options) or Mock())
    settings = composed("logger.wandb.mode=online", "logger.log_checkpoints=true")
    with wandb_run(TrainSettings.of(settings), tmp_path, None):
        assert started["mode"] == "offline"
    assert "Run `wandb login`" in caplog.text
    assert started["settings"]["finish_timeout"] >= 380  # MB, at 1 MB/s


@pytest.mark.slow
def test_without_a_connection_a_run_goes_offline_and_no_file_holds_the_key(
    small_training, tmp_path
):
    settings = (
        *with_wandb(small_training),
        "logger.wandb.timeout_s=2",
        "data.split.encoding=${oc.env:WANDB_API_KEY}",
    )
    environment = {**os.environ, "WANDB_API_KEY": KEY}
    output = finish(start("train", *settings, "run_dir=a", cwd=tmp_path, env=environment))
    assert "recorded offline" in output
    assert KEY not in output
    files = [path for path in (tmp_path / "a").rglob("*") if path.is_file()]
    assert [path for path in files if KEY.encode() in path.read_bytes()] == []
    assert (tmp_path / "a/checkpoints/best.ckpt") in files


class StandIn(BaseHTTPRequestHandler):
    """Just enough of W&B's server for a run to start."""

    def do_POST(self):
        query = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        project = {"name": "raincast", "entity": {"name": "lab"}}
        bucket = {"id": "1", "name": "run", "displayName": "run", "project": project}
        data = {"upsertBucket": {"bucket": bucket}} if b"upsertBucket" in query else {}
        if b"createRunFiles" in query:  # without an answer, W&B's uploader crashes
            data["createRunFiles"] = {"runID": "run", "uploadHeaders": [], "files": []}
        data["viewer"] = {"id": "1", "entity": "lab", "username": "lab", "flags": "{}"}
        body = json.dumps({"data": data}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.mark.slow
def test_losing_the_network_does_not_stop_training(small_training, tmp_path):
    settings = (*with_wandb(small_training), "logger.wandb.timeout_s=5", "trainer.max_steps=60")
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        environment = {**os.environ, "WANDB_API_KEY": KEY, "WANDB_BASE_URL": address}
        process = start("train", *settings, "run_dir=a", cwd=tmp_path, env=environment)
        wait_for(
            lambda: (tmp_path / "a/checkpoints/last.ckpt").exists() or process.poll() is not None
        )
        server.shutdown()
    assert "recorded offline" not in finish(process)
    assert torch.load(tmp_path / "a/checkpoints/last.ckpt")["global_step"] == 60


def test_a_callers_run_takes_the_scores_and_stays_open(command, small_data, tmp_path):
    import wandb

    with wandb.init(mode="offline", dir=tmp_path) as mine:
        command("evaluate", *small_data, "logger=wandb", "model=dense", "report=false")
        assert wandb.run is mine
        assert mine.summary["MAE"] > 0
    wandb.teardown()


def test_a_name_that_wandb_refuses_gets_a_sentence(command, small_data):
    settings = ("logger=wandb", "logger.wandb.tags=[2021]", "logger.wandb.project=team/rain")
    with pytest.raises(SystemExit, match=r"W&B does not take logger\.wandb\.project=team/rain"):
        command("evaluate", *small_data, *settings, "model=dense")
