"""`raincast describe`: what a data config selects."""

import numpy as np
import pandas as pd

from raincast.config.settings import DescribeSettings
from raincast.data.source import DataSource
from raincast.data.splits import PARTS
from raincast.radar.times import Times, lasting_steps, show_time
from raincast.reporting.tables import print_table
from raincast.runs.wiring import make_data

SHOWN_GAPS = 10


def run(settings: DescribeSettings) -> None:
    """Print the frames, gaps and sequences of each data source."""
    data = make_data(settings, history=settings.history, train_steps=settings.train_steps)
    for source in data.sources:
        if data.sources[1:]:
            print(f"\n{source.name}, with a share of {source.share:g}:")
        _describe(source)


def _describe(data: DataSource) -> None:
    times = data.store.times
    print(
        f"{len(times)} frames of {data.store.grid}, every {data.step_s / 60:g} min: {_span(times)}"
    )
    steps = np.full(len(times), data.step_s)
    if data.store.interval_s is None and len(times) > 1:
        steps = lasting_steps(times)
    if len(set(steps)) > 1:
        print("The step changes:")
        for span in np.split(np.arange(len(times)), np.flatnonzero(np.diff(steps)) + 1)[
            :SHOWN_GAPS
        ]:
            use = "used" if steps[span[0]] == data.step_s else "not used"
            print(f"  every {steps[span[0]] / 60:g} min from {_span(times[span])}: {use}")
    missing = np.diff(times).astype(np.int64) // steps[1:] - 1
    gaps = np.flatnonzero(missing > 0)
    print(f"{len(gaps)} gaps, with {missing[gaps].sum()} frames missing")
    for gap in sorted(gaps[np.argsort(-missing[gaps], kind="stable")][:SHOWN_GAPS]):
        print(f"  {missing[gap]} after {show_time(times[gap])}")
    rows = {
        part: {
            "period": _span(times[mask]),
            "frames": int(mask.sum()),
            "gaps": int((mask[gaps] & mask[gaps + 1]).sum()),
            "inputs + targets": f"{data.history} + {data.steps[part]}",
            "sequences": len(data.newest_inputs(part)),
        }
        for part, mask in ((part, data.masks[part]) for part in PARTS)
    }
    print_table(pd.DataFrame(rows).T.rename_axis("split"), "Selected")
    for part in PARTS:
        for event in data.split.events(part):
            print(f"{part} event {event.name}: {_span(np.array([event.start, event.end]))}")


def _span(times: Times) -> str:
    return f"{show_time(times[0])} to {show_time(times[-1])}" if len(times) else "none"
