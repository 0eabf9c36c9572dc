"""Draw the README's figure of skill against lead time, and print the manual's table.

`skill_by_lead.py runs/three-hours docs/skill.png` reads the scores of that evaluation.
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

# The metric and threshold of each panel.
PANELS = {
    "MAE, mm/h (lower is better)": ("mae", 0),
    "CSI at 1 mm/h": ("csi", 1),
    "CSI at 5 mm/h": ("csi", 5),
}
TABLE_LEADS_MIN = [5, 30, 60, 90, 120, 180]
run, picture = map(Path, sys.argv[1:])

scores = pd.read_csv(run / "scores.csv").fillna({"threshold": 0})
figure = Figure((10, 3.4), layout="constrained")
for axes, (title, (metric, threshold)) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
    rows = scores[(scores["metric"] == metric) & (scores["threshold"] == threshold)]
    curves = rows.pivot(index="lead_min", columns="model", values="value")[rows["model"].unique()]
    curves.plot(ax=axes, title=title, xlabel="lead time, min", legend=False, grid=True)
    axes.set(xticks=range(0, 181, 30), xlim=(0, curves.index.max()), ylim=(0, None))
    print(title, curves.reindex(TABLE_LEADS_MIN).T.round(3).to_string(), sep="\n")
figure.axes[-1].legend()
figure.savefig(picture, dpi=110)
