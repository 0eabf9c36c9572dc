"""The largest value of every size that a user sets, far above any real use."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

# By the setting's key, or by the argument's name in Python. The first match counts.
LIMITS = {
    "steps": 2_000,  # a day at 1 min, and more
    "*members": 1_000,
    "*history": 500,
    "*train_steps": 2_000,
    "data.*steps": 2_000,
    "*leads": 2_000,
    "model.rollout": 2_000,
    "model.pad_to": 1_024,
    "model.flow.pairs": 500,
    "model.levels": 30,
    "lead_min": 10_000,
    "*workers": 512,
    "data.batch_size": 65_536,
    "data.samples_per_epoch": 100_000_000,
    "*crop": 100_000,
    "*crop_tries": 1_000,
    "*timing.targets": 2_000,
    "loss.noise": 256,
    "loss.octaves": 30,
    "*window": 10_000,
    "*windows": 10_000,
    "*pool": 10_000,
    "*segment": 4_096,
    "*bins": 10_000,
    "calibration_cases": 1_000_000,
    "dwd.retries": 20,
    "*max_corners": 1_000_000,
    "model.network.width": 4_096,
    "model.network.channels": 2_048,
    "model.network.links": 100,
    "model.network.depth": 100,
}


def limit_of(key: str) -> int | None:
    """Return the largest value that the setting `key` may have, or None if it is no size."""
    return next((limit for pattern, limit in LIMITS.items() if fnmatchcase(key, pattern)), None)


def past_its_limit(settings: Any, key: str = "") -> str | None:
    """Return a message about the first of the nested `settings` that exceeds its limit, if any."""
    if isinstance(settings, Mapping):
        if not str(settings.get("_target_", "raincast.")).startswith("raincast."):
            return None  # the arguments of a user's own class are its own affair
        found = (past_its_limit(v, f"{key}.{k}".lstrip(".")) for k, v in settings.items())
        return next(filter(None, found), None)
    if isinstance(settings, list | tuple):
        return next(filter(None, (past_its_limit(item, key) for item in settings)), None)
    if isinstance(settings, int | float) and (limit := limit_of(key)) and settings > limit:
        return f"{key}={settings} is past the limit of {limit:,}."
    return None
