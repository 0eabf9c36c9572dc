"""KNMI's own HDF5, for reflectivity and for accumulation."""

import re
from collections.abc import Iterator

import h5py
import numpy as np
from dateutil import parser

from raincast.errors import UnreadableFileError
from raincast.radar.attributes import attributes_of
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid, metric_crs
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.times import seconds, to_utc
from raincast.radar.units import parse_unit

NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is KNMI's HDF5."""
    return blob.hdf5 is not None and "image1/image_data" in blob.hdf5


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    file = blob.hdf5
    assert file is not None
    overview = attributes_of(file, "overview")
    start, end = (_time(overview[f"product_datetime_{edge}"]) for edge in ("start", "end"))
    images = {name: attributes_of(file, name) for name in file if re.fullmatch(r"image\d+", name)}
    valid = {
        name: _time(image["image_datetime_valid"])
        for name, image in images.items()
        if "image_datetime_valid" in image
    }
    if len(set(valid.values())) > 1:
        for name, time in valid.items():
            yield _frame(file, name, time, 300, min(valid.values()), options)
    else:
        yield _frame(file, "image1", end, seconds(end - start), None, options)


def _frame(
    file: h5py.Group,
    name: str,
    time: np.datetime64,
    stated_s: int,
    issued: np.datetime64 | None,
    options: ReadOptions,
) -> Frame:
    grid = _grid(file, *file[name]["image_data"].shape)
    parameter = attributes_of(file, name).get("image_geo_parameter", "")
    unit = parse_unit(options.unit or parameter.partition("[")[2].rstrip("]"))
    if unit is None:
        raise undecided("unit", found=f"it holds {parameter!r}")
    interval_s, usual_s = options.timing(unit, stated_s)
    calibration = attributes_of(file[name], "calibration")
    formula = calibration["calibration_formulas"].replace(" ", "").replace("+-", "-")
    terms = re.fullmatch(rf"GEO=({NUMBER})\*PV({NUMBER})?", formula)
    if terms is None:
        raise UnreadableFileError(f"its calibration {formula!r} is not linear.")
    codes = file[name]["image_data"][()]
    rate = options.to_rate(codes * float(terms[1]) + float(terms[2] or 0), unit, interval_s)
    for key in ("calibration_missing_data", "calibration_out_of_image"):
        rate[codes == calibration.get(key, -1)] = np.nan
    if unit.kind == "dbz":
        rate[codes == 0] = 0  # labelled missing, but it means no echo
    return Frame(time, rate, grid, interval_s, issued, usual_s=usual_s or 300)


def _time(text: str) -> np.datetime64:
    return to_utc(parser.parse(text.replace(";", " ")))


def _grid(file: h5py.Group, rows: int, columns: int) -> Grid:
    geographic = attributes_of(file, "geographic")
    dx, dy = 1000 * geographic["geo_pixel_size_x"], 1000 * geographic["geo_pixel_size_y"]
    west = (geographic["geo_column_offset"] + 0.5) * dx
    north = (geographic["geo_row_offset"] + 0.5) * dy
    projection = attributes_of(file, "geographic/map_projection")["projection_proj4_params"]
    return Grid(rows, columns, dx, -dy, west, north, metric_crs(projection))
