"""The part of a trained model that a checkpoint needs besides the weights."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from raincast.config.building import plain_value

FORMAT_VERSION = 5
CHECKPOINT_KEY = "raincast"


@dataclass
class Header:
    """What rebuilds a model, and says where it came from.

    Attributes:
        arguments: The arguments of the model's constructor.
        calibration: What the model has fitted on validation data, as plain values.
        run: The config of the `raincast train` run that made the weights, if one did.
        periods: When and where the weights were trained and validated, as `periods_of` gives it.
    """

    arguments: dict[str, Any]
    calibration: dict[str, Any] = field(default_factory=dict)
    run: dict[str, Any] = field(default_factory=dict)
    periods: list[dict[str, Any]] = field(default_factory=list)

    def stored(self, cls: type, label: str) -> dict[str, Any]:
        """Return the header of a checkpoint, for a model of the class `cls`."""
        arguments = {key: plain_value(key, value) for key, value in self.arguments.items()}
        target = f"{cls.__module__}.{cls.__qualname__}"
        return {
            "format_version": FORMAT_VERSION,
            "label": label,
            "model": {"_target_": target, "_recursive_": False, **arguments},
            "calibration": self.calibration,
            "run": self.run,
            "periods": self.periods,
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take back the calibration, the run and the periods from what `stored` gave."""
        self.calibration = dict(stored["calibration"])
        self.run = dict(stored.get("run", {}))  # a model within another one keeps none
        self.periods = list(stored["periods"])

    def add_periods(self, periods: Iterable[dict[str, Any]]) -> None:
        """Add those of `periods` that are new."""
        self.periods += [period for period in periods if period not in self.periods]

    def digest(self, weights: Mapping[str, Tensor]) -> str:
        """Return the SHA-256 of the calibration and the `weights`."""
        digest = hashlib.sha256(json.dumps(self.calibration, sort_keys=True, default=str).encode())
        for tensor in weights.values():
            digest.update(tensor.cpu().reshape(-1).view(torch.uint8).numpy().data)
        return digest.hexdigest()


def uncompiled(name: str) -> str:
    """Return the `name` of a weight without the prefix that `torch.compile` adds."""
    return name.replace("_orig_mod.", "")
