"""An evaluation's results as tables: pooled over seeds, renamed and ordered, or pooled anew."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.errors import ConfigError, require_choice
from raincast.evaluation import saved
from raincast.evaluation.seeds import mean_over_seeds, over_seeds
from raincast.radar.score_units import UNITS
from raincast.reporting.results import OBSERVED, Results, lead_mean
from raincast.reporting.tables import (
    ensemble_table,
    further_table,
    headline,
    warning_table,
    with_ranges,
)

WARNING_COLUMNS = {"hits": "hits", "misses": "misses", "false_alarms": "false alarms", "csi": "CSI"}
WARNING_COLUMNS |= {"brier": "Brier", "lead_min": "lead gained, min"}
GAUGE_COLUMNS = {"mae_mm": "MAE", "wet_mae_mm": "MAE when wet", "crps_mm": "CRPS"}
GAUGE_COLUMNS |= {"bias_mm": "bias", "correlation": "correlation"}


@dataclass
class Findings:
    """An evaluation's results, ready to be shown.

    Attributes:
        results: The scores.
        comparisons: The rows of comparisons.csv.
        groups: For each model's label, that of the group of seeds that it belongs to.
        decibels: For each threshold that the user gave in dBZ, that reflectivity.
        models: The rows of models.csv.
        intervals: The rows of intervals.csv.
        events: Which cases belong to each event.
        notes: The sentences that open the report.
        further: Further tables with a "model" column, by the name of their CSV file.
    """

    results: Results
    comparisons: pd.DataFrame
    groups: Mapping[str, str]
    decibels: Mapping[float, float]
    models: pd.DataFrame | None = None
    intervals: pd.DataFrame | None = None
    events: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Sequence[str] = ()
    further: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path) -> "Findings":
        """Read the findings that an evaluation has saved in its `folder`."""
        return cls(**saved.load(folder))

    def save(self, folder: Path) -> None:
        """Save all that `load` needs."""
        saved.save(folder, {x.name: getattr(self, x.name) for x in dataclasses.fields(self)})

    @property
    def scores(self) -> pd.DataFrame:
        """The rows of scores.csv."""
        return self.with_dbz(self.results.scores)

    @cached_property
    def pooled_scores(self) -> pd.DataFrame:
        """The scores, averaged over each model's seeds."""
        return mean_over_seeds(self.scores, self.groups)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Each model's MAE and CSI, averaged over the lead times."""
        return self.headline_of(list(self.groups))

    @cached_property
    def seeds(self) -> pd.DataFrame | None:
        """The rows of seeds.csv, or None if no model has several seeds."""
        return over_seeds(self.summary, self.groups)

    @property
    def unit(self) -> str:
        """The unit of the errors and thresholds."""
        return UNITS[self.results.unit].label if self.results.unit else "mm/h"

    @property
    def methods(self) -> list[str]:
        """The models' labels, with one for all seeds of a model."""
        return list(dict.fromkeys(self.groups.values()))

    def headline_of(self, names: list[str]) -> pd.DataFrame:
        """Tabulate the MAE and the CSI of the runs or methods with these `names`."""
        return headline(self.with_dbz(self.comparisons)).loc[names]

    def named_tables(self) -> dict[str, tuple[str, pd.DataFrame]]:
        """Return each table's title and numbers by its name, with one row for a model's seeds."""
        scores, count = self.pooled_scores, len(self.results.cases.times)
        further = further_table(scores)
        tables = {
            "scores": (
                f"{count} cases, mean over leads; MAE and thresholds in {self.unit}",
                self._with_calibration(self.headline_of(self.methods)),
            ),
            "ensembles": (
                f"Ensembles: CRPS in {self.unit}, and of totals in mm",
                ensemble_table(scores),
            ),
            "totals": ("Heavy totals over boxes: tail CRPS in mm", warning_table(scores)),
            "further": (
                "Further scores, mean over leads; all_leads pools the leads first",
                further,
            ),
        }
        if "warnings" in self.further:
            for number, (level, rows) in enumerate(
                self.further["warnings"].groupby("level", sort=False), 1
            ):
                title = f"Warnings of level {level}, over issue times and places"
                tables[f"warnings_{number}"] = (title, self._at_places(rows, WARNING_COLUMNS))
        if "gauges" in self.further:
            rows = self.further["gauges"]
            title = f"Totals in mm against gauges: {rows['pairs'].iloc[0]} pairs"
            tables["gauges"] = (title, self._at_places(rows, GAUGE_COLUMNS))
        return {name: (title, x) for name, (title, x) in tables.items() if x is not None}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables by title. The first gives the range over the seeds too."""
        tables = dict(self.named_tables().values())
        if self.seeds is not None:
            tables[next(iter(tables))] = self._with_calibration(with_ranges(self.seeds))
        return tables

    def pooled_by(self, name: str, members: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Pool the scores within the cases that each of `members` marks, as the column `name`."""
        cases = self.results.cases
        members = {label: inside for label, inside in members.items() if inside.any()}
        rows = cases.rows(
            {"model": cases.sums, name: members}, value=lead_mean(cases.pooled(members))
        )
        rows = mean_over_seeds(self.with_dbz(rows), self.groups)
        return rows.assign(cases=rows[name].map({k: int(x.sum()) for k, x in members.items()}))

    def arranged(self, names: Mapping[str, str], order: Sequence[str]) -> "Findings":
        """Give methods their display `names`, and put those in `order` first."""
        for key, label in (*(("names", x) for x in names), *(("order", x) for x in order)):
            require_choice(f"A model in {key}", label, [*self.methods, *names.values()])
        shown = {method: names.get(method, method) for method in self.methods}
        if len(set(shown.values()) - {OBSERVED}) < len(shown):
            raise ConfigError("names gives two models the same name. Give each its own.")
        first = [method for label in order for method in shown if label in (method, shown[method])]
        ranks = {method: rank for rank, method in enumerate(dict.fromkeys([*first, *shown]))}
        runs = sorted(self.groups, key=lambda run: ranks[self.groups[run]])
        new = {run: shown[self.groups[run]] + run.removeprefix(self.groups[run]) for run in runs}
        places = {run: ranks[self.groups[run]] for run in runs} | ranks

        def table(rows: Any) -> Any:
            rows = rows.sort_values("model", key=lambda x: x.map(places), kind="stable")
            columns = rows.columns.intersection(["model", "versus"])
            return rows.replace(dict.fromkeys(columns, new | shown))

        def keyed(values: Mapping[str, Any]) -> dict[str, Any]:
            return {new.get(run, run): values[run] for run in (OBSERVED, *runs) if run in values}

        results = replace(
            self.results,
            scores=table(self.results.scores),
            cases=replace(self.results.cases, sums=keyed(self.results.cases.sums)),
            example=keyed(self.results.example),
            members=keyed(self.results.members),
            studies={
                k: x | {"fields": keyed(x["fields"])} for k, x in self.results.studies.items()
            },
        )
        return replace(
            self,
            results=results,
            groups={new[run]: shown[self.groups[run]] for run in runs},
            further={name: table(rows) for name, rows in self.further.items()},
            **{name: table(getattr(self, name)) for name in ("comparisons", "models", "intervals")},
        )

    def first_seeds(self) -> Results:
        """Return the results with the fields of only one seed of each model, under its name."""
        firsts = {group: name for name, group in reversed([*self.groups.items()])}
        labels = {OBSERVED: OBSERVED} | {firsts[method]: method for method in self.methods}

        def chosen(fields: Mapping[str, Any]) -> dict[str, Any]:
            return {label: fields[run] for run, label in labels.items() if run in fields}

        results = self.results
        studies = {k: x | {"fields": chosen(x["fields"])} for k, x in results.studies.items()}
        fields = {"example": chosen(results.example), "members": chosen(results.members)}
        return replace(results, studies=studies, **fields)  # type: ignore[arg-type]

    def with_dbz(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the column "threshold_dbz" to a `table`, if any threshold is a reflectivity."""
        if not self.decibels or "threshold" not in table:
            return table
        return table.assign(threshold_dbz=table["threshold"].map(self.decibels))

    def _at_places(self, rows: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
        """Tabulate and rename some `columns`, with the mean over each model's seeds."""
        methods = rows["model"].replace(dict(self.groups))
        table = rows.set_index(methods)[list(columns)].rename(columns=dict(columns))
        return table if methods.is_unique else table.groupby("model", sort=False).mean()

    def _with_calibration(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add a column that says which models are calibrated, if any could be."""
        if self.models is None or (self.models["calibrated"] == "n/a").all():
            return table
        groups = self.models["model"].map(self.groups)
        answers = self.models.groupby(groups)["calibrated"].unique().map(" and ".join)
        return table.assign(calibrated=answers.reindex(table.index, fill_value="n/a"))
