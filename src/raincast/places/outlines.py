"""A user's outlines of areas, from GeoJSON, a GeoPackage or a shapefile in any projection."""

import json
import logging
import unicodedata
import warnings
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from raincast.errors import ConfigError, DataError, require_choice, require_extra
from raincast.places.globe import Outline, on_grid, unwrapped
from raincast.radar.containers import ZIP_MAGIC, Blob, unpack
from raincast.radar.grid import METRES_PER_DEGREE, Grid
from raincast.tables.spreadsheets import decoded

log = logging.getLogger(__name__)

AUTOMATIC, OF_GRID, FEATURE_ID = "auto", "grid", "id"
SHAPEFILE_MAGIC, SQLITE_MAGIC = b"\0\0\x27\x0a", b"SQLite"
# Long edges are cut into pieces, since a straight line bends in another projection.
PIECES = 64


def read_outlines(
    path: str | Path,
    grid: Grid,
    *,
    name: str | None = AUTOMATIC,
    crs: str | None = None,
    layer: str | None = None,
) -> dict[str, Outline]:
    """Read the outlines of areas, by their names, and place them on `grid`.

    Args:
        path: GeoJSON, a GeoPackage or a shapefile.
        grid: The radar's grid.
        name: The field that names the areas. Those that share a name are merged if they touch,
            and else numbered. With None, all are merged. "auto" takes a field called name, or
            the features' ids, or else numbers from 1.
        crs: The projection, if the file lacks it, or "grid" for the grid's own x and y.
        layer: The layer, if the file has several.
    """
    require_extra("Reading areas", "gis", "pyogrio")
    import shapely

    path = Path(path).expanduser()
    stated, shapes, fields = _features(path, layer)
    names = _names(path, fields, name, len(shapes))
    if crs == OF_GRID:
        shapes = _made_valid(path, names, shapes)
    else:
        shapes = _in_degrees(path, names, shapes, crs or stated, grid)
    parts: dict[str, list[Any]] = {}
    for label, shape in zip(names, shapely.make_valid(shapes), strict=True):
        parts.setdefault(label, []).append(shape)
    merged: dict[str, Any] = {}
    reach = grid.dy if crs == OF_GRID else 1000 * grid.cell_km / METRES_PER_DEGREE
    for label, pieces in parts.items():
        labels = (label if n == 1 else f"{label} ({n})" for n in count(1))
        free = (x for x in labels if x == label or x not in parts)
        groups = _touching(pieces, reach if name else np.inf)
        merged.update(zip(free, groups, strict=False))
        if len(groups) > 1:
            log.info(
                "%d areas are called %s and lie apart, so they are numbered.", len(groups), label
            )
    if crs != OF_GRID:
        return on_grid(merged, grid)
    origin, size = np.array([grid.west, grid.north]), np.array([grid.dx, -grid.dy])
    return {
        k: Outline(shapely.transform(v, lambda xy: (xy - origin) / size)) for k, v in merged.items()
    }


def _touching(shapes: list[Any], reach: float) -> list[Any]:
    """Merge the `shapes` that lie within `reach` of each other."""
    import shapely
    from scipy.sparse import coo_array, csgraph

    if len(shapes) == 1 or reach == np.inf:
        return [shapely.union_all(shapes)] if shapes[1:] else shapes
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", reach)
    number, groups = csgraph.connected_components(coo_array((np.ones(pairs.shape[1]), pairs)))
    return [shapely.union_all(np.array(shapes)[groups == group]) for group in range(number)]


def _features(path: Path, layer: str | None) -> tuple[str | None, Any, dict[str, Any]]:
    """Return the file's projection, its shapes and its fields."""
    import pyogrio
    import shapely

    if not path.exists():
        raise ConfigError(f"areas={path} does not exist. Check the path.")
    source = _source(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = {x: n for n, (x, kind) in enumerate(pyogrio.list_layers(source)) if kind}
            if layer is None and len(layers) > 1:
                raise ConfigError(f"{path} has the layers {', '.join(layers)}. Set areas_layer.")
            if layer is not None:
                require_choice("areas_layer", layer, layers)
            number = layers[layer] if layer else next(iter(layers.values()), 0)
            metadata, ids, shapes, values = pyogrio.raw.read(
                source, layer=number, force_2d=True, return_fids=True
            )
            key_column = pyogrio.read_info(source, layer=number)["fid_column"]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
        reason = "" if isinstance(source, bytes) else f" ({str(error).partition(';')[0]})"
        raise DataError(
            f"Cannot read {path} as GeoJSON, a GeoPackage or a shapefile{reason}. Save it again "
            "from a GIS; a shapefile needs its .shx and .dbf beside it."
        ) from error
    if shapes is None or not len(shapes):
        raise DataError(f"{path} holds no outline.")
    fields = dict(zip(map(_text, metadata["fields"]), values, strict=True))
    if key_column:  # a GeoPackage's key
        fields = {key_column: ids, FEATURE_ID: ids, **fields}
    return metadata["crs"], shapely.from_wkb(shapes, on_invalid="fix"), fields


def _source(path: Path) -> str | bytes:
    """Return what GDAL is to open. It takes JSON only as UTF-8, and follows links in other text."""
    if path.is_dir():
        return str(path)
    with path.open("rb") as file:
        if file.read(8).startswith((ZIP_MAGIC, SHAPEFILE_MAGIC, SQLITE_MAGIC)):
            return str(path)
    for blob in unpack(path):
        if not isinstance(blob, Blob):
            raise blob
        if blob.head.startswith(SQLITE_MAGIC):
            return blob.content
        text = decoded(blob.content, path)
        if (text := text.strip("\ufeff\x1a\0 \t\r\n")).startswith("{"):
            return _typed(text).encode()
    raise DataError(
        f"{path} is no GeoJSON, GeoPackage or shapefile. Of a shapefile, name the .shp."
    )


def _typed(text: str) -> str:
    """Spell every feature's type "Feature", and make its id a field.

    GDAL would silently drop a feature with another spelling, and renumber ids that repeat.
    """
    with suppress(ValueError, KeyError, TypeError):
        whole = json.loads(text, strict=False)
        features = [{**feature, "type": "Feature"} for feature in whole["features"]]
        for feature in features:
            if (key := feature.pop("id", None)) is not None:
                feature["properties"] = {FEATURE_ID: str(key), **(feature.get("properties") or {})}
        return json.dumps({**whole, "features": features}, ensure_ascii=False)
    return text


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.15g}"
    text = "" if value is None else str(value)
    with suppress(UnicodeError):  # a shapefile that names no encoding is taken as Latin-1
        text = text.encode("latin-1").decode()
    return unicodedata.normalize("NFC", text).strip()


def _names(path: Path, fields: dict[str, Any], field: str | None, count: int) -> list[str]:
    if field is None:
        return [path.name.partition(".")[0]] * count
    spelt = {key.casefold(): key for key in fields}
    key = field if field in fields else spelt.get(field.casefold())
    if field == AUTOMATIC:
        key = spelt.get("name") or spelt.get(FEATURE_ID)
    if key is None and field != AUTOMATIC:
        raise ConfigError(
            f"{path} has no field {field}. Set area_name to one of: {', '.join(fields)}."
        )
    if key is None:
        return [str(number) for number in range(1, count + 1)]
    return [_text(value) or f"unnamed {n}" for n, value in enumerate(fields[key], start=1)]


def _made_valid(path: Path, names: list[str], shapes: Any) -> Any:
    import shapely

    for number in np.flatnonzero(~shapely.is_valid(shapes) | ~(shapely.area(shapes) > 0)):
        shape, where = shapes[number], f"In {path}, the outline of {names[number]}"
        finite = shape is not None and np.isfinite(shapely.get_coordinates(shape)).all()
        repaired = shapely.make_valid(shape, method="structure") if finite else None
        if repaired is None or not repaired.area > 0:
            found = "missing" if shape is None else f"a {shape.geom_type}"
            raise DataError(f"{where} is {found} and encloses no area. Repair or remove it.")
        reason = shapely.is_valid_reason(shape)
        log.warning("%s is broken (%s). What it encloses is taken.", where, reason)
        shapes[number] = repaired
    return shapes


def _in_degrees(path: Path, names: list[str], shapes: Any, crs: str | None, grid: Grid) -> Any:
    import shapely

    if grid.crs is None:
        raise ConfigError(
            "areas= needs radar files that state their projection; these do not. If the outlines "
            f"are in the grid's own x and y, set areas_crs={OF_GRID}."
        )
    remedy = "Name its projection, as in areas_crs=EPSG:25832."
    if crs is None or "undefined" in crs.lower()[:40]:
        raise ConfigError(f"{path} states no projection. {remedy}")
    try:
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ConfigError(f"The projection of {path}, {crs[:60]}, is not known. {remedy}") from None

    def to_degrees(shapes: Any) -> Any:
        shapes = shapely.transform(shapes, transformer.transform, interleaved=False)
        if not (np.abs(shapely.get_coordinates(shapes)) <= (360, 90)).all():
            raise ConfigError(f"The coordinates in {path} cannot be in {crs[:60]}. {remedy}")
        return np.array([unwrapped(shape) for shape in shapes])

    if pyproj.CRS(crs).is_geographic and np.isfinite(shapely.get_coordinates(shapes)).all():
        return _made_valid(path, names, to_degrees(shapes))
    shapes = _made_valid(path, names, shapes)
    return to_degrees(shapely.segmentize(shapes, shapely.length(shapes) / PIECES))
