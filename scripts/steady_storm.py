"""Print how much of a made-up, steady storm each model keeps: `steady_storm.py MODEL ...`.

The storm is 40 km across, and moves east at 24 km/h. Each figure is the highest mean rate over
8 x 8 km in mm/h.
"""

import logging
import sys

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

import raincast

RATES, LEADS_MIN = (30, 100), (15, 30, 60, 120)


def peak(field: np.ndarray) -> float:
    return float(uniform_filter(np.nan_to_num(field), 8).max())


logging.disable(logging.WARNING)  # of lead times past a model's training
y, x = np.mgrid[-64:64, -48:144]
texture = gaussian_filter(np.random.default_rng(0).standard_normal(y.shape), 2.5)
shape = np.exp(0.4 * texture / texture.std() - ((y**2 + x**2) / 500) ** 2)
for name in sys.argv[1:]:
    for rate in RATES:
        storm = rate * shape / peak(shape)
        frames = np.stack([np.roll(storm * (storm > 0.1), 2 * step, axis=1) for step in range(4)])
        forecast = raincast.load(name).nowcast(frames, steps=max(LEADS_MIN) // 5)
        peaks = [f"{peak(forecast[lead // 5 - 1]):.0f}" for lead in LEADS_MIN]
        print(f"| `{name}` | {rate} | {' | '.join(peaks)} |")
