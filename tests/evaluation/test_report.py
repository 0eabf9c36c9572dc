"""`raincast report`, case studies, and the statistics that they show."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

import raincast
from raincast.evaluation.findings import Findings
from raincast.metrics import LeadMetric
from raincast.reporting.latex import booktabs
from tests import made_up

RAIN = made_up.showers(60, (32, 32), (1, 0))
QUICK = ["logger=csv", "trainer.enable_progress_bar=false", "data.split.test=all", "data.steps=2"]


class Bias(LeadMetric):
    name = "bias"

    def __init__(self, steps=12):
        super().__init__(steps, [2])

    def measure(self, forecast, observed):
        return (forecast - observed).sum(), observed.size

    def compute(self):
        return self.sums[:, 0] / self.sums[:, 1]


class NoRatio(Bias):
    name = "no_ratio"

    def compute(self):
        return super().compute().exp()


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    own = [f"+metrics.{x.name}._target_={__name__}.{x.__name__}" for x in (Bias, NoRatio)]
    settings = [*QUICK, *own, "bootstrap.block_hours=0.5", "report=false"]
    settings += ["case_studies=[best,worst,'2020-06-01T13:00']"]
    data = made_up.write_cf(folder / "rain.nc", RAIN)
    options = {"data": data, "metrics": "benchmark", "overrides": settings, "run_dir": folder}
    raincast.evaluate("persistence", baselines=["dense"], **options)
    return folder


def test_a_users_ratio_of_sums_gets_intervals_and_another_score_gets_no_wrong_ones(scored):
    rows = pd.read_csv(scored / "comparisons.csv").query("model == 'persistence' and versus.isna()")
    assert "no_ratio" not in set(rows["metric"])
    low, value, high = rows.set_index("metric").loc["bias", ["low", "value", "high"]]
    assert low < value < high
    assert value == pytest.approx(np.mean([RAIN[3:58] - RAIN[4:59], RAIN[3:58] - RAIN[5:]]), 1e-4)


def test_case_studies_are_the_cases_that_were_asked_for(scored):
    studies = Findings.load(scored).results.studies
    np.testing.assert_array_equal(studies["2020-06-01T13:00"]["fields"]["observed"], RAIN[13:15])
    cases = pd.read_csv(scored / "cases.csv").query("model == 'persistence' and metric == 'csi'")
    skill = cases.groupby("time")["value"].mean()
    assert [f"{studies[name]['time']}Z" for name in ("best", "worst")] == [
        skill.idxmax(),
        skill.idxmin(),
    ]


def test_a_report_is_drawn_without_torch_with_names_order_width_and_a_new_pooling(scored, tmp_path):
    events = tmp_path / "events.csv"
    events.write_text("name;start;end;Type\nA;2020-06-01 12:00;2020-06-01 12:30;front\n")
    settings = [f"run_dir={scored}", "+names.dense='Flow_50%'", "order=[dense]", "width_cm=8.5"]
    settings += ["by=Type", f"events={events}"]
    program = (
        "import sys; sys.modules['torch'] = None; from raincast.commands.cli import main; main()"
    )
    subprocess.run([sys.executable, "-c", program, "report", *settings], check=True)
    rows = (scored / "tables/scores.tex").read_text().splitlines()[5:7]
    assert rows[0].startswith(r"Flow\_50\% & \textbf{")
    assert rows[1].startswith("persistence & 0.")
    for name in ("lead", "case_best"):
        assert Image.open(scored / f"figures/{name}.png").width == pytest.approx(
            8.5 / 2.54 * 160, abs=1
        )
    pooled = pd.read_csv(scored / "by_Type.csv").query("model == 'persistence' and metric == 'mae'")
    errors = np.abs([RAIN[3:7] - RAIN[4:8], RAIN[3:7] - RAIN[5:9]]).mean()
    assert pooled[["Type", "value", "cases"]].values.tolist() == [
        ["front", pytest.approx(errors), 4]
    ]


@pytest.mark.parametrize(
    ("setting", "message"),
    [("order=[dnse]", "Use one of: persistence, dense"), ("by=type", "needs events=")],
)
def test_a_slip_in_a_reports_settings_is_named(command, scored, setting, message):
    with pytest.raises(SystemExit, match=message):
        command("report", f"run_dir={scored}", setting)


def test_latex_marks_ties_and_runs_no_users_text():
    names = pd.Index([r"[a]\input{b}", "$c^2$"], name="model")
    table = pd.DataFrame({"CSI": [0.50001, 0.5], "bias": [-1.0, np.nan]}, names)
    assert booktabs(table, "A\nB", {"CSI": True}).splitlines()[5:7] == [
        r"{[}a]\textbackslash{}input\{b\} & \textbf{0.500} & $-$1.000 \\",
        r"\$c\textasciicircum{}2\$ & \textbf{0.500} & n/a \\",
    ]


def test_single_members_are_scored_beside_their_smooth_forecast(command, small_data):
    settings = ("metrics=rainnet", "metrics.psd.segment=16", "members=4", "report=false")
    command("evaluate", *small_data, *settings, "baselines=[dense]", "run_dir=a")
    scores = pd.read_csv(Path("a/scores.csv"))
    members = scores[scores["metric"].str.startswith("member_")]
    assert set(members["model"]) == {"pretrained"}
    assert set(members["metric"]) == {"member_csi", "member_fss", "member_psd"}
    csi = scores.query("model == 'pretrained' and threshold == 1").groupby("metric")["value"].mean()
    assert 0.3 < csi["member_csi"] < csi["csi"]


def test_the_titles_of_small_maps_do_not_overlap(small_store):
    rain = raincast.read(small_store)
    forecast = raincast.load("persistence").nowcast(rain[:2], steps=4)
    figure = raincast.plot({"a model with a long name": forecast}, size=1.6)
    FigureCanvasAgg(figure).draw()
    boxes = [axis.title.get_window_extent() for axis in figure.axes if axis.get_title()]
    assert len(boxes) == 4
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
