"""HDF5 attributes as plain values, whichever way the writer boxed them."""

from typing import Any

import h5py
import numpy as np


def attributes_of(parent: h5py.Group, name: str) -> dict[str, Any]:
    """Return the attributes of `parent[name]`, or none if it does not exist."""
    if name not in parent:
        return {}
    return {key: _plain(value) for key, value in parent[name].attrs.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode("latin-1").strip("\0 ") if isinstance(value, bytes) else value
