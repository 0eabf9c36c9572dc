"""How sequences are dealt out to ranks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from raincast.data.sequences import Draw


@dataclass
class TrainingSampler:
    """Each draw carries its own seed, so a run does not depend on the number of workers."""

    sequences: int
    per_epoch: int
    seed: int
    rank: int = 0
    ranks: int = 1
    weights: NDArray[np.float64] | None = None
    epoch: int = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return math.ceil(self.per_epoch / self.ranks)

    def __iter__(self) -> Iterator[Draw]:
        random = np.random.default_rng([self.seed, self.epoch])
        total = len(self) * self.ranks
        if self.weights is None:
            positions = np.resize(random.permutation(self.sequences), total)
        else:
            positions = random.choice(self.sequences, total, p=self.weights)
        seeds = random.integers(2**63, size=total)
        for turn in range(self.rank, total, self.ranks):
            yield Draw(int(positions[turn]), int(seeds[turn]))


def each_case_once(cases: int, rank: int = 0, ranks: int = 1) -> list[Draw]:
    """All ranks take equally many steps, so none waits for ever; the filling is not counted."""
    turns = range(rank, math.ceil(cases / ranks) * ranks, ranks)
    return [Draw(turn % cases, counted=turn < cases) for turn in turns]
