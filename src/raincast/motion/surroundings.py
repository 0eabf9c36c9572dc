"""The motion around tracked features at forecast time: the learned extrapolator's input."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cv2
import numpy as np

from raincast.motion.corners import Corners, Points, values_at
from raincast.motion.flow import OpticalFlow, Velocity
from raincast.motion.images import TRACKING_TOP_DBZ
from raincast.radar.units import Field

STEPS, NEIGHBOURS = 4, 10
REACHES_KM = (5, 15, 45)
# The kinds of velocity: a feature's last steps, the flow under it at each of them, the latest and
# the mean flow within each reach, and its neighbours' motion.
KINDS = 2 * STEPS + 2 * len(REACHES_KM) + 1
# What describes each velocity: whether it is present, the rain there, and how far away it is.
DESCRIPTORS = 3
FLOW = OpticalFlow(preset="medium", top_dbz=TRACKING_TOP_DBZ)
BLOCK = 4  # the side in cells of the blocks on which the flow is smoothed


@dataclass(frozen=True, kw_only=True)
class Survey:
    """Measures the motion in the last `pairs` + 1 frames. It is called like an `OpticalFlow`."""

    pairs: int = STEPS
    cell_km: float = 1.0
    step_min: float = 5.0

    def __call__(self, frames: Field, flows: Sequence[Velocity] = ()) -> "Surroundings":
        """Measure the motion in `frames`. Pass the `flows` between them if they are known."""
        flows = flows or [FLOW(np.stack(pair)) for pair in pairwise(frames)]
        rain = np.nan_to_num(frames[-1])
        fields = np.dstack([flows[-1], np.mean(flows, axis=0), np.ones_like(rain)])
        size = (-(-rain.shape[1] // BLOCK), -(-rain.shape[0] // BLOCK))
        weighted = fields * (np.log1p(rain / 0.3) + 1e-3)[..., None]
        blocks = np.dstack(
            [cv2.resize(x, size, interpolation=cv2.INTER_AREA) for x in weighted.transpose(2, 0, 1)]
        )
        smooth = [cv2.GaussianBlur(blocks, (0, 0), km / self.cell_km / BLOCK) for km in REACHES_KM]
        # Found afresh and followed backwards, so that they tell nothing of which tracks will last.
        corners = Corners(cell_km=self.cell_km, quality=0.05, max_corners=600)
        images = corners.image(frames[::-1])
        paths = corners.follow(images[0], images[1:], corners.detect(images[0], frames[-1]))
        return Surroundings(self, rain, flows, smooth, paths[np.isfinite(paths[:, 1, 0])])


@dataclass
class Surroundings:
    """What a `Survey` has measured: the optical flows, smoothed flows and neighbours' tracks."""

    survey: Survey
    rain: Field
    flows: Sequence[Velocity]
    smooth: list[Any]
    neighbours: Points

    def of(self, past: Points) -> tuple[Any, Any]:
        """Return the velocities around each track, and their descriptors.

        The velocities are (tracks, tokens, 2) in km per 5 min. The descriptors are (tracks, tokens,
        `DESCRIPTORS`), and do not change when the map is rotated.
        """
        past, here = past[:, -len(self.flows) - 1 :], past[:, -1]
        ages = [min(age, len(self.flows)) for age in range(1, STEPS + 1)]
        last_steps = [past[:, -age] - past[:, -age - 1] for age in ages]
        under = [values_at(self.flows[-age], past[:, -age]) for age in ages]
        block: Any = (here + 0.5) / BLOCK - 0.5
        around = [values_at(sums, block) for sums in self.smooth]
        means = [sums[:, axis : axis + 2] / sums[:, 4:] for sums in around for axis in (0, 2)]
        wetness = [np.log1p(values_at(self.rain, here))] * (2 * STEPS)
        wetness += [sums[:, 4] for sums in around for _ in (0, 2)]
        descriptors = np.stack(np.broadcast_arrays(1, np.transpose(wetness), 0), axis=-1)
        neighbour_velocities, neighbour_descriptors = self._nearest(here)
        velocities = np.concatenate(
            [np.stack([*last_steps, *under, *means], axis=1), neighbour_velocities], axis=1
        )
        pace = self.survey.cell_km * 5 / self.survey.step_min
        descriptors = np.concatenate([descriptors, neighbour_descriptors], axis=1)
        return (velocities * pace).astype(np.float32), descriptors.astype(np.float32)

    def _nearest(self, here: Points) -> tuple[Any, Any]:
        paths, count = self.neighbours, min(len(self.neighbours), NEIGHBOURS)
        velocities, descriptors = (
            np.zeros((len(here), NEIGHBOURS, size)) for size in (2, DESCRIPTORS)
        )
        steps = np.isfinite(paths[..., 0]).sum(axis=1) - 1
        motion = (paths[:, 0] - paths[np.arange(len(paths)), steps]) / steps[:, None]
        apart = np.linalg.norm(here[:, None] - paths[:, 0], axis=2) * self.survey.cell_km
        order = apart.argsort(axis=1)[:, :count]
        velocities[:, :count] = motion[order]
        distance = np.log1p(np.take_along_axis(apart, order, axis=1) / 10)
        wetness = np.log1p(values_at(self.rain, paths[:, 0]))[order]
        descriptors[:, :count] = np.stack([steps[order] / STEPS, wetness, distance], axis=-1)
        return velocities, descriptors
