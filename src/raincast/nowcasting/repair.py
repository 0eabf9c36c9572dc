"""Take outages as missing, and fill them from the sound frames, moved along their own motion."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from raincast.motion.advection import shifted
from raincast.motion.flow import OpticalFlow, Velocity
from raincast.nowcasting.outages import Mask, Outage
from raincast.radar.units import Field

WORDS = {"missing": "has no data", "zeroed": "is wrongly dry", "repeated": "repeats another frame"}


def repaired(frames: Field, outages: Sequence[Outage], *, bridge: bool = False) -> Field:
    """A copy of (time, y, x). What the newest frame lacks stays missing, unless you `bridge` it."""
    bad: dict[int, Mask] = {}
    for outage in outages:
        bad[outage.frame] = bad.get(outage.frame, False) | outage.cells
    sound = [
        np.where(bad[n], np.float32("nan"), x) if n in bad else x for n, x in enumerate(frames)
    ]
    velocity, result = _motion(sound, bad), frames.copy()
    for number, cells in bad.items():
        estimate = _estimate(sound, number, velocity)
        if number == len(frames) - 1 and not (bridge and np.isnan(frames[-1]).all()):
            cells = cells & ~np.isnan(frames[-1])
        np.copyto(result[number], estimate, where=cells & ~np.isnan(estimate))
    return result


def _motion(sound: list[Field], bad: dict[int, Mask]) -> Velocity:
    """From the pair with the least outage; among those the closest, and then the newest."""

    def rank(pair: tuple[int, int]) -> tuple[int, ...]:
        spoilt = sum(np.count_nonzero(bad[number]) for number in pair if number in bad)
        return int(spoilt), pair[1] - pair[0], -pair[1]

    older, newer = min(combinations(range(len(sound)), 2), key=rank)
    pair = np.stack([sound[older], sound[newer]])
    pair[:, np.isnan(pair).any(axis=0)] = 0
    return OpticalFlow()(pair) / np.float32(newer - older)


def _estimate(sound: list[Field], number: int, velocity: Velocity) -> Field:
    """The mean of the nearest sound rain before and after, or whichever there is."""
    sides = []
    for others in (range(number - 1, -1, -1), range(number + 1, len(sound))):
        moved = np.full_like(sound[0], np.nan)
        for other in others:
            np.copyto(moved, shifted(sound[other], velocity, number - other), where=np.isnan(moved))
        sides.append(moved)
    estimate = np.fmax(*sides)
    estimate += np.fmin(*sides)
    estimate /= 2
    # Along the edge of the coverage, rain comes from cells that no frame has.
    for other in sorted(range(len(sound)), key=lambda other: abs(other - number)):
        np.copyto(estimate, sound[other], where=np.isnan(estimate))
    return estimate


def described(outage: Outage, frames: Field, name: Any) -> str:
    share = outage.cells.sum() / (~np.isnan(frames).all(axis=0) | outage.cells).sum().clip(min=1)
    where = "" if share > 0.99 else f" in {max(share, 0.01):.0%} of the coverage"
    return f"the frame {name} {WORDS[outage.kind]}{where}"
