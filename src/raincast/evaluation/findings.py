"""An evaluation's results as tables: pooled over seeds, renamed and ordered, or pooled anew."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.evaluation import saved
from raincast.evaluation.seeds import mean_over_seeds, over_seeds
from raincast.evaluation.significance import Jackknife
from raincast.radar.grid import Grid
from raincast.radar.score_units import UNITS
from raincast.reporting.case_scores import CaseScores
from raincast.reporting.results import OBSERVED, Results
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


SAVED_NAME = "evaluation.npz"


@dataclass
class Findings:
    """An evaluation's results, ready to be shown.

    Attributes:
        results: The scores.
        blocks: The number of each case's block of time, for the intervals.
        groups: For each model's label, that of the group of seeds that it belongs to.
        decibels: For each threshold that the user gave in dBZ, that reflectivity.
        events: Which cases belong to each event.
        further: Further tables with a "model" column, by the name of their CSV file.
        models: The rows of models.csv.
        notes: The sentences that open the report.
        reference: The method from which differences are taken, if not the first.
        crop: The part of the grid that the maps show.
        headline: The metrics of the main table.
    """

    results: Results
    blocks: np.ndarray
    groups: Mapping[str, str]
    decibels: Mapping[float, float]
    events: Mapping[str, np.ndarray] = field(default_factory=dict)
    further: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    models: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    reference: str | None = None
    crop: Sequence[int] | None = None
    headline: Sequence[str] = ("mae", "csi")

    @classmethod
    def load(cls, folder: Path) -> "Findings":
        """Read the findings that an evaluation has saved in its `folder`."""
        if not (folder / SAVED_NAME).exists():
            raise DataError(f"{folder} has no {SAVED_NAME}. Run `raincast evaluate` into it first.")
        values = saved.load(folder / SAVED_NAME)
        fields = values.pop("results")
        fields["cases"] = CaseScores(**fields["cases"] | {"folder": str(folder)})
        results = Results(**fields | {"grid": fields["grid"] and Grid(**fields["grid"])})
        return cls(results, **values)

    def save(self, folder: Path) -> None:
        """Save all that `load` needs besides the ledgers."""
        values = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}
        values["results"] = replace(self.results, cases=replace(self.results.cases, folder="."))
        saved.save(folder / SAVED_NAME, values)

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """The rows of comparisons.csv."""
        return self.with_dbz(Jackknife(self.results.cases, self.blocks, self.groups).comparisons())

    @cached_property
    def by_lead(self) -> pd.DataFrame:
        """Each method's scores at each lead time, and their differences from the reference's."""
        jackknife = Jackknife(self.results.cases, self.blocks, self.groups)
        return self.with_dbz(jackknife.by_lead(self.reference or self.methods[0]))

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
        """Tabulate the `headline` scores of the runs or methods with these `names`."""
        return headline(self.comparisons.query("versus == ''"), self.headline).loc[names]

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

    def of_stratum(self, inside: np.ndarray) -> pd.DataFrame:
        """Return the rows of comparisons.csv for the cases that `inside` marks."""
        blocks = np.full(len(inside), -1)
        blocks[inside] = np.unique(self.blocks[inside], return_inverse=True)[1]
        return self.with_dbz(Jackknife(self.results.cases, blocks, self.groups).comparisons())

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
