"""Score the runs of experiment=losses with and without calibration, for the manual's page.

`compare_losses.py runs/losses docs/tradeoff.png` prints the page's tables and draws its figure.
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import raincast

LOSSES = ("logcosh", "balanced", "threshold", "spectral", "crps")
sweep, picture = map(Path, sys.argv[1:])

models = {}
for run in (run for loss in LOSSES for run in sorted(sweep.glob(f"{loss}-*"))):
    for calibrated in ("no", "yes"):
        model = raincast.load(run, calibrated=calibrated == "yes")
        model.label = f"{run.name} {calibrated}"
        models[model.label] = model
first, *others = models.values()
result = raincast.evaluate(
    first,
    baselines=others,
    metrics="benchmark",
    overrides=["every=2", "report=false", "logger=csv"],
    run_dir=sweep / "scores",
)
keys = result.summary.index.to_series().str.extract(r"(?P<loss>\w+)-\d+ (?P<calibrated>\w+)")
seeds = pd.concat([keys, result.summary], axis=1).groupby(["loss", "calibrated"], sort=False)
mean, low, high = seeds.mean(), seeds.min(), seeds.max()
print(f"Mean:\n{mean.round(3).to_string()}\nRange:\n{(high - low).round(3).to_string()}")

figure = Figure((9, 3.8), layout="constrained")
for axes, across in zip(figure.subplots(1, 2, sharey=True), ("CSI 0.125", "MAE"), strict=True):
    for number, loss in enumerate(LOSSES):
        x, y = (mean.loc[loss, score] for score in (across, "CSI 5"))
        xerr, yerr = (
            [mean.loc[loss, s] - low.loc[loss, s], high.loc[loss, s] - mean.loc[loss, s]]
            for s in (across, "CSI 5")
        )
        axes.errorbar(x, y, yerr, xerr, color=f"C{number}", linestyle=":", label=loss)
        axes.plot(x["no"], y["no"], "o", color=f"C{number}", markerfacecolor="white", zorder=3)
        axes.plot(x["yes"], y["yes"], "o", color=f"C{number}", zorder=3)
    axes.set_xlabel("MAE, mm/h" if across == "MAE" else "CSI at 0.125 mm/h")
figure.axes[0].set_ylabel("CSI at 5 mm/h")
title = "open: uncalibrated\nfilled: calibrated"
figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", title=title)
figure.savefig(picture, dpi=110)
