"""Dense optical flow. A velocity is (y, x, 2): right and down, in cells per step."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from raincast.errors import ConfigError, require_choice, require_count
from raincast.motion.images import Image, to_images
from raincast.radar.units import Field

Velocity = NDArray[np.float32]
DIS_PRESETS = {
    "ultrafast": cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST,
    "fast": cv2.DISOPTICAL_FLOW_PRESET_FAST,
    "medium": cv2.DISOPTICAL_FLOW_PRESET_MEDIUM,
}
CONTRIB_METHODS = {"deepflow": "createOptFlow_DeepFlow", "pcaflow": "createOptFlow_PCAFlow"}
# DIS fails on images that are smaller than its coarsest patches.
SMALLEST_SIDE = 64


def _dis(settings: "OpticalFlow", source: Image, target: Image) -> Any:
    tracker: Any = cv2.DISOpticalFlow.create(DIS_PRESETS[settings.preset])
    return tracker.calc(source, target, None)


def _farneback(settings: "OpticalFlow", source: Image, target: Image) -> Any:
    tracker: Any = cv2.FarnebackOpticalFlow.create()
    flow = tracker.calc(source, target, None)
    # A local method sees no motion where there is no rain.
    flow = fill_holes(flow, (source > 0) & flow.any(axis=2))
    return cv2.VariationalRefinement.create().calc(source, target, flow)


def _contrib(settings: "OpticalFlow", source: Image, target: Image) -> Any:
    create = getattr(vars(cv2)["optflow"], CONTRIB_METHODS[settings.method])
    return create().calc(source, target, None)


METHODS: dict[str, Callable[["OpticalFlow", Image, Image], Any]] = {
    "dis": _dis,
    "farneback": _farneback,
    **dict.fromkeys(CONTRIB_METHODS, _contrib),
}


@dataclass(frozen=True, kw_only=True)
class OpticalFlow:
    """Estimates dense motion by one of OpenCV's optical-flow methods.

    Attributes:
        method: "dis" (dense inverse search) or "farneback"; with OpenCV's contrib build also
            "deepflow" and "pcaflow".
        preset: The speed of DIS: "ultrafast", "fast" or "medium".
        scheme: As in rainymotion, "backward" asks where the newer frame's rain came from, and
            "forward" where the older frame's rain went.
        pairs: Number of past time steps over which the motion is averaged.
        top_dbz: The reflectivity that becomes white in the images; by default the frames' maximum.
    """

    method: str = "dis"
    preset: str = "fast"
    scheme: str = "backward"
    pairs: int = 1
    top_dbz: float | None = None

    def __post_init__(self) -> None:
        require_choice("model.flow.method", self.method, METHODS)
        require_choice("model.flow.preset", self.preset, DIS_PRESETS)
        require_choice("model.flow.scheme", self.scheme, ("backward", "forward"))
        require_count("model.flow.pairs", self.pairs)
        if self.method in CONTRIB_METHODS and not hasattr(cv2, "optflow"):
            raise ConfigError(
                f"{self.method} needs OpenCV's contrib build: pip uninstall "
                "opencv-python-headless, then pip install opencv-contrib-python-headless."
            )

    def __call__(self, frames: Field) -> Velocity:
        """Estimate the motion of `frames` (time, y, x) in mm/h. Without rain it is zero."""
        rows, columns = frames.shape[1:]
        images = to_images(frames[-self.pairs - 1 :], top_dbz=self.top_dbz)
        margins = [(0, max(SMALLEST_SIDE - side, 0)) for side in (rows, columns)]
        images = np.pad(images, [(0, 0), *margins])
        calculate = METHODS[self.method]
        flows = [
            calculate(self, older, newer)
            if self.scheme == "forward"
            else -calculate(self, newer, older)
            for older, newer in pairwise(images)
            if older.any() and newer.any()
        ]
        if not flows:
            return np.zeros((rows, columns, 2), np.float32)
        mean = flows[0] if len(flows) == 1 else np.mean(flows, axis=0)
        mean = np.ascontiguousarray(mean[:rows, :columns])
        return mean if np.isfinite(mean).all() else np.nan_to_num(mean, posinf=0, neginf=0)


def mean_motion(frames: Field) -> NDArray[np.float64]:
    """Estimate the mean motion of the rain in (time, y, x), right and down in cells per step."""
    weight = np.log1p(frames[-1])
    return np.tensordot(weight, OpticalFlow()(frames), axes=2) / (weight.sum(dtype=float) + 1e-6)


def fill_holes(velocity: Velocity, known: NDArray[np.bool_]) -> Velocity:
    """Give unknown cells the mean of the nearest known ones, found on ever coarser grids."""
    if not known.any():
        return np.zeros_like(velocity)
    filled = _push_pull(np.dstack([velocity * known[..., None], known]).astype(np.float32))
    return np.where(known[..., None], velocity, filled)


def _push_pull(weighted: Any) -> Any:
    """Fill a field, whose last channel is its weight, from an image pyramid of itself."""
    weight = weighted[..., 2:]
    mean = weighted[..., :2] / np.maximum(weight, 1e-20)
    if weight.min() > 0:
        return mean
    coarse = cv2.pyrUp(_push_pull(cv2.pyrDown(weighted)), dstsize=weighted.shape[1::-1])
    return np.where(weight > 0, mean, coarse)
