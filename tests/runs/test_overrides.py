from pathlib import Path

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from raincast.config.composing import composed
from raincast.config.overrides import understood
from tests import made_up

NAMES = st.text("aä雨 019=[](){}:'\"\\$#@+~.-", min_size=1, max_size=8).filter(
    lambda n: n.strip(" .") and n[0] != "~"
)


@given(NAMES)
@example("007")
@example("1e3")
@example("true")
@example("a,b")
@example("${a}")
@example("[2021]")
def test_any_name_of_a_folder_arrives_as_it_was_typed(tmp_path_factory, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("names"))
        Path(name).mkdir()
        settings = composed("ingest", {}, [f"source={name}", "store=neu (2)=ü"], {})
    assert (settings["source"], settings["store"]) == (name, "neu (2)=ü")


def test_hydras_own_syntax_stays():
    kept = [
        "-m",
        "source='a b'",
        "baselines=[a,b]",
        "store=${source}",
        "resume=null",
        r"output=a\=b",
        "seed=range(3)",
        "data.split.test=[1,2]",
        "model=a,b",
    ]
    assert understood(kept, sweeping=True) == kept
    assert understood(["source=[ä,b]"]) == ["source=['ä',b]"]


def test_a_sweep_goes_over_awkward_paths(command):
    for name in ("Köln, alt", "year=2021"):
        made_up.odim_folder(Path(name), made_up.showers(3, (8, 8)))
    scores = (
        "data.split.test=all",
        "data.steps=1",
        "metrics=benchmark",
        "report=false",
        "logger=csv",
    )
    paths = ("data=radar", "data.path=Köln, alt,year=2021", "run_dir=Läufe [1]")
    command("evaluate", "-m", "model=persistence", *scores, *paths)
    assert pd.read_csv("Läufe [1]/sweep.csv")["status"].tolist() == ["finished"] * 2
