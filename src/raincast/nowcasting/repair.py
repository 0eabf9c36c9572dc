"""Fill radar outages by advecting the valid frames to the time of the faulty one."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from raincast.motion.advection import shifted
from raincast.motion.flow import OpticalFlow, Velocity
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.outages import Mask, Outage, find_outages
from raincast.radar.times import show_time
from raincast.radar.units import Field

WORDS = {"missing": "has no data", "zeroed": "is wrongly dry", "repeated": "repeats another frame"}


def fill_outages(inputs: Inputs, history: int, *, bridge: bool = False) -> None:
    """Fill outages in place, with a warning, if the last `history` frames of `inputs` have any."""
    outages = find_outages(inputs.frames, *inputs.scale[:2])
    latest = len(inputs.frames) - 1
    if np.isnan(inputs.frames[latest]).all() and not any(x.frame == latest for x in outages):
        outages.append(Outage(latest, "missing", np.isnan(inputs.frames[latest])))
    if relevant := [outage for outage in outages if outage.frame > latest - history]:
        found = "; ".join(_describe(outage, inputs) for outage in relevant)
        if latest:
            inputs.frames = repaired(inputs.frames, outages, bridge=bridge)
        inputs.warnings.append(f"Radar outage: {found}. {_outcome(relevant, inputs.frames[-1])}")
        inputs.had_outage = True


def _outcome(outages: Sequence[Outage], latest: Field) -> str:
    """Say which cells of the `outages` get a forecast, given the `latest` frame after filling."""
    cells = np.any([outage.cells for outage in outages], axis=0)
    lacking = np.isnan(latest[cells]).mean() if cells.any() else 0
    if np.isnan(latest).all():
        return "There is no forecast for any cell."
    if lacking > 0.99:
        return "Those cells have no forecast."
    filled = "are filled by advecting the valid frames"
    if lacking:
        return f"Cells with no data in the latest frame have no forecast. The others {filled}."
    return f"Those cells {filled}."


def repaired(frames: Field, outages: Sequence[Outage], *, bridge: bool = False) -> Field:
    """Return a copy of `frames` (time, y, x) with the `outages` filled.

    Cells with no data in the latest frame stay so, unless `bridge` is set and it is wholly missing.
    """
    faulty: dict[int, Mask] = {}
    for outage in outages:
        faulty[outage.frame] = faulty.get(outage.frame, False) | outage.cells
    valid, result = list(frames), frames.copy()
    for number, cells in faulty.items():
        valid[number] = np.where(cells, np.float32("nan"), frames[number])
    velocity = _motion(valid, faulty)
    for number, cells in faulty.items():
        estimate = _estimate(valid, number, velocity)
        if number == len(frames) - 1 and not (bridge and np.isnan(frames[-1]).all()):
            cells = cells & ~np.isnan(frames[-1])
        np.copyto(result[number], estimate, where=cells & ~np.isnan(estimate))
    return result


def _motion(valid: list[Field], faulty: dict[int, Mask]) -> Velocity:
    """Estimate the motion from the pair of frames with the fewest faulty cells."""

    def rank(pair: tuple[int, int]) -> tuple[int, ...]:
        count = sum(np.count_nonzero(faulty[number]) for number in pair if number in faulty)
        return int(count), pair[1] - pair[0], -pair[1]  # ties go to the closest, then the latest

    older, newer = min(combinations(range(len(valid)), 2), key=rank)
    pair = np.stack([valid[older], valid[newer]])
    pair[:, np.isnan(pair).any(axis=0)] = 0
    return OpticalFlow()(pair) / np.float32(newer - older)


def _estimate(valid: list[Field], number: int, velocity: Velocity) -> Field:
    """Average the nearest valid rain before and after a frame, advected to that frame's time."""
    sides = []
    for others in (range(number - 1, -1, -1), range(number + 1, len(valid))):
        moved = np.full_like(valid[0], np.nan)
        for other in others:
            np.copyto(moved, shifted(valid[other], velocity, number - other), where=np.isnan(moved))
        sides.append(moved)
    estimate = (np.fmax(*sides) + np.fmin(*sides)) / 2  # the mean, or the one side that has data
    # Along the edge of the coverage, rain comes from cells that no frame has.
    for other in sorted(range(len(valid)), key=lambda other: abs(other - number)):
        np.copyto(estimate, valid[other], where=np.isnan(estimate))
    return estimate


def _describe(outage: Outage, inputs: Inputs) -> str:
    covered = ~np.isnan(inputs.frames).all(axis=0) | outage.cells
    fraction = outage.cells.sum() / covered.sum().clip(min=1)
    where = "" if fraction > 0.99 else f" in {max(fraction, 0.01):.0%} of the coverage"
    which = f"at index {outage.frame - len(inputs.frames)}"
    if inputs.times is not None:
        which = f"of {show_time(inputs.times[outage.frame])}"
    return f"the frame {which} {WORDS[outage.kind]}{where}"
