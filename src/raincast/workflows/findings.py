"""Present an evaluation's results: as tables, CSV files, the report and dashboard panels."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.evaluation.nowcasts import OBSERVED, Results
from raincast.evaluation.seeds import mean_over_seeds, over_seeds
from raincast.metrics.cases import EVENT_MEAN
from raincast.products.spreadsheets import write_csv
from raincast.reporting import report
from raincast.reporting.ensemble_charts import ensemble_charts, member_chart
from raincast.reporting.location_charts import location_charts
from raincast.reporting.maps import panels
from raincast.reporting.plotting import Chart
from raincast.reporting.score_charts import event_chart, score_charts, tradeoff_chart
from raincast.reporting.tables import (
    ensemble_table,
    further_table,
    headline,
    warning_table,
    with_ranges,
)
from raincast.runs.folder import Run
from raincast.runs.settings import EvaluateSettings

log = logging.getLogger(__name__)


@dataclass
class Findings:
    """An evaluation's results, ready to be shown.

    Attributes:
        results: The scores.
        comparisons: The rows of comparisons.csv.
        groups: For each model's label, that of the group of seeds that it belongs to.
        decibels: For each threshold in mm/h that the user gave in dBZ, that reflectivity.
        models: The rows of models.csv.
    """

    results: Results
    comparisons: pd.DataFrame
    groups: Mapping[str, str]
    decibels: Mapping[float, float]
    models: pd.DataFrame | None = None

    def fields(self) -> dict[str, Any]:
        """Return the arguments that rebuild these findings."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def scores(self) -> pd.DataFrame:
        """The rows of scores.csv."""
        return self._with_dbz(self.results.scores)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Each model's MAE and CSI, averaged over the lead times."""
        return headline(self._with_dbz(self.comparisons))

    @cached_property
    def seeds(self) -> pd.DataFrame | None:
        """The rows of seeds.csv, or None if no model has several seeds."""
        return over_seeds(self.summary, self.groups)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the headline tables by title, with one row for all seeds of a model."""
        scores = mean_over_seeds(self.scores, self.groups)
        title = (
            f"{len(self.results.cases.times)} cases, mean over leads; MAE and thresholds in mm/h"
        )
        tables = {
            title: self._with_calibration(
                self.summary if self.seeds is None else with_ranges(self.seeds)
            ),
            "Ensembles: CRPS in mm/h, and of totals in mm": ensemble_table(scores),
            "Heavy totals over boxes: tail CRPS in mm": warning_table(scores),
            "Further scores, mean over leads; all_leads pools the leads first": further_table(
                scores
            ),
        }
        return {title: table for title, table in tables.items() if table is not None}

    def publish(
        self,
        settings: EvaluateSettings,
        run: Run,
        events: Mapping[str, np.ndarray],
        notes: list[str],
    ) -> Path | None:
        """Write all files and panels, and return the report's path if one is asked for.

        `events` says which cases belong to each event, and `notes` open the report.
        """
        results, folder, page = self.results, run.folder, None
        by_event = results.cases.by_event(events, results.step_min)
        files = {"cases": results.cases.by_time(), "events": by_event, "seeds": self.seeds}
        files |= {"comparisons": self.comparisons, "models": self.models, "scores": results.scores}
        for name, table in files.items():
            if table is not None:
                write_csv(self._with_dbz(table), folder / f"{name}.csv")
        scores = mean_over_seeds(results.scores, self.groups)
        if settings.report:
            page = self._write_report(folder, scores, by_event, notes)
            log.info("The report is %s", page)
        if settings.logger.tensorboard:
            from raincast.reporting.tensorboard import log_curves

            log_curves(folder, scores)
        if run.wandb:
            from raincast.reporting import dashboard

            shown = self._first_seeds()
            dashboard.log_scores(run.wandb, scores, self.summary)
            drawn = folder / "figures" / "maps.png" if page else None
            place = {"grid": shown.grid, "issued": shown.example_time}
            dashboard.log_example(run.wandb, shown.example, shown.step_min, folder, drawn, **place)
            charts = None if page else [*ensemble_charts(scores), *member_chart(shown)]
            dashboard.log_charts(run.wandb, folder / "figures", charts)
        return page

    def _write_report(
        self, folder: Path, scores: pd.DataFrame, events: pd.DataFrame, notes: list[str]
    ) -> Path:
        means = events[events["event"] == EVENT_MEAN].drop(columns=["event", "lead_min"])
        means = self._with_dbz(mean_over_seeds(means, self.groups)).assign(versus="")
        tables, shown = self.tables(), self._first_seeds()
        if self.seeds is not None:
            tables["Each run by itself"] = self.summary
            notes = [*notes, "Tables give the mean and range over seeds, and curves the mean."]
        maps = panels(shown.example, shown.step_min, grid=shown.grid, issued=shown.example_time)
        return report.write_report(
            folder,
            title="Nowcast verification",
            facts=notes,
            answers=report.verdicts(self._with_dbz(self.comparisons), self.groups),
            animation=report.player(shown),
            tables={**tables, "Mean over events, then over leads": headline(means)},
            charts=[
                *([] if self.seeds is None else [tradeoff_chart(self.seeds)]),
                *score_charts(scores),
                *ensemble_charts(scores),
                *member_chart(shown),
                event_chart(mean_over_seeds(events, self.groups)),
                *location_charts(scores),
                Chart("maps", "Observed and forecast rain", "The wettest case.", maps),
            ],
        )

    def _first_seeds(self) -> Results:
        """Return the results with the example forecast of only one seed of each model."""
        firsts = {
            OBSERVED,
            *{group: name for name, group in reversed([*self.groups.items()])}.values(),
        }
        example, members = (
            {name: fields for name, fields in shown.items() if name in firsts}
            for shown in (self.results.example, self.results.members)
        )
        return replace(self.results, example=example, members=members)

    def _with_calibration(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add a column that says which models are calibrated, if any could be."""
        if self.models is None or (self.models["calibrated"] == "n/a").all():
            return table
        groups = self.models["model"].map(self.groups)
        answers = self.models.groupby(groups)["calibrated"].unique().map(" and ".join)
        return table.assign(calibrated=answers.reindex(table.index, fill_value="n/a"))

    def _with_dbz(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self.decibels or "threshold" not in table:
            return table
        return table.assign(threshold_dbz=table["threshold"].map(self.decibels))
