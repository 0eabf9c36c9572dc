"""Detect radar outages, which a composite shows as no data, as zeros or as a repeated image."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from raincast.radar.units import Field

Mask = NDArray[np.bool_]

# Cells about this far apart are looked at.
SPACING_KM = 2.0
# In mm/h: below the first a cell is dry, and from the second it clearly has rain.
ECHO_RATE, CLEAR_RAIN_RATE = 0.05, 0.3
FASTEST_KM_PER_MIN = 2.0
# The rain, in km2 at a step of 5 min, that must be gone: from between two frames that have it,
# and from the first or the last frame, where it may really have started or ended.
GONE_BETWEEN_KM2, GONE_AT_AN_END_KM2 = 200.0, 600.0
# Rain that changes by more than this from step to step is starting or ending by itself.
STEADY = 1.4
# A repeated image is found in windows in which this fraction of cells differ from their neighbour.
REPEAT_WINDOW_KM, REPEAT_EDGES = 24.0, 0.2


class Outage(NamedTuple):
    """The `cells` of one frame that are "missing", "zeroed" or "repeated"."""

    frame: int
    kind: str
    cells: Mask


def find_outages(frames: Field, step_min: float = 5, cell_km: float = 1) -> list[Outage]:
    """Find the outages that hide rain in `frames` (time, y, x) in mm/h. Others do no harm."""
    stride = max(int(SPACING_KM / cell_km + 0.25), 1)
    thinned = np.ascontiguousarray(frames[:, ::stride, ::stride])
    search = _Search(thinned, step_min, cell_km * stride)
    if len(frames) < 2 or not search.wet.any():
        return []
    outages = []
    for frame, kind, region in (*search.missing(), *search.zeroed(), *search.repeated()):
        region = _grown(region, 1).repeat(stride, 0).repeat(stride, 1)
        cells = region[: frames.shape[1], : frames.shape[2]]
        if kind != "repeated":
            cells = cells & (
                np.isnan(frames[frame]) if kind == "missing" else frames[frame] < ECHO_RATE
            )
        outages.append(Outage(frame, kind, cells))
    return sorted(outages, key=lambda outage: outage.frame)


def _grown(cells: Mask, radius: int) -> Mask:
    """Dilate a mask by `radius` cells."""
    square = np.ones((2 * radius + 1,) * 2, np.uint8)
    return cv2.dilate(cells.view(np.uint8), square).view(bool)


def _joined_to(evidence: Mask, region: Mask) -> Mask:
    """Return the connected parts of `region` that hold some of the `evidence`."""
    count, parts = cv2.connectedComponents(region.view(np.uint8))
    parts = np.asarray(parts, np.intp)
    return (np.bincount(parts[evidence & region], minlength=count) > 0)[parts]


class _Search:
    """Looks for each kind of outage in one sequence."""

    def __init__(self, frames: Field, step_min: float, cell_km: float) -> None:
        self.frames, self.cell_km = frames, cell_km
        self.absent, self.echo, self.wet = (
            np.isnan(frames),
            frames >= ECHO_RATE,
            frames >= CLEAR_RAIN_RATE,
        )
        self.reach = int(np.ceil(FASTEST_KM_PER_MIN * max(step_min, 4) / cell_km))
        # More happens in a longer step.
        self.cells_per_km2 = max(step_min / 5, 1) ** 2 / cell_km**2

    def _enough(self, evidence: Mask, km2: float) -> bool:
        return int(np.count_nonzero(evidence)) >= km2 * self.cells_per_km2

    def missing(self) -> Iterator[Outage]:
        """Find solid areas of no data. Single cells come and go as clutter is filtered out."""
        never, anywhere = self.absent.all(axis=0), self.wet.any(axis=0)
        for frame, absent in enumerate(self.absent):
            solid = ~_grown(~absent, 1) & ~never
            if absent.all() or self._enough(solid & anywhere, GONE_BETWEEN_KM2):
                yield Outage(frame, "missing", _grown(solid, 1))

    def zeroed(self) -> Iterator[Outage]:
        """Find dry areas where the neighbouring frames show that there was rain."""
        found: set[int] = set()
        for frame, echo in enumerate(self.echo):
            blank = ~echo & ~self.absent[frame]
            wholly = blank.any() and not echo.any()
            void = ~_grown(echo, max(self.reach // 2, 1)) & blank
            gone = void & self.wet[:frame].any(axis=0) & self.wet[frame + 1 :].any(axis=0)
            is_enough = self._enough(gone, GONE_BETWEEN_KM2 / (10 if wholly else 1))
            if not is_enough or self._has_only_moved(frame, gone):
                earlier = [other for other in range(frame)[::-1] if other not in found]
                gone = self._gone_at_an_end(frame, earlier, wholly)
                gone |= self._gone_at_an_end(frame, range(frame + 1, len(self.echo)), wholly)
            if gone.any():
                found.add(frame)
                yield Outage(frame, "zeroed", _grown(_joined_to(gone, void), self.reach // 2))

    def _has_only_moved(self, frame: int, gone: Mask) -> bool:
        """Say whether the rain that is `gone` is still nearby, as between fast bands."""
        areas = np.count_nonzero(self.wet[:, _grown(gone, 3 * self.reach)], axis=1)
        expected = (areas[:frame].max() + areas[frame + 1 :].max()) / 2
        lost, steady = expected - areas[frame], gone & self.wet[frame - 1] & self.wet[frame + 1]
        if lost > expected / 4:
            return False
        # A small hole in wide rain loses little, but its cells are wet just before and after.
        return not (
            lost > np.count_nonzero(gone) / 2 and self._enough(steady, GONE_BETWEEN_KM2 / 2)
        )

    def _gone_at_an_end(self, frame: int, others: Iterable[int], wholly: bool) -> Mask:
        """Return where the nearest of the `others` had steady rain that cannot have moved away."""
        witnesses = [other for other in others if not wholly or self.echo[other].any()][:2]
        nothing = np.zeros_like(self.echo[frame])
        # One frame's word is not enough against a part of another: it may show interference.
        if len(witnesses) < (1 if wholly else 2):
            return nothing
        gone = self.wet[witnesses].all(axis=0) & ~self.absent[frame]
        if not wholly:
            unknown = self.echo[frame] | self.absent[frame]
            unknown[[0, -1]] = unknown[:, [0, -1]] = True
            gone &= ~_grown(unknown, self.reach)
        if not self._enough(gone, GONE_AT_AN_END_KM2 * (3 - len(witnesses))):
            return nothing
        around = _grown(gone, self.reach)
        nearer, further = (np.nansum(self.frames[witnesses[n]][around]) for n in (0, -1))
        return gone if further < STEADY * nearer else nothing

    def repeated(self) -> Iterator[Outage]:
        """Find textured rain that is the same twice. Small patches that always are, are clutter."""
        pairs = [self._same(frame) for frame in range(len(self.frames) - 1)]
        always = np.all([evidence for evidence, _ in pairs], axis=0)
        for frame, (evidence, region) in enumerate(pairs):
            if not evidence.any():
                continue
            wet, whole = self.echo[frame], region.all()
            fresh = self._enough(evidence & wet & ~always, GONE_BETWEEN_KM2)
            if whole or fresh or self._enough(evidence & wet, 2 * GONE_AT_AN_END_KM2):
                region = _joined_to(evidence, region)
                run = any(pairs[n][0].any() for n in (frame - 1, frame + 1) if 0 <= n < len(pairs))
                yield Outage(
                    frame + (run or self._later_is_stale(frame, region)), "repeated", region
                )

    def _same(self, frame: int) -> tuple[Mask, Mask]:
        """Return where a frame equals the next despite its texture, and where it does at all."""
        older, newer = self.frames[frame : frame + 2]
        radius = max(int(REPEAT_WINDOW_KM / self.cell_km / 2), 4)
        known = ~self.absent[frame] & ~self.absent[frame + 1]
        equal = ~_grown((older != newer) & known, radius)
        if not (equal & self.echo[frame] & known).any():
            return np.zeros_like(equal), equal
        edges = self.echo[frame] & known & (older != np.roll(older, 1, axis=1))
        textured = cv2.blur(edges.astype(np.float32), (2 * radius + 1,) * 2) >= REPEAT_EDGES
        return _grown(equal & textured, radius), _grown(equal, radius)

    def _later_is_stale(self, frame: int, region: Mask) -> bool:
        """Say whether the later of two equal images is the copy, by how each fits its neighbour."""
        smooth = [cv2.blur(np.sqrt(np.nan_to_num(field)), (3, 3))[region] for field in self.frames]
        changes = np.abs(np.diff(smooth, axis=0)).mean(axis=1)
        if frame > 0 and (usual := np.delete(changes, [frame - 1, frame])).size:
            return bool(changes[frame - 1] < 1.25 * usual.min())
        if frame == 0 and len(changes) > 2:
            return bool(changes[1] > 1.25 * changes[2:].min())
        return True
