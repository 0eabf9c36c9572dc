"""Rank the jobs of a sweep, among those that were scored on the same cases."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from raincast.errors import RaincastError
from raincast.runs.job_folders import key_of

log = logging.getLogger(__name__)

OVER_SEEDS = {"seeds": "count", "mean": "mean", "low": "min", "high": "max"}


def rank(folder: Path, results: Mapping[str, Mapping[str, Any]], is_search: bool) -> None:
    """Write sweep.csv into `folder` and print it, from each job's result.json.

    Raises:
        RaincastError: A job has failed, or a search has no best job.
    """
    from raincast.reporting.tables import print_table
    from raincast.tables.spreadsheets import write_csv

    first = next(iter(results.values()))
    score, ascending = first["name"], first["mode"] == "min"
    table = _table(results, score)
    but_seed = table["settings"].str.replace(r"(^| )\+*seed=\S*", "", regex=True).str.strip()
    table["method"] = but_seed.replace("", "(the same in all)")
    for column, statistic in OVER_SEEDS.items():
        by_method = table.groupby(["cases", "method"], dropna=False)[score]
        table[column] = by_method.transform(statistic)
    table = table.sort_values(["cases", "mean", score], ascending=[True, ascending, ascending])
    own = ["job", "settings", "status", score, *OVER_SEEDS, "cases"]
    write_csv(table[[*own, *table.columns.drop([*own, "method"])]], folder / "sweep.csv")
    groups = table.groupby("cases", dropna=False)
    for cases, rows in groups:
        title = f"{folder}, cases {cases}" if table["cases"].nunique() > 1 else str(folder)
        order = ", best first" if rows[score].notna().any() else ""
        has_seeds = rows["method"].duplicated().any()
        if not has_seeds or (rows["status"] == "failed").any():
            print_table(rows.set_index("job")[["settings", "status", score]], f"{title}{order}")
        if has_seeds:
            methods = rows.drop_duplicates("method").set_index("method").rename_axis("settings")
            print_table(methods[list(OVER_SEEDS)], f"{title}: {score} over the seeds{order}")
    if failed := int((table["status"] == "failed").sum()):
        raise RaincastError(f"{failed} of {len(table)} jobs failed; their messages are above.")
    if table["cases"].nunique() > 1:
        _unranked(
            "These jobs were not scored on the same cases, so each group is ranked by itself. Give "
            "them all the same data settings, and +data.history= the longest of the models'.",
            is_search,
        )
    if table[score].isna().all():
        _unranked(
            f"{score} is undefined in every job, so none is best. Their logs say why.", is_search
        )


def _unranked(reason: str, is_search: bool) -> None:
    """Say why no job is the best of all. A search, which is to find that one, has then failed."""
    if is_search:
        raise RaincastError(reason)
    log.warning(reason)


def _table(results: Mapping[str, Mapping[str, Any]], score: str) -> Any:
    """Return a row for each job, with a column for each setting in which the jobs differ."""
    import pandas as pd

    common = set.intersection(*(set(result["overrides"]) for result in results.values()))
    digests = list(dict.fromkeys(filter(None, (x.get("cases") for x in results.values()))))
    rows = []
    for name, result in results.items():
        own = [x for x in result["overrides"] if x not in common]
        own = [x for x in own if key_of(x) not in ("resume", "run_dir")]
        row = {key_of(x): x.partition("=")[2] for x in own}
        row |= {"job": name, "settings": " ".join(own), "status": result["status"]}
        cases = digests.index(result["cases"]) + 1 if result.get("cases") else None
        rows.append(row | {score: result["score"], "cases": cases})
    return pd.DataFrame(rows).astype({score: float, "cases": "Int64"})
