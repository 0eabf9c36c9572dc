"""Find the cases that the user wants to see drawn."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from raincast.data.sequences import Sequences
from raincast.errors import ConfigError
from raincast.radar.times import parse_time, show_time
from raincast.reporting.case_scores import CaseScores

BY_SKILL = {"best": np.nanargmax, "worst": np.nanargmin}


def named_cases(
    wanted: Sequence[str], cases: Sequences, events: Mapping[str, np.ndarray]
) -> dict[str, np.datetime64]:
    """Return the time of each case that is `wanted` by its time, its event or as the wettest."""
    rain = cases.store.records["mean"][cases.newest_inputs]
    times = {}
    for name in (name for name in wanted if name not in BY_SKILL):
        if name == "wettest" or (name in events and events[name].any()):
            times[name] = cases.times[np.where(events.get(name, True), rain, -1).argmax()]
            continue
        times[name] = parse_time(name, "case_studies (a time, an event, wettest, best or worst)")
        if times[name] not in cases.times:
            nearest = cases.times[np.abs(cases.times - times[name]).argmin()]
            raise ConfigError(f"No case is issued at {name}. The nearest is {show_time(nearest)}.")
    return times


def cases_by_skill(wanted: Sequence[str], scores: CaseScores) -> dict[str, np.datetime64]:
    """Return the times of the first model's best and worst case by the mean CSI, if `wanted`."""
    csi = scores.only(lambda label: label["metric"] == "csi").by_case(next(iter(scores.parts)))
    with warnings.catch_warnings(action="ignore"):
        skill = np.nanmean(csi, axis=1)
    if np.isnan(skill).all():
        return {}
    return {name: scores.times[BY_SKILL[name](skill)] for name in wanted if name in BY_SKILL}
