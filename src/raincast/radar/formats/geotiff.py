"""GeoTIFF, with its unit, scale and time from GDAL's metadata, FMI's, or the settings."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from raincast.errors import ConfigError
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.options import PerhapsStrayError, ReadOptions, undecided
from raincast.radar.periods import given_times, stated_time
from raincast.radar.rasters import north_first, open_raster, raster_grid
from raincast.radar.times import time_in_text

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
FMI_STEP_S = 300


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
            stated = stated_time(tags)
            times, stated_s = ([stated[0]], stated[1]) if stated else given_times(1, blob, options)
            interval_s, usual_s = options.timing(unit, stated_s or _accumulated_s(tags))
            codes, scale = raster.read(band), (raster.scales[band - 1], raster.offsets[band - 1])
            if scale == (1, 0):
                scale = (float(tags.get("gain", 1)), float(tags.get("offset", 0)))
            rate = options.decode(codes, unit, interval_s, scale)
            for key, meaning in (("undetect", 0), ("nodata", np.nan)):
                if key in tags:
                    rate[codes == float(tags[key])] = meaning
            rate[raster.read_masks(band) == 0] = np.nan
            usual_s = usual_s or (FMI_STEP_S if "observation time" in tags else None)
            issued = time_in_text(tags.get("forecast_reference_time"))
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
    stated = raster.units[band - 1] or tags.get("units") or tags.get("unit") or reflectivity
    # Heights are in metres too.
    return {**tags, "unit": "" if re.fullmatch("m|met(er|re)s?", stated) else stated}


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
    if not bands or len({stated_time(tags) for tags in bands.values()}) < len(bands):
        raise undecided("variable", found=f"it holds the bands 1 to {raster.count}")
    return bands
