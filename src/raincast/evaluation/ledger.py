"""What an evaluation has found of one model, saved in parts as it goes."""

import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from raincast.evaluation import saved
from raincast.radar.times import Times
from raincast.reporting.case_scores import Array

SUMS = "sums"


class Ledger:
    """The folder sums/KEY of a run. Each rank adds parts of its own, and none holds them all.

    Args:
        run: The run's folder.
        key: A digest of all that decides the model's scores.

    Attributes:
        pending: The sums and the further record of each case that has not been saved yet.
    """

    def __init__(self, run: Path, key: str) -> None:
        self.run, self.key = run, key
        self.pending: dict[np.datetime64, tuple[Array, dict[str, Any]]] = {}

    @property
    def folder(self) -> Path:
        """The folder of its parts."""
        return self.run / SUMS / self.key

    def parts(self) -> dict[Path, Times]:
        """Return each saved part with the issue times of its cases."""
        parts: dict[Path, Times] = {}
        seen: set[int] = set()
        for path in sorted(self.folder.glob("part-*.npz")):
            with np.load(path) as arrays:
                times = arrays["times"]
            # A rank that outlives its job may save cases that the next job scores too.
            if seen.isdisjoint(seconds := times.astype(np.int64).tolist()):
                seen.update(seconds)
                parts[path] = times
        return parts

    def has(self, times: Times) -> Array:
        """Say which of the cases that are issued at `times` are saved."""
        return np.isin(times, np.concatenate([times[:0], *self.parts().values()]))

    def save(self, states: Any) -> None:
        """Save the pending cases as one part, with the metrics' `states` that they add up to."""
        if not self.pending:
            return
        times, (sums, records) = (
            np.array(list(self.pending)),
            zip(*self.pending.values(), strict=True),
        )
        path = self.folder / f"part-{times[0].astype(np.int64)}-{uuid.uuid4().hex[:6]}.npz"
        values = {"times": times, "records": records, "states": states}
        saved.save(path, values, times=times, sums=np.array(sums))
        self.pending = {}

    def contents(self) -> Iterator[dict[str, Any]]:
        """Yield the "times", "records" and "states" of each part."""
        return map(saved.load, self.parts())

    def fields_path(self, time: np.datetime64) -> Path:
        """Return where the fields of the case at `time` are kept, if it is drawn."""
        return self.folder / f"case-{time.astype(np.int64)}.npz"

    def clear(self) -> None:
        """Forget all that is saved."""
        shutil.rmtree(self.folder, ignore_errors=True)
