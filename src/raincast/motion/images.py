"""The 8-bit images of reflectivity that OpenCV's trackers need."""

import numpy as np
from numpy.typing import NDArray

from raincast.radar.units import DWD_ZR, Field, unmasked

Image = NDArray[np.uint8]
TRACKING_TOP_DBZ = 54.0


def to_images(rate: Field, *, top_dbz: float | None = None) -> Image:
    """Scale 0 to `top_dbz` onto 0 to 255; by default up to the maximum. No data is black."""
    rate = unmasked(rate)
    echo = rate > DWD_ZR.rate(0)
    dbz = DWD_ZR.dbz(rate[echo])
    images = np.zeros(rate.shape, np.uint8)
    images[echo] = np.clip(dbz / (top_dbz or dbz.max(initial=1)) * 255, 0, 255)
    return images
