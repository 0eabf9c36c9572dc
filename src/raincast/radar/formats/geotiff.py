"""GeoTIFF, with its unit, scale and time from GDAL's metadata, FMI's, or the settings."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from raincast.errors import ConfigError
from raincast.radar.cf_time import decoded_times
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided
from raincast.radar.packing import is_code
from raincast.radar.periods import given_times, stated_time
from raincast.radar.rasters import north_first, open_raster, raster_grid
from raincast.radar.times import time_in_text, whole_seconds

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
FMI_STEP_S = 300
# OPERA names its bands by ODIM's quantities.
ODIM_UNITS = {"RATE": "mm/h", "ACRR": "mm", "DBZH": "dBZ", "TH": "dBZ"}


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is a TIFF."""
    return blob.head.startswith(MAGIC)


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    with open_raster(blob, "GTiff") as raster:
        bands = {band: _tags(raster, band) for band in raster.indexes}
        try:
            unit = options.unit_of(bands[1].get("unit", ""))
        except ConfigError as error:
            raise PerhapsStrayError(str(error)) from None
        bands = _chosen(bands, raster, options)
        grid = raster_grid(raster, options)
        for band, tags in bands.items():
            stated = _band_time(tags)
            times, stated_s = ([stated[0]], stated[1]) if stated else given_times(1, blob, options)
            interval_s, usual_s = options.timing(unit, stated_s or _accumulated_s(tags))
            codes, scale = raster.read(band), (raster.scales[band - 1], raster.offsets[band - 1])
            if scale == (1, 0):
                scale = (float(tags.get("gain", 1)), float(tags.get("offset", 0)))
            rate = options.decode(codes, unit, interval_s, scale)
            for key, meaning in (("undetect", 0), ("nodata", np.nan)):
                if key in tags:
                    rate[is_code(codes, float(tags[key]))] = meaning
            if not np.isnan(float(tags.get("undetect", 0))) or not np.isnan(raster.nodata or 0):
                rate[raster.read_masks(band) == 0] = np.nan
            usual_s = usual_s or (FMI_STEP_S if "observation time" in tags else None)
            issued = time_in_text(tags.get("forecast_reference_time"))
            issued = issued if issued is not None and issued < times[0] else None
            rate = north_first(rate, raster, options)
            yield Frame(times[0], rate, grid, interval_s, issued, "", usual_s, len(bands))


def _tags(raster: Any, band: int) -> dict[str, str]:
    tags = {key.lower(): text for key, text in (raster.tags() | raster.tags(band)).items()}
    # FMI nests its own list of items inside one of GDAL's.
    items = re.findall(r'<Item name="(.*?)"(.*?)>(.*?)</Item>', tags.pop("gdal_metadata", ""))
    for name, attributes, text in items:
        tags[name.lower()] = text
        if unit := re.search(r'unit="(.*?)"', attributes):
            tags["unit" if name.lower() == "quantity" else f"{name.lower()} unit"] = unit[1]
    reflectivity = "dBZ" if "reflectivity" in tags.get("quantity", "").lower() else ""
    odim = ODIM_UNITS.get(tags.get("quantity") or raster.descriptions[band - 1], reflectivity)
    stated = raster.units[band - 1] or tags.get("units") or tags.get("unit") or odim
    # Heights are in metres too.
    return {**tags, "unit": "" if re.fullmatch("m|met(er|re)s?", stated) else stated}


def _band_time(tags: dict[str, str]) -> tuple[np.datetime64, int | None] | None:
    """Return a band's time and period. From NetCDF, GDAL copies the whole series' attributes."""
    for key, value in tags.items():
        units = tags.get(f"{key.removeprefix('netcdf_dim_')}#units", "")
        if key.startswith("netcdf_dim_") and " since " in units:
            axis = xr.Dataset({"time": ("time", [float(value)], {"units": units})})
            return whole_seconds(decoded_times(axis)["time"].values)[0], None
    return stated_time(tags)


def _accumulated_s(tags: dict[str, str]) -> float | None:
    unit_s = {"h": 3600, "min": 60}.get(tags.get("accumulation time unit", ""))
    return float(tags["accumulation time"]) * unit_s if unit_s else None


def _chosen(
    bands: dict[int, dict[str, str]], raster: Any, options: ReadOptions
) -> dict[int, dict[str, str]]:
    """Choose one band, or several that each have a time of their own."""
    if options.variable:
        names = {band: (str(band), raster.descriptions[band - 1]) for band in bands}
        bands = {band: tags for band, tags in bands.items() if options.variable in names[band]}
    else:
        bands = {band: tags for band, tags in bands.items() if tags["unit"] == bands[1]["unit"]}
    if not bands or len({_band_time(tags) for tags in bands.values()}) < len(bands):
        raise undecided("variable", found=f"it holds the bands 1 to {raster.count}")
    return bands
