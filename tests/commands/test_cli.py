import io
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from raincast.commands.cli import COMMANDS
from tests import made_up
from tests.processes import ROOT, finish, start


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fly", "no command 'fly'"),
        ("evaluate model=densse", "(?s)Could not find 'model/densse'.*dense"),
        ("evaluate model=rainnet", "no weights yet"),
        ("evaluate checkpoint=gone.ckpt", "Cannot open the checkpoint gone.ckpt"),
        ("evaluate model=dense data.steps=99", "No test sequence"),
        ("evaluate model=dense data.steps=x", "data.steps must be a whole number"),
        ("evaluate model=dense data.border=30", "data.border=30 leaves nothing"),
        ("evaluate model=dense model.flow.method=magic", "model.flow.method cannot be 'magic'"),
        ("evaluate modle=dense", "Could not override 'modle'"),
        ("train model=dense", "is not trained here"),
        ("train data.selection.min_wet_fraction=1", "Lower data.selection.min_wet_fraction"),
        ("train monitor.name=val/luck", "monitor.name cannot be"),
        ("train trainer.precision=7", "trainer cannot use"),
        ("train optimizer.lr=-1", "cannot use its settings"),
        ("train freeze_encoder=true", "needs init_from"),
        ("ingest store=x", "needs source="),
        ("export model=dense", "Only a network"),
    ],
)
def test_bad_input_exits_with_one_message(command, small_data, arguments, message):
    name, *overrides = arguments.split()
    with pytest.raises(SystemExit, match=message):
        command(name, *(small_data if name in ("train", "evaluate") else []), *overrides)


def test_an_error_prints_no_traceback(tmp_path):
    output = finish(start("evaluate.py", "model=nothing", cwd=tmp_path), 1)
    assert output.startswith("Error: ")
    assert "Traceback" not in output
    assert [path.suffix for path in tmp_path.iterdir()] == [".txt"]


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_lists_its_settings(command, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        command(name, "--help")
    assert f"command: {name}" in capsys.readouterr().out


def test_help_reading_and_ingest_need_no_torch(tmp_path):
    made_up.write_cf(tmp_path / "a.nc", made_up.showers(2))
    program = """
import sys
sys.modules["torch"] = None
import raincast
from raincast.commands.cli import main
raincast.read("a.nc")
for sys.argv[1:] in (["ingest", "source=a.nc", "store=s"], ["train", "--help"]):
    main()
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "s" / "frames").is_dir()


def test_describe_shows_frames_gaps_and_sequences(command, capsys, radar_files):
    path = radar_files / "dwd-ry-2020-09-07"
    command("describe", "data=radar", f"data.path={path}", "data.split.train=all")
    output = capsys.readouterr().out
    assert "79 frames of 900 x 900" in output
    assert "1 after 2020-09-07 10:10" in output
    assert " 71 " in output  # runs of 34 and 45 frames, less 4 each


def test_a_name_that_the_terminal_cannot_show_is_escaped(command, small_store, monkeypatch):
    Path("events.csv").write_bytes("name,start,end\nKöln,2020-06-01,2020-06-01".encode())
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    command("describe", "data=radar", f"data.path={small_store}", "data.split.test=events.csv")
    assert rb"test event K\xf6ln" in sys.stdout.buffer.getvalue()


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    source = ROOT / "src"
    needed = [p for kind in ("py", "yaml", "html", "ckpt") for p in source.rglob(f"*.{kind}")]
    with zipfile.ZipFile(wheel) as archive:
        assert {path.relative_to(source).as_posix() for path in needed} <= set(archive.namelist())
