"""Samplers that divide sequences among the ranks of a distributed run."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from raincast.data.sequences import Draw

GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass
class TrainingSampler:
    """Draws training sequences, each with its own seed, so that workers do not change a run.

    An epoch starts from `batches_done` since the run began, so a resumed run carries on with the
    draws that it has not yet seen.
    """

    sequences: int
    per_epoch: int
    batch_size: int
    batches_done: Callable[[], int]
    seed: int
    rank: int = 0
    ranks: int = 1
    weights: NDArray[np.float64] | None = None
    limit: int | float = 1.0  # the Trainer's `limit_train_batches`, which ends each epoch early

    def __len__(self) -> int:
        return math.ceil(self.per_epoch / self.ranks)

    def __iter__(self) -> Iterator[Draw]:
        batches_done = self.batches_done()
        whole = math.ceil(len(self) / self.batch_size)
        taken = min(self.limit, whole) if isinstance(self.limit, int) else int(self.limit * whole)
        epoch, batch = divmod(batches_done, max(taken, 1))
        random = np.random.default_rng([self.seed, epoch])
        total = len(self) * self.ranks
        if self.weights is None:
            positions = np.resize(random.permutation(self.sequences), total)
        else:
            positions = random.choice(self.sequences, total, p=self.weights)
        seeds = random.integers(2**63, size=total)
        turns = range(self.rank, total, self.ranks)[batch * self.batch_size :]
        for count, turn in enumerate(turns):
            batch_number = batches_done + count // self.batch_size
            yield Draw(int(positions[turn]), int(seeds[turn]), batch_number=batch_number)


def each_case_once(cases: int, rank: int = 0, ranks: int = 1) -> list[Draw]:
    """Return one rank's cases. All ranks get equally many, and the padding is not counted."""
    turns = range(rank, math.ceil(cases / ranks) * ranks, ranks)
    return [Draw(turn % cases, counted=turn < cases) for turn in turns]


def spread_order(counts: Sequence[int]) -> list[int]:
    """Order the cases of sources with these `counts`, so that any first few span them all.

    The sources take turns, and each one's cases come in steps of the golden ratio.
    """
    turns = [(np.arange(1, count + 1) * GOLDEN_RATIO % 1).argsort() for count in counts]
    return np.concatenate(turns).argsort(kind="stable").tolist()
