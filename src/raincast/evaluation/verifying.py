"""Set up what `evaluate` verifies at places, and say what came of it."""

from collections.abc import Iterator, Mapping

import pandas as pd

from raincast.config.settings import EvaluateSettings
from raincast.data.sequences import Sequences
from raincast.errors import ConfigError
from raincast.evaluation.at_places import GaugeVerifier, Verifier, WarningVerifier
from raincast.models.base import Nowcaster
from raincast.places.chosen import named_places, placed_gauges
from raincast.places.rules import PlacedRules, read_rules

# The scores that can rank a sweep: the setting that brings each, its table and its column.
MONITORED = {
    "warning_csi": ("rules", "warnings", "csi"),
    "warning_brier": ("rules", "warnings", "brier"),
    "warning_lead_min": ("rules", "warnings", "lead_min"),
    "gauge_mae": ("gauges", "gauges", "mae_mm"),
    "gauge_crps": ("gauges", "gauges", "crps_mm"),
}


def verifiers(
    settings: EvaluateSettings, cases: Sequences, models: Mapping[str, Nowcaster]
) -> Iterator[Verifier]:
    """Yield the verifiers of the rules and the gauges that `settings` name."""
    if not settings.rules and (settings.areas or (settings.points and not settings.gauges)):
        raise ConfigError("In evaluate, areas= and points= are the places to warn. Set rules= too.")
    for name, model in models.items():
        if (settings.rules or settings.gauges) and not model.gives_rate:
            raise ConfigError(f"Rules and gauges need a rain rate, and {name} gives probabilities.")
    if settings.rules:
        rules = read_rules(settings.rules, settings.rules_encoding)
        places = list(named_places(settings, cases.grid))
        yield WarningVerifier(PlacedRules(rules, places, (cases.store.step_s or 0) / 60), cases)
    if settings.gauges:
        yield GaugeVerifier(*placed_gauges(settings, cases.grid), cases)


def monitorable(settings: EvaluateSettings) -> list[str]:
    """List the scores at places that these `settings` give."""
    return [name for name, (key, *_) in MONITORED.items() if getattr(settings, key)]


def monitored(tables: Mapping[str, pd.DataFrame], model: str) -> dict[str, float]:
    """Return a model's scores at places, averaged over the levels."""
    return {
        name: float(tables[table].loc[tables[table]["model"] == model, column].mean())
        for name, (_, table, column) in MONITORED.items()
        if table in tables
    }


def cautions(tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """Yield sentences that say what could not be verified."""
    if "warnings" in tables:
        counts = tables["warnings"].drop_duplicates("level")[["left_out", "with_gap"]].sum()
        if counts["left_out"]:
            yield (
                f"{counts['left_out']} warnings are not scored, since rain that the radar or a "
                "forecast lacks could change them."
            )
        if counts["with_gap"]:
            yield (
                f"{counts['with_gap']} scored warnings have a gap in the past of their window, "
                "which is filled or cannot change them."
            )
    if "gauges" in tables and (left_out := tables["gauges"]["left_out"].iloc[0]):
        yield (
            f"{left_out} pairs of a case and a gauge are not scored, since the gauge's intervals "
            "do not fill the forecast's period, or the radar or a forecast has no data there."
        )
