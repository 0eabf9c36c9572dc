"""Choose what a report shows of an evaluation: its models, their names, scores and lead times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from raincast.config.settings import ReportSettings
from raincast.errors import ConfigError, require_choice
from raincast.evaluation.findings import Findings
from raincast.reporting.results import OBSERVED


def chosen(findings: Findings, settings: ReportSettings) -> Findings:
    """Return the `findings` as the `settings` of a report ask for them."""
    findings = _with_scores(_with_models(findings, settings), settings)
    return replace(findings, crop=settings.crop or findings.crop)


def _with_models(findings: Findings, settings: ReportSettings) -> Findings:
    """Keep the chosen methods, in their order, and give them their display names."""
    names, methods = settings.names, findings.methods
    known = [*methods, *findings.groups, *findings.summary.columns]
    for label in names:
        require_choice("A label in names", label, dict.fromkeys(known))
    shown = {method: names.get(method, method) for method in methods}
    if len(set(shown.values()) - {OBSERVED}) < len(shown):
        raise ConfigError("names gives two models the same name. Give each its own.")
    method_of = {name: method for method, name in shown.items()} | {x: x for x in methods}
    for key in ("order", "models", "reference"):
        for label in np.atleast_1d(getattr(settings, key) or []):
            require_choice(f"A model in {key}", str(label), dict.fromkeys([*methods, *method_of]))
    kept = [method_of[label] for label in settings.models] or methods
    reference = method_of.get(settings.reference or "") or findings.reference or kept[0]
    if reference not in kept and settings.reference:
        raise ConfigError(f"reference={settings.reference} is not among the models. Add it.")
    first = [method_of[label] for label in settings.order if method_of[label] in kept]
    groups = findings.groups
    runs = [run for x in dict.fromkeys([*first, *kept]) for run in groups if groups[run] == x]
    new = {run: names.get(run, shown[groups[run]] + run.removeprefix(groups[run])) for run in runs}

    def table(rows: Any) -> Any:
        # A row may be of no model, as that of the radar at the gauges is.
        rows = rows[rows["model"].isin(runs) | ~rows["model"].isin(groups)]
        places = {run: place for place, run in enumerate(runs)}
        rows = rows.sort_values("model", key=lambda x: x.map(places), kind="stable")
        return rows.replace({"model": new})

    def keyed(values: Mapping[str, Any]) -> dict[str, Any]:
        return {new.get(run, run): values[run] for run in (OBSERVED, *runs) if run in values}

    results = findings.results
    results = replace(
        results,
        scores=table(results.scores),
        cases=replace(results.cases, parts=keyed(results.cases.parts)),
        example=keyed(results.example),
        members=keyed(results.members),
        studies={key: x | {"fields": keyed(x["fields"])} for key, x in results.studies.items()},
    )
    return replace(
        findings,
        results=results,
        groups={new[run]: shown[groups[run]] for run in runs},
        further={name: table(rows) for name, rows in findings.further.items()},
        models=table(findings.models),
        reference=shown[reference if reference in kept else kept[0]],
    )


def _with_scores(findings: Findings, settings: ReportSettings) -> Findings:
    """Keep the chosen scores, thresholds and lead times."""
    scores, cases = findings.results.scores, findings.results.cases
    metrics = [name.lower() for name in settings.scores]
    for name in metrics:
        known = [*scores["metric"], *(label["metric"] for label in cases.labels)]
        require_choice("A score in scores", name, dict.fromkeys(known))
    of_dbz = {dbz: level for level, dbz in findings.decibels.items()}
    levels = [of_dbz.get(threshold, threshold) for threshold in settings.thresholds]
    for level in levels:
        known = [*scores["threshold"].dropna(), *(x["threshold"] for x in cases.labels)]
        require_choice(
            "A threshold in thresholds", level, sorted(pd.Series(known).dropna().unique())
        )
    for lead_min in settings.leads_min:
        require_choice("A lead time in leads_min", lead_min, cases.leads.values())

    def is_wanted(label: Any) -> bool:
        # A score brings its companions along, as psd brings psd_observed.
        name = label["metric"].removeprefix("member_").removesuffix("_observed")
        has_level = not levels or pd.isna(label["threshold"]) or label["threshold"] in levels
        return has_level and (not metrics or name in metrics or label["metric"] in metrics)

    leads = {k: x for k, x in cases.leads.items() if x in settings.leads_min} or cases.leads
    kept = scores[["metric", "threshold"]].apply(is_wanted, axis=1)
    if settings.leads_min:
        kept &= scores["lead_min"].isin(leads.values()) | scores["lead_min"].isna()
    wanted = replace(cases.only(is_wanted), leads=leads)
    headline = [name for name in metrics if any(x["metric"] == name for x in wanted.labels)]
    if metrics and not headline:  # none of them has intervals
        wanted = replace(cases.only(lambda label: label["metric"] == "mae"), leads=leads)
    results = replace(findings.results, scores=scores[kept], cases=wanted)
    return replace(findings, results=results, headline=headline or findings.headline)
