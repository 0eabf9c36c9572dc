"""A segment is one NetCDF-4 file of a store. It is written once and never changed."""

import io
import uuid
from pathlib import Path

import h5netcdf
import h5py
import hdf5plugin
import numpy as np

from raincast.archive.index import BLOCK_RAIN, CHUNK, Records, block_rain, describe
from raincast.machine.files import write_atomically
from raincast.radar.frame import RATE, RATE_ATTRIBUTES, Frame, grid_coordinates
from raincast.radar.grid import Grid

MAX_FRAMES = 288
MAX_BYTES = 8 << 20


class SegmentWriter:
    """Builds a segment in memory, because HDF5 does not recover from a full disk."""

    def __init__(self, grid: Grid) -> None:
        self.buffer = io.BytesIO()
        self.records: list[Records] = []
        self.blocks: list[np.ndarray] = []
        with h5netcdf.File(self.buffer, "w") as layout:
            layout.dimensions = {"time": None, "y": grid.rows, "x": grid.columns}
            time = layout.create_variable("time", ("time",), "i8", chunks=(MAX_FRAMES,))
            time.attrs["units"] = "seconds since 1970-01-01"
            for name, (axes, values, attributes) in grid_coordinates(grid).items():
                layout.create_variable(name, tuple(axes), data=values).attrs.update(attributes)
            chunks = (1, min(CHUNK, grid.rows), min(CHUNK, grid.columns))
            rate = layout.create_variable(
                RATE, ("time", "y", "x"), "f4", chunks=chunks, **hdf5plugin.Zstd(clevel=3)
            )
            rate.attrs.update(RATE_ATTRIBUTES | ({"grid_mapping": "crs"} if grid.crs else {}))
        self.file = h5py.File(self.buffer, "r+")

    @property
    def full(self) -> bool:
        """Whether the segment has reached its limit of frames or bytes."""
        return len(self.records) >= MAX_FRAMES or self.file.id.get_filesize() >= MAX_BYTES

    def append(self, frame: Frame) -> None:
        """Add a `frame`."""
        position = len(self.records)
        for name, value in (("time", frame.time.astype(np.int64)), (RATE, frame.rate)):
            self.file[name].resize(position + 1, axis=0)
            self.file[name][position] = value
        self.records.append(describe(frame.time, frame.rate, position))
        self.blocks.append(block_rain(frame.rate))

    def save(self, folder: Path) -> tuple[str, Records]:
        """Write the segment into `folder`, and return its name and its frames' records."""
        self.file.close()
        with h5netcdf.File(self.buffer, "a") as file:
            group, name = BLOCK_RAIN.split("/")
            blocks, axes = np.array(self.blocks, np.float32), ("frame", "block_y", "block_x")
            index = file.create_group(group)
            index.dimensions = dict(zip(axes, blocks.shape, strict=True))
            packing = {"chunks": (1, *blocks.shape[1:]), **hdf5plugin.Zstd(clevel=3)}
            index.create_variable(name, axes, data=blocks, **packing)
        records = np.concatenate(self.records)
        name = f"{records['time'][0].item():%Y%m%d%H%M}-{uuid.uuid4().hex[:8]}.nc"
        write_atomically(folder / name, self.buffer.getbuffer())
        return name, records
