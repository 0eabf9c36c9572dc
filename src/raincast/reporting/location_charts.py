"""The figures of de Souza et al. (2020): location error, tracks and their statistics."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from raincast.archive.store import FrameStore
from raincast.reporting.plotting import (
    LEAD,
    Chart,
    add_legend,
    curves,
    model_styles,
    panel_grid,
    rows_of,
    titled,
)
from raincast.reporting.results import TrackResults

BOX = {"whislo": "p5", "q1": "p25", "med": "p50", "q3": "p75", "whishi": "p95", "mean": "mean"}
PROPERTY_TITLES = {
    "length_km": "Length, km",
    "duration_min": "Duration, min",
    "velocity_km_h": "Velocity, km/h",
    "intensity_mm_h": "Intensity, mm/h",
    "sinuosity": "Sinuosity",
}


def location_charts(scores: pd.DataFrame) -> Iterator[Chart]:
    """Yield the figures of the location error, if `scores` has it."""
    if rows_of(scores, "location_mean").empty:
        return
    styles, overall = model_styles(scores), scores[scores["group"] == "all"]
    panels = {"Mean error, km": rows_of(overall, "location_mean")}
    if (lost := rows_of(overall, "location_lost"))["value"].any():
        panels["Fraction lost"] = lost
    panels |= titled(rows_of(scores, "location_skill"), "Skill, {} tracks", "group")
    caption = (
        "Skill is 1 - error / the error of persistence. Tracks are winding from a sinuosity of "
        "1.1 and twisted above 1.2. Lost features are not in the error, so read both together."
    )
    yield from curves(("location", "Location error", caption), panels, styles)
    if not rows_of(scores, "location_p50").empty:
        yield _boxes(overall, styles)


def _boxes(overall: pd.DataFrame, styles: dict[str, dict[str, Any]]) -> Chart:
    table = overall.pivot(index=["model", "lead_min"], columns="metric", values="value")
    table = table.dropna(subset="location_mean")
    leads = sorted(table.index.unique("lead_min"))
    leads = leads[:: -max(len(leads) // 6, 1)][::-1]
    figure, (axis,) = panel_grid(1, height=2)
    width = 0.8 / len(styles)
    for number, (model, style) in enumerate(styles.items()):
        for place, lead in enumerate(leads):
            if (model, lead) in table.index:
                row = table.loc[(model, lead)]
                axis.bxp(
                    [{part: row[f"location_{name}"] for part, name in BOX.items()}],
                    [place - 0.4 + (number + 0.5) * width],
                    widths=0.8 * width,
                    showfliers=False,
                    showmeans=True,
                    patch_artist=True,
                    boxprops={"facecolor": style["color"]},
                    medianprops={"color": "black"},
                    meanprops={"marker": "o", "ms": 3, "mfc": "white", "mec": "black"},
                )
    axis.set_xticks(range(len(leads)), [f"{lead:g}" for lead in leads])
    axis.set(xlabel=LEAD, ylabel="location error, km", xlim=(-0.5, len(leads) - 0.5))
    add_legend(figure, styles)
    caption = "Quartiles, whiskers at the 5th and 95th percentiles, and the mean as a dot."
    return Chart("location_boxes", "Spread of the location error", caption, figure)


def track_statistics(properties: pd.DataFrame) -> Chart:
    """Draw the number and the properties of the tracks, by day or by month."""
    start = properties["start"]
    by_month = start.max() - start.min() > pd.Timedelta(days=31)
    groups = properties.groupby(start.dt.strftime("%Y-%m" if by_month else "%m-%d"))
    counts = groups.size()
    figure, axes = panel_grid(1 + len(PROPERTY_TITLES))
    places = range(len(counts))
    axes[0].bar(places, counts)
    for axis, column in zip(axes[1:], PROPERTY_TITLES, strict=True):
        axis.boxplot([rows[column] for _, rows in groups], positions=places, showfliers=False)
    every = -(-len(counts) // 12)
    for axis, title in zip(axes, ["Tracks", *PROPERTY_TITLES.values()], strict=True):
        axis.set_xticks(places[::every], counts.index[::every], rotation=90)
        axis.set_title(title, fontsize=9)
    caption = f"By the {'month' if by_month else 'day'} in which a track starts."
    return Chart("track_statistics", "Track statistics", caption, figure)


def track_gallery(results: TrackResults, store: FrameStore) -> Chart:
    """Draw a few observed tracks and their predictions over the rain."""
    styles = {
        n: {**s, "markevery": slice(5, None, 6)} for n, s in model_styles(results.scores).items()
    }
    styles["observed"] = {"color": "black", "linewidth": 2}
    figure, axes = panel_grid(len(results.gallery))
    for axis, example in zip(axes, results.gallery, strict=True):
        paths = {"observed": example.observed, **example.predicted}
        number = int(store.times.searchsorted(example.time))
        if example.time in store.times[number : number + 1]:
            axis.imshow(np.log1p(store.read([number])[0]), cmap="Greys", vmin=0, vmax=6)
        for name, path in paths.items():
            axis.plot(*path.T, **styles[name])
        points = np.concatenate(list(paths.values()))
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        (x, y), reach = (low + high) / 2, (high - low).max() / 2 + 5
        axis.set(xlim=(x - reach, x + reach), ylim=(y + reach, y - reach), aspect="equal")
        axis.set_title(f"Sinuosity {example.sinuosity:.2f}", fontsize=9)
    add_legend(figure, styles)
    caption = "Long tracks of each class, in cells, over the rain at forecast time."
    return Chart("track_gallery", "Observed and predicted tracks", caption, figure)
