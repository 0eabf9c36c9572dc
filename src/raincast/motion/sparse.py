"""One affine motion for the whole field, from the tracks of its corners."""

from typing import Any

import numpy as np

from raincast.motion.corners import Corners
from raincast.motion.images import to_images
from raincast.radar.units import Field

# In cells squared. A few corners close together say little about stretching and turning, so the
# fit leans towards a plain shift as if one more corner, this far away, moved like their mean.
RIGIDITY = 30.0**2


def affine_motion(frames: Field, corners: Corners, *, steps: int) -> Any:
    """For each lead, the 2 x 3 matrix from a cell (x, y) to its source in the newest frame.

    Corners of the oldest frame are followed to the newest, and a line is fitted to each track.
    """
    images = to_images(frames)
    paths = corners.follow(images[0], images[1:], corners.detect(images[0], frames[0]))
    paths = paths[np.isfinite(paths).all(axis=(1, 2))].astype(np.float64)
    matrices = np.tile(np.eye(2, 3), (steps, 1, 1))
    if not len(paths):
        return matrices
    time = np.arange(len(frames)) - (len(frames) - 1) / 2
    velocity = np.einsum("ptc,t->pc", paths, time) / (time @ time)
    for lead, matrix in enumerate(matrices, start=1):
        back = -lead * velocity
        arrival = paths[:, -1] - back
        spread = arrival - arrival.mean(axis=0)
        gradient = np.linalg.solve(spread.T @ spread + RIGIDITY * np.eye(2), spread.T @ back).T
        matrix[:, :2] += gradient
        matrix[:, 2] = back.mean(axis=0) - gradient @ arrival.mean(axis=0)
    return matrices
