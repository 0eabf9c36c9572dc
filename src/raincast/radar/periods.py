"""When the frames of a file end, and how long each stands for."""

import logging
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from raincast.errors import ConfigError
from raincast.radar.containers import Blob
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.times import (
    LASTING,
    Times,
    lasting_steps,
    on_their_steps,
    parse_time,
    seconds,
    time_in_text,
)
from raincast.radar.units import Unit

log = logging.getLogger(__name__)

DAY_S = 86400
START = re.compile(r"start|begin|(?<![a-z])from")
END = re.compile(r"(?<![a-z])end|end(?![a-z])|stop")
# Of attributes that hold the time of the data, and not that at which the file was made.
OF_THE_DATA = re.compile(r"nominal|valid|obs|coverage|accum|scan|^(date|time|datetime|timestamp)$")
OF_THE_FILE = re.compile(r"creat|modif|issued|process|produc(ed|tion)|generat|history|tifftag")


def stated_time(attributes: Mapping[str, Any]) -> tuple[np.datetime64, int | None] | None:
    """Return the end and the period that a file's `attributes` give, or None."""
    texts = {str(key).lower(): value for key, value in attributes.items()}
    if "date" in texts and "time" in texts:
        texts["datetime"] = f"{texts.pop('date')}T{texts.pop('time')}"
    found: dict[str, np.datetime64] = {}
    for key in sorted(texts):
        role = "start" if START.search(key) else "end" if END.search(key) else "time"
        role = "nominal" if "nominal" in key else role
        counts = not OF_THE_FILE.search(key) and (role != "time" or OF_THE_DATA.search(key))
        if counts and (time := time_in_text(texts[key])) is not None:
            found.setdefault(role, time)
    last = next((found[role] for role in ("end", "time", "nominal") if role in found), None)
    if last is None:
        return None
    return found.get("nominal", last), seconds(last - found.get("start", last)) or None


def given_times(count: int, blob: Blob, options: ReadOptions) -> tuple[Times, int | None]:
    """Return the times of a file that states none: from the settings, or else from its name."""
    if count == 1:
        time, period_s = options.time_of(blob.name, blob.position)
        return np.array([time]), period_s
    if options.times:
        if len(options.times) != count:
            raise ConfigError(f"it holds {count} frames, but `times` lists {len(options.times)}.")
        return np.array([parse_time(time, "times") for time in options.times]), None
    if not (options.start and options.step_s):
        raise undecided("start", "step_min", found=f"it gives no times for its {count} frames")
    if blob.position in (1, count):  # the second file, on disk or in an archive
        log.warning(
            "%s has no times, so its frames are taken to follow those of the file before. If the "
            "files are separate events, set read.separate_events=true.",
            blob.name,
        )
    step = np.timedelta64(options.step_s, "s")
    return parse_time(options.start, "start") + step * (
        count * blob.position + np.arange(count)
    ), None


def periods_of(
    times: Times, stated_s: Any, unit: Unit, options: ReadOptions
) -> list[tuple[int | None, int | None]]:
    """Return each frame's `interval_s` and `usual_s`, from the stated periods or else the times."""
    from_spacing = stated_s is None
    if from_spacing and unit.kind == "depth" and not options.step_s:
        distinct, places = np.unique(on_their_steps(times), return_inverse=True)
        if len(distinct) > 1:
            stated_s = _steps_of_depths(distinct)[places]
    each = np.broadcast_to(0 if stated_s is None else stated_s, len(times)).tolist()
    exact = from_spacing and unit.kind == "depth"  # the spacing needs no rounding
    timings = {p: (p, None) if exact and p else options.timing(unit, p) for p in set(each)}
    return [timings[period] for period in each]


def _steps_of_depths(times: Times) -> Any:
    """Return the period of the depth at each of the sorted `times`, which only they can tell.

    A multiple of the shortest step is lost frames, unless it lasts for a day.
    """
    steps = lasting_steps(times)
    spacings, counts = np.unique(np.diff(times).astype(int), return_counts=True)
    shortest = min([steps.min(), *spacings[counts > 1]])
    for number, run in enumerate(np.split(steps, np.flatnonzero(np.diff(steps)) + 1)):
        if run[0] == shortest or run[0] % shortest or run.sum() >= DAY_S:
            continue
        if number == 0 and len(run) > LASTING and len(run) < len(steps):
            raise undecided(
                "step_min",
                found=f"its depths come every {run[0] / 60:g} min, and then every "
                f"{shortest / 60:g}. If the step has changed, split the file there. If not, frames "
                "are lost",
            )
        run[:] = shortest
    return steps
