"""A nowcast as CF NetCDF or GeoTIFF."""

import mmap
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from raincast import __version__
from raincast.errors import ConfigError, RaincastError, require_extra
from raincast.machine.files import atomic_path, write_atomically
from raincast.nowcasting.info import ModelInfo
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.pipeline import Nowcast
from raincast.places.series import PROBABILITY
from raincast.radar.frame import RATE, RATE_ATTRIBUTES, grid_coordinates
from raincast.radar.grid import Grid
from raincast.radar.units import Field

FORMAT_VERSION = 1
FORMAT_KEY = "raincast_nowcast_format"
ACCUMULATION, AMOUNT_TIME = "precipitation_amount", "amount_time"
LITTLE_SPACE_BYTES = 10**8
# pysteps' names, so that it reads them.
MEMBERS, MEMBER_AXIS = "precip_intensity", "ens_number"


def as_dataset(
    forecast: Nowcast, model: ModelInfo, inputs: Inputs, grid: Grid, digest: str | None = None
) -> xr.Dataset:
    """Label a finished nowcast by the CF conventions. Its members are not included.

    Args:
        forecast: What the pipeline gave.
        model: The description of the model that made it.
        inputs: What it was made from, with their times.
        grid: The grid of the frames.
        digest: The SHA-256 of the model's weights, if it has any.
    """
    assert inputs.times is not None
    issued, steps = inputs.times[-1].astype("datetime64[ns]"), len(forecast.rate)
    step_min = inputs.scale.step_min
    valid = issued + np.timedelta64(round(step_min * 60), "s") * np.arange(1, steps + 1)
    coordinates = {
        **grid_coordinates(grid),
        "time": ("time", valid, {"standard_name": "time", "axis": "T"}),
        "forecast_reference_time": ((), issued, {"standard_name": "forecast_reference_time"}),
    }
    mapping = {"grid_mapping": "crs"} if grid.crs else {}
    fields: dict[str, Any] = {"crs": coordinates.pop("crs")} if grid.crs else {}
    if model.gives_rate:
        rate = forecast.rate
        fields[RATE] = (("time", "y", "x"), rate, {**RATE_ATTRIBUTES, **mapping})
        amount = {
            "standard_name": "lwe_thickness_of_precipitation_amount",
            "long_name": f"rain in the {steps * step_min:g} min after the issue time",
            "units": "mm",
            "cell_methods": "time: sum",
        }
        depth = rate.sum(axis=0) * np.float32(step_min / 60)
        fields[ACCUMULATION] = (("y", "x"), depth, {**amount, **mapping})
    if forecast.probability is not None:
        coordinates["threshold"] = (
            "threshold",
            list(model.thresholds),
            {"long_name": "rain rate threshold", "units": "mm h-1"},
        )
        chance = {"long_name": "probability of a rate at or above the threshold", "units": "1"}
        axes = ("time", "threshold", "y", "x")
        fields[PROBABILITY] = (axes, forecast.probability, {**chance, **mapping})
    attributes = {
        "Conventions": "CF-1.8",
        "title": "Radar precipitation nowcast",
        "source": f"raincast {__version__}",
        "history": "made by raincast predict",
        "model": model.label,
        "step_min": step_min,
        FORMAT_KEY: FORMAT_VERSION,
    }
    if digest:
        attributes |= {"weights": model.weights_name or "unsaved", "weights_sha256": digest}
    if handover := inputs.handover:
        blend = handover.blend
        attributes["weather_model_run"] = _stamp(handover.run.issued)
        attributes["blend"] = f"{blend.method}, from {blend.start_min:g} to {blend.end_min:g} min"
    if inputs.warnings:
        attributes["warning"] = " ".join(inputs.warnings)
    return xr.Dataset(fields, coordinates, attributes)


def member_attributes(nowcast: xr.Dataset) -> dict[str, str]:
    """Return the attributes of the variable that holds the ensemble."""
    mapping = {"grid_mapping": "crs"} if "crs" in nowcast else {}
    return {**RATE_ATTRIBUTES, "long_name": "rain rate of each ensemble member", **mapping}


def with_member_axis(nowcast: xr.Dataset, count: int) -> xr.Dataset:
    """Add the axis for `count` members, whose values are written later."""
    numbers = (
        MEMBER_AXIS,
        np.arange(count, dtype=np.int32),
        {"standard_name": "realization", "units": "1"},
    )
    return nowcast.assign_coords({MEMBER_AXIS: numbers})


def is_nowcast(path: Path) -> bool:
    """Say whether raincast has written the NetCDF or GeoTIFF file at `path`."""
    with suppress(OSError, ValueError):
        if h5py.is_hdf5(path):
            with h5py.File(path, locking=False) as file:
                return FORMAT_KEY in file.attrs
        with (
            path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as bytes_,
        ):
            return bytes_.find(FORMAT_KEY.encode()) >= 0
    return False


def with_periods(nowcast: xr.Dataset) -> xr.Dataset:
    """Add the bounds of each lead time, and a time of its own for the total."""
    edges = np.r_[nowcast["forecast_reference_time"].values, nowcast["time"].values]
    periods: dict[str, Any] = {
        "time": nowcast["time"].assign_attrs(bounds="time_bounds").variable,
        "time_bounds": (("time", "bounds"), np.c_[edges[:-1], edges[1:]]),
    }
    if ACCUMULATION in nowcast:
        labels = {"standard_name": "time", "bounds": f"{AMOUNT_TIME}_bounds"}
        periods[AMOUNT_TIME] = ((), edges[-1], labels)
        periods[labels["bounds"]] = ("bounds", edges[[0, -1]])
    nowcast = nowcast.assign_coords(periods).copy()
    for name, field in nowcast.data_vars.items():
        field.encoding["coordinates"] = "forecast_reference_time" if field.ndim else None
        if name == ACCUMULATION:
            field.encoding["coordinates"] += f" {AMOUNT_TIME}"
            field.attrs["cell_methods"] = f"{AMOUNT_TIME}: sum"
    return nowcast


def write_netcdf(nowcast: xr.Dataset, path: Path, members: Iterable[Field] | None = None) -> None:
    """Write a nowcast atomically. `members` yields (members, y, x) for each lead time."""
    issued = np.datetime_as_string(nowcast["forecast_reference_time"].values, "s")
    # pysteps takes the times for leads.
    epoch = "1970-01-01T00:00:00" if members is None else issued
    nowcast = with_periods(nowcast)
    encoding: dict[Any, Any] = {name: {"_FillValue": None} for name in nowcast.coords}
    for name, field in nowcast.variables.items():
        if field.dtype.kind == "M":
            units = f"seconds since {epoch}+00:00"
            encoding[name] = {"_FillValue": None, "units": units, "dtype": "float64"}
        elif field.dims[-2:] == ("y", "x"):
            chunks = (1,) * (field.ndim - 2) + field.shape[-2:]
            encoding[name] = {"zlib": True, "complevel": 1, "shuffle": False, "chunksizes": chunks}
    if PROBABILITY in nowcast:
        encoding[PROBABILITY] |= {
            "dtype": "int16",
            "scale_factor": np.float32(1e-3),
            "_FillValue": -1,
        }
    with atomic_path(path) as partial, _under_ascii_name(partial) as plain:
        try:
            nowcast.to_netcdf(plain, engine="netcdf4", encoding=encoding)
            if members is not None:
                _append_members(plain, member_attributes(nowcast), members)
        except (RuntimeError, OSError) as error:
            if "NetCDF" not in str(error):
                raise
            raise RaincastError(f"Cannot write {path}: {error}. {_remedy(plain)}") from error


@contextmanager
def _under_ascii_name(path: Path) -> Iterator[Path]:
    """Yield a path that becomes `path`. On Windows, netCDF4 cannot open one with other letters."""
    if str(path.absolute()).isascii():
        yield path
        return
    # The temporary folder lies in the user's home, whose name may be the cause.
    places = [tempfile.gettempdir(), os.environ.get("PUBLIC", "")]
    with tempfile.TemporaryDirectory(dir=next(filter(str.isascii, places)) or None) as folder:
        yield Path(folder) / "nowcast.nc"
        shutil.copyfile(Path(folder) / "nowcast.nc", path)


def _remedy(path: Path) -> str:
    """Guess why netCDF4 has failed, which says "HDF error" for any cause."""
    if shutil.disk_usage(path.parent).free < LITTLE_SPACE_BYTES:
        return "The disk is nearly full."
    return "Check your quota. If that is not the cause, upgrade netCDF4 and h5py together."


def _append_members(path: Path, attributes: dict[str, str], leads: Iterable[Field]) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "a") as file:
        chunks = (1, 1, file.dimensions["y"].size, file.dimensions["x"].size)
        packing: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": False}
        axes = (MEMBER_AXIS, "time", "y", "x")
        rate = file.createVariable(
            MEMBERS, "f4", axes, chunksizes=chunks, fill_value=np.nan, **packing
        )
        rate.setncatts(attributes)
        remaining = iter(leads)
        for lead in range(file.dimensions["time"].size):
            fields = next(remaining)
            for member in range(len(fields)):  # netCDF4 copies what it is given
                rate[member, lead] = fields[member]
            del fields  # before the next lead time is drawn


def write_geotiff(nowcast: xr.Dataset, grid: Grid, path: Path) -> None:
    """Write a band for each lead time's rate, and then the bands of the probabilities."""
    require_extra(f"Writing {path}", "gis", "rasterio")
    import rasterio

    if grid.is_rotated:
        raise ConfigError("A GeoTIFF cannot state a rotated pole. Name an output that ends in .nc.")
    bands = [("mm/h", "rain rate", field) for field in nowcast.get(RATE, ())]
    for fields in nowcast.get(PROBABILITY, ()):
        bands += [("1", f"probability of {float(x.threshold):g} mm/h", x) for x in fields]
    corner = (grid.west - grid.dx / 2, grid.north + grid.dy / 2)
    layout = {"height": grid.rows, "width": grid.columns, "count": len(bands), "dtype": "float32"}
    layout |= {
        "crs": grid.crs,
        "transform": rasterio.Affine(grid.dx, 0, corner[0], 0, -grid.dy, corner[1]),
    }
    packing = {
        "compress": "deflate",
        "zlevel": 1,
        "tiled": True,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    # In memory first, since GDAL may close a file on a full disk with no error.
    with rasterio.Env(GDAL_CACHEMAX=64 << 20), rasterio.MemoryFile() as file:
        with file.open(driver="GTiff", nodata=np.nan, **layout, **packing) as raster:
            issued = nowcast["forecast_reference_time"].values
            raster.update_tags(**nowcast.attrs, forecast_reference_time=_stamp(issued))
            for number, (unit, what, field) in enumerate(bands, start=1):
                raster.write(field.values, number)
                raster.set_band_unit(number, unit)
                raster.set_band_description(number, f"{what} at {_stamp(field.time.values)}")
                raster.update_tags(number, valid_time=_stamp(field.time.values))
        write_atomically(path, file.read())


def _stamp(time: Any) -> str:
    return str(np.datetime_as_string(time, "s", "UTC"))
