"""pysteps, called directly as in its own examples."""

from typing import Any

import numpy as np

from raincast.models.pysteps import quietly
from raincast.radar.units import Field

with quietly():
    from pysteps import motion, nowcasts, verification
    from pysteps.utils.transformation import dB_transform


def _prepared(frames: Field) -> tuple[Any, Any]:
    decibels = dB_transform(np.nan_to_num(frames[-4:]), threshold=0.1, zerovalue=-15.0)[0]
    return decibels, motion.get_method("lucaskanade")(decibels)


@quietly()
def extrapolation(frames: Field) -> Any:
    velocity = _prepared(frames)[1]
    return nowcasts.get_method("extrapolation")(np.nan_to_num(frames[-1]), velocity, 12)


@quietly()
def sprog(frames: Field) -> Any:
    decibels, velocity = _prepared(frames)
    return nowcasts.get_method("sprog")(decibels[-3:], velocity, 12, -10.0, n_cascade_levels=8)


@quietly()
def steps(frames: Field, members: int) -> Any:
    decibels, velocity = _prepared(frames)
    scale = {"kmperpixel": 1.0, "timestep": 5}
    return nowcasts.get_method("steps")(
        decibels[-3:], velocity, 12, members, 6, -10.0, domain="spectral", seed=1, **scale
    )


@quietly()
def csi_and_fss(forecast: Field, observed: Field, thresholds: Any, windows: Any) -> None:
    for threshold in thresholds:
        verification.det_cat_fct(forecast, observed, threshold, "CSI")
        for window in windows:
            verification.fss(forecast, observed, threshold, window)
