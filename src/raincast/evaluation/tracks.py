"""Track rain features, and score their extrapolation."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from raincast.archive.store import FrameStore
from raincast.config.building import build
from raincast.config.settings import TracksSettings
from raincast.data.source import DataSource
from raincast.errors import ConfigError
from raincast.evaluation.significance import Jackknife, blocks_of
from raincast.evaluation.track_scores import TrackEvaluation, TrackResults
from raincast.machine.progress import with_progress
from raincast.models.tracks import TrackExtrapolator
from raincast.motion.tracks import collect_tracks
from raincast.radar.times import Times
from raincast.reporting.location_charts import location_charts, track_gallery, track_statistics
from raincast.reporting.report import write_report
from raincast.runs.folder import Run, open_run
from raincast.runs.inputs import inputs_digest
from raincast.runs.plan import plan
from raincast.runs.wiring import make_data
from raincast.tables.spreadsheets import write_csv
from raincast.tables.track_table import read_tracks, write_tracks

log = logging.getLogger(__name__)

SHOWN_LEADS_MIN = (10, 30, 60, 120)


@dataclass(frozen=True)
class TracksResult:
    """The result of `raincast tracks`. `score` is the last extrapolator's mean error in km."""

    score: float
    summary: pd.DataFrame
    scope: str


def run_tracks(settings: TracksSettings) -> TracksResult:
    """Run `raincast tracks`."""
    earlier = plan(Path(settings.run_dir).expanduser(), settings).result
    if earlier and earlier.get("inputs") == _inputs(settings):
        log.warning("%s holds this run, which has finished.", settings.run_dir)
        summary = pd.DataFrame.from_dict(earlier["summary"], orient="tight")
        return TracksResult(earlier["score"], summary, earlier["scope"])
    with open_run(settings) as current:
        data = make_data(settings).first
        current.record_data(data.store)
        age = _in_steps("forecast_min", settings.forecast_min, data.step_s)
        steps = _in_steps("lead_min", settings.lead_min, data.step_s)
        scale = {"cell_km": data.store.grid.cell_km, "step_min": data.step_s / 60}
        models = [build(spec, **scale) for spec in settings.extrapolators.values()]
        evaluation = TrackEvaluation(models, data.store, age, steps)
        table = settings.tracks or _track(settings, data, age, current.folder / "tracks.csv")
        results = evaluation.run(
            read_tracks(table, day_first=data.split.day_first, times=data.store.times)
        )
        blocks = blocks_of(results.cases.times, settings.bootstrap.block_hours)
        comparisons = Jackknife(results.cases, blocks).comparisons()
        cautions = list(_cautions(models, results.cases.times))
        summary, scope = _publish(
            current, results, data.store, comparisons, cautions, settings.logger.tensorboard
        )
        errors = results.scores.query("metric == 'location_mean' and group == 'all'")
        score = float(errors.loc[errors["model"] == models[-1].label, "value"].mean())
        table = summary.to_dict(orient="tight")
        current.finish(score, inputs=_inputs(settings), summary=table, scope=scope)
        return TracksResult(score, summary, scope)


def _inputs(settings: TracksSettings) -> str:
    return inputs_digest(settings, make_data(settings).first.store.identity)


def _in_steps(key: str, minutes: float, step_s: int) -> int:
    steps, rest = divmod(minutes * 60, step_s)
    if rest or steps < 1:
        raise ConfigError(f"{key} must be a multiple of the data's {step_s / 60:g} min.")
    return int(steps)


def _track(settings: TracksSettings, data: DataSource, age: int, path: Path) -> Path:
    part, store = settings.part, data.store
    numbers = np.arange(len(store)) if part == "all" else np.flatnonzero(data.masks[part])
    numbers_shown = with_progress(numbers, "Tracking", len(numbers))
    frames = ((store.times[number], store.read([int(number)])[0]) for number in numbers_shown)
    corners = build(settings.corners, cell_km=store.grid.cell_km)
    tracks = collect_tracks(frames, corners, step_s=data.step_s)
    lasting = (track for track in tracks if len(track.points) > age + 1)
    write_tracks(lasting, path, step_min=data.step_s / 60, cell_km=store.grid.cell_km)
    return path


def _cautions(models: list[TrackExtrapolator], times: Times) -> Iterator[str]:
    days = np.unique(times.astype("datetime64[D]")).astype(str)
    for model in models:
        if len(trained_days := np.intersect1d(days, np.array(model.days, str))):
            caution = (
                f"{model.label} was trained on {len(trained_days)} of these {len(days)} days, from "
                f"{trained_days[0]} to {trained_days[-1]}, which flatters it. Score other days, as "
                "with part=test."
            )
            log.warning(caution)
            yield caution


def _intervals(comparisons: pd.DataFrame, leads: list[float]) -> pd.DataFrame:
    """Tabulate each model's errors, and the fraction inside its radius, with 95% intervals."""
    rows = comparisons[comparisons["versus"] == ""]
    rows = rows[rows["lead_min"].isin(leads) | rows["lead_min"].isna()].dropna(subset="value")
    cells = [
        f"{row.value:.2f}" + ("" if pd.isna(row.low) else f" ({row.low:.2f} to {row.high:.2f})")
        for row in rows.itertuples()
    ]
    labels = [
        "inside its radius" if pd.isna(lead) else f"{lead:g} min" for lead in rows["lead_min"]
    ]
    table = rows.assign(cell=cells, label=labels).set_index(["model", "label"])["cell"]
    return table.unstack(sort=False, fill_value="n/a")


def _publish(
    current: Run,
    results: TrackResults,
    store: FrameStore,
    comparisons: pd.DataFrame,
    cautions: list[str],
    tensorboard: bool,
) -> tuple[pd.DataFrame, str]:
    write_csv(comparisons, current.folder / "comparisons.csv")
    write_csv(results.scores, current.folder / "scores.csv")
    errors = results.scores.query("metric == 'location_mean' and group == 'all'")
    summary = errors.pivot(index="model", columns="lead_min", values="value")
    leads = [lead for lead in summary if lead in (*SHOWN_LEADS_MIN, summary.columns[-1])]
    summary = summary.loc[errors["model"].unique(), leads].rename(columns="{:g} min".format)
    fact = f"{len(results.properties)} tracks, of which {results.eligible} are eligible"
    page = write_report(
        current.folder,
        title="Location error of track extrapolation",
        facts=[f"{fact}: every model predicts each of their leads.", *cautions],
        tables={"Mean location error in km, with 95% intervals": _intervals(comparisons, leads)},
        charts=[
            *location_charts(results.scores),
            track_statistics(results.properties),
            track_gallery(results, store),
        ],
    )
    if tensorboard:
        from raincast.reporting.tensorboard import log_curves

        log_curves(current.folder, results.scores)
    if current.wandb:
        from raincast.reporting.dashboard import log_scores

        log_scores(current.wandb, results.scores, summary)
    log.info("The report is %s", page)
    return summary, fact
