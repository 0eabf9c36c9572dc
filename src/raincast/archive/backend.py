"""Lets `xarray.open_dataset` open a frame store, lazily."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from raincast.archive.store import FORMAT_VERSION, FrameStore
from raincast.machine.files import is_store
from raincast.radar.frame import as_field


class _LazyFrames(BackendArray):
    def __init__(self, store: FrameStore) -> None:
        self.store = store
        self.shape = (len(store), *store.grid.shape)
        self.dtype = np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        numbers = np.arange(len(self.store))[key[0]]
        rows, columns = (part if isinstance(part, slice) else slice(None) for part in key[1:])
        frames = self.store.read(np.atleast_1d(numbers), (rows, columns))
        for axis in (2, 1):
            if not isinstance(key[axis], slice):
                frames = frames.take(key[axis], axis=axis)
        return frames if np.ndim(numbers) else frames[0]


def open_store(path: str | Path) -> xr.DataArray:
    """Open a frame store as a lazy DataArray (time, y, x)."""
    store = FrameStore(path)
    frames = indexing.LazilyIndexedArray(_LazyFrames(store))
    return as_field(frames, store.times, store.grid, store.step_s)


class StoreBackend(BackendEntrypoint):
    """The xarray backend for frame stores."""

    description = "Open a raincast frame store"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return is_store(filename_or_obj)

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        dataset = open_store(filename_or_obj).to_dataset()
        dataset.attrs["raincast_store_format"] = FORMAT_VERSION
        return dataset.drop_vars(drop_variables or [], errors="ignore")
