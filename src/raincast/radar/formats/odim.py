"""ODIM HDF5 composites. An attribute that a level lacks is inherited from the level above."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import h5py
import numpy as np

from raincast.errors import UnreadableFileError
from raincast.radar.attributes import attributes_of
from raincast.radar.containers import Blob
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid, metric_crs, project
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.packing import is_code
from raincast.radar.times import seconds
from raincast.radar.units import Unit

# In order of preference.
QUANTITIES = {"RATE": Unit("rate"), "ACRR": Unit("depth"), "DBZH": Unit("dbz"), "TH": Unit("dbz")}
QUANTITIES |= {"DBZ": Unit("dbz"), "DBZV": Unit("dbz")}


@dataclass
class Layer:
    """One data array of an ODIM file, with its own and its inherited attributes."""

    values: h5py.Dataset
    attributes: dict[str, Any]

    def time(self, prefix: str = "") -> np.datetime64 | None:
        """Return the nominal time, or with `prefix` the "start" or the "end", or None."""
        date, time = self.attributes.get(f"{prefix}date"), self.attributes.get(f"{prefix}time")
        if not date or not time:
            return None
        return np.datetime64(datetime.strptime(f"{date}{time:0<6}", "%Y%m%d%H%M%S"), "s")


def recognises(blob: Blob) -> bool:
    """Say whether `blob` is ODIM HDF5."""
    return blob.hdf5 is not None and "what" in blob.hdf5 and "dataset1" in blob.hdf5


def frames(blob: Blob, options: ReadOptions) -> Iterator[Frame]:
    """Decode each of the file's frames to mm/h."""
    layers = list(_layers(blob.hdf5, {}))
    polar = attributes_of(blob.hdf5, "what").get("object") in ("PVOL", "SCAN")
    if polar or any("nbins" in x.attributes and "projdef" not in x.attributes for x in layers):
        raise UnreadableFileError("it holds one radar's polar scans; raincast needs composites.")
    for layer in _choose(layers, options):
        yield _frame(layer, options)


def _layers(group: h5py.Group, inherited: dict[str, Any]) -> Iterator[Layer]:
    attributes = dict(inherited)
    for kind in ("how", "where", "what", "."):
        attributes |= attributes_of(group, kind)
    if isinstance(group.get("data"), h5py.Dataset):
        # Denmark names the quantity as the product, or on the group itself.
        yield Layer(group["data"], {"quantity": attributes.get("product"), **attributes})
    for name in group:
        if re.fullmatch(r"data(set)?\d+", name):
            yield from _layers(group[name], attributes)


def _choose(layers: list[Layer], options: ReadOptions) -> list[Layer]:
    found = ", ".join(f"{x.values.parent.name} ({x.attributes['quantity']})" for x in layers)
    if variable := options.variable:
        layers = [
            layer
            for layer in layers
            if variable.strip("/") in (layer.attributes["quantity"], layer.values.parent.name[1:])
        ]
    known = [[x for x in layers if x.attributes["quantity"] == quantity] for quantity in QUANTITIES]
    chosen = next(filter(None, known), layers if options.unit else [])
    if layers and not chosen:
        raise UnreadableFileError(
            f"it holds none of {', '.join(QUANTITIES)}, only {found}. If that is rain, set `unit`."
        )
    if not chosen or len({layer.time("end") for layer in chosen}) < len(chosen):
        raise undecided("variable", found=f"it holds {found}")
    return chosen


def _frame(layer: Layer, options: ReadOptions) -> Frame:
    attributes = layer.attributes
    grid, unit = _grid(layer), QUANTITIES.get(attributes["quantity"]) or options.unit_of("")
    nominal, start, end = layer.time(), layer.time("start"), layer.time("end")
    if nominal is None:
        raise UnreadableFileError("it has no /what/date and /what/time.")
    stated_s = None if start is None or end is None else seconds(end - start)
    interval_s, usual_s = options.timing(unit, stated_s)
    codes = layer.values[()]
    scale = (attributes.get("gain", 1), attributes.get("offset", 0))
    rate = replace(options, scale=None, nodata=None).decode(codes, unit, interval_s, scale)
    for key, meaning in (("undetect", 0), ("nodata", np.nan)):
        if key in attributes:
            rate[is_code(codes, attributes[key])] = meaning
    forecast = (
        str(attributes.get("simulated")).lower() == "true"
        or str(attributes.get("prodname")).startswith("RV")
        or (start is not None and start - nominal >= np.timedelta64(5, "m"))
    )
    time = end if end is not None and (forecast or unit.kind == "depth") else nominal
    return Frame(time, rate, grid, interval_s, nominal if forecast else None, usual_s=usual_s)


def _grid(layer: Layer) -> Grid:
    where = layer.attributes
    named = [c for c in ("UL", "LL", "UR", "LR") if f"{c}_lon" in where]
    if not named or not {"projdef", "xscale", "yscale"} <= where.keys():
        raise UnreadableFileError("its /where lacks projdef, xscale, yscale or a corner.")
    rows, columns = layer.values.shape
    crs = metric_crs(where["projdef"])
    # ODIM's corners are the outer corners of the corner cells.
    corners = {c: project(crs, where[f"{c}_lon"], where[f"{c}_lat"]) for c in named}
    dx = _spacing(float(where["xscale"]), columns, {c[1]: x for c, (x, _) in corners.items()})
    dy = _spacing(float(where["yscale"]), rows, {c[0]: y for c, (_, y) in corners.items()})
    x, y = corners[named[0]]
    west = x + dx / 2 - (columns * dx if named[0][1] == "R" else 0)
    north = y - dy / 2 + (rows * dy if named[0][0] == "L" else 0)
    return Grid(rows, columns, dx, dy, west, north, crs)


def _spacing(scale: float, count: int, edges: dict[str, float]) -> float:
    """Return the stated `scale`, unless the grid's two `edges` contradict it."""
    extent = max(edges.values()) - min(edges.values())
    # Some services round their corners, or give the corner cells' centres.
    is_contradicted = extent > 0 and abs(extent - count * abs(scale)) > 1.5 * abs(scale)
    return extent / count if is_contradicted else abs(scale)
