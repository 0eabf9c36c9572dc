"""Shi-Tomasi corners and their Lucas-Kanade tracks. Points are (x, y) in cells."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from raincast.motion.images import TRACKING_TOP_DBZ, Image, to_images
from raincast.radar.units import Field

Points = NDArray[np.float32]


@dataclass(frozen=True, kw_only=True)
class Corners:
    """Detects corners in rain fields and tracks them.

    The defaults are table 1 of de Souza et al. (2020).

    Attributes:
        cell_km: The grid spacing.
        max_corners: The most corners to detect in one frame.
        quality: The weakest corner to accept, as a fraction of the strongest.
        spacing_km: The least distance between corners.
        block: The side in cells of the square over which a corner's strength is measured.
        window: The side in cells of the Lucas-Kanade window.
        levels: Number of pyramid levels above the full resolution.
        return_km: How near its start a corner must end when it is tracked backwards.
        min_rate: The least rain rate at a corner, in mm/h.
    """

    cell_km: float = 1.0
    max_corners: int = 200
    quality: float = 0.2
    spacing_km: float = 7.0
    block: int = 21
    window: int = 20
    levels: int = 2
    return_km: float = 1.0
    min_rate: float = 0.2

    @staticmethod
    def image(rate: Field) -> Image:
        """Convert rain rates to the 8-bit reflectivity image that the tracker needs."""
        return to_images(rate, top_dbz=TRACKING_TOP_DBZ)

    def detect(self, image: Image, rate: Field) -> Points:
        """Return the corners of `image` at which the `rate` is high enough, as (corners, 2)."""
        spacing = self.spacing_km / self.cell_km
        found: Any = cv2.goodFeaturesToTrack(
            image, self.max_corners, self.quality, spacing, blockSize=self.block
        )
        points = np.empty((0, 2), np.float32) if found is None else found.reshape(-1, 2)
        return points[np.nan_to_num(values_at(rate, points)) >= self.min_rate]

    def step(self, older: Image, newer: Image, points: Points) -> Points:
        """Track `points` to the next image. NaN marks those that are lost or do not track back."""
        result = np.full_like(points, np.nan)
        alive = np.flatnonzero(np.isfinite(points[:, 0]))
        if len(alive):
            ahead, found = self._track(older, newer, points[alive])
            back, found_back = self._track(newer, older, ahead)
            returns = np.hypot(*(back - points[alive]).T) * self.cell_km < self.return_km
            inside = ((ahead > -0.5) & (ahead < np.array(newer.shape[::-1]) - 0.5)).all(axis=1)
            kept = found & found_back & returns & inside
            result[alive[kept]] = ahead[kept]
        return result

    def follow(self, first: Image, later: Iterable[Image], points: Points) -> Points:
        """Track `points` through the `later` images, giving paths as (points, 1 + images, 2)."""
        positions = [points]
        for image in later:
            positions.append(self.step(first, image, positions[-1]))
            first = image
        return np.stack(positions, axis=1)

    def _track(self, source: Image, target: Image, points: Points) -> tuple[Any, Any]:
        no_guess: Any = None
        moved, status, _ = cv2.calcOpticalFlowPyrLK(
            source, target, points, no_guess, winSize=(self.window,) * 2, maxLevel=self.levels
        )
        return moved.reshape(-1, 2), status.ravel() == 1


def values_at(field: Any, points: Points) -> Any:
    """Return the value of the grid cell nearest to each point."""
    x, y = np.rint(points).astype(int).T
    return field[y.clip(0, field.shape[0] - 1), x.clip(0, field.shape[1] - 1)]


def path_length(paths: Any) -> Any:
    """Return the length of paths (..., time, 2), which may end in NaN."""
    return np.nansum(np.linalg.norm(np.diff(paths, axis=-2), axis=-1), axis=-1)


def sinuosity(paths: Any) -> Any:
    """Return each path's length over the distance between its ends; 1 if it does not move."""
    length = path_length(paths)
    direct = np.linalg.norm(np.nansum(np.diff(paths, axis=-2), axis=-2), axis=-1)
    return np.where(length > 0, length / np.maximum(direct, 1e-6), 1.0)
