"""One affine motion for the whole field, from the tracks of its corners."""

from typing import Any

import cv2
import numpy as np

from raincast.motion.corners import Corners, values_at
from raincast.motion.images import to_images
from raincast.radar.units import Field

# In cells squared. A few corners close together say little about stretching and turning, so the
# fit leans towards a plain shift as if one more corner, this far away, moved like their mean.
RIGIDITY = 30.0**2


def affine_motion(frames: Field, corners: Corners, *, steps: int) -> Any:
    """Fit, for each lead time, the 2 x 3 matrix from a cell (x, y) to the source of its rain.

    Corners of the oldest frame are tracked to the latest, and a line is fitted to each track. One
    motion cannot suit all rain, so corners count in proportion to the rain around them.
    """
    images = to_images(frames)
    paths = corners.follow(images[0], images[1:], corners.detect(images[0], frames[0]))
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    matrices = np.tile(np.eye(2, 3), (steps, 1, 1))
    if not len(paths):
        return matrices
    time = np.arange(len(frames)) - (len(frames) - 1) / 2
    velocity = np.einsum("ptc,t->pc", paths, time) / (time @ time)
    weights = values_at(cv2.blur(frames[-1], (11, 11)), paths[:, -1]) + 0.1
    weights /= weights.mean()
    for lead, matrix in enumerate(matrices, start=1):
        back = -lead * velocity
        arrival = paths[:, -1] - back
        centre, shift = (np.average(x, axis=0, weights=weights) for x in (arrival, back))
        spread = (arrival - centre).T * weights
        gradient = np.linalg.solve(
            spread @ (arrival - centre) + RIGIDITY * np.eye(2), spread @ back
        )
        matrix[:, :2] += gradient.T
        matrix[:, 2] = shift - centre @ gradient
    return matrices
