"""Made-up rain, and tiny files of it in the real formats."""

import io
import json
import tarfile

import h5py
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

START = pd.Timestamp("2020-06-01 12:00")
STEP = pd.Timedelta(minutes=5)
PROJECTION = "+proj=laea +lat_0=52 +lon_0=10 +ellps=WGS84 +units=m"


def showers(count, shape=(96, 128), velocity=(2, 1), turn=0.0, seed=0):
    """Gaussian cells that move by `velocity` (x, y) and `turn` about the centre in each step."""
    random = np.random.default_rng(seed)
    y, x = np.indices(shape)
    centre = complex(shape[1] / 2, shape[0] / 2)
    width, height = shape[1] + abs(velocity[0]) * count, shape[0] + abs(velocity[1]) * count
    cells = max(int(width * height / 350), 1)
    places = random.uniform(0, width, cells) + 1j * random.uniform(0, height, cells)
    places -= complex(*np.maximum(velocity, 0)) * count
    peaks, sizes = random.uniform(3, 25, cells), random.uniform(2, 3.5, cells)
    frames = np.zeros((count, *shape))
    for step, frame in enumerate(frames):
        now = centre + (places - centre) * np.exp(1j * turn * step) + complex(*velocity) * step
        for place, peak, size in zip(now, peaks, sizes, strict=True):
            frame += peak * np.exp(-((x - place.real) ** 2 + (y - place.imag) ** 2) / (2 * size**2))
    return frames.round(2).astype(np.float32)


def times(count, first=0):
    return pd.date_range(START + first * STEP, periods=count, freq=STEP)


def cf_dataset(rate, when=None, units="mm h-1"):
    when = times(len(rate)) if when is None else when
    return xr.Dataset(
        {"rain": (("time", "y", "x"), rate, {"units": units})},
        {
            "time": when,
            "y": ("y", -1000.0 * np.arange(rate.shape[1]), {"units": "m"}),
            "x": ("x", 1000.0 * np.arange(rate.shape[2]), {"units": "m"}),
        },
        {"projection": PROJECTION},
    )


def write_cf(path, rate, when=None, units="mm h-1"):
    cf_dataset(rate, when, units).to_netcdf(path)
    return path


def box(left, top, right, bottom):
    """In degrees, from the columns and rows of `write_cf`'s grid."""
    place = pyproj.Proj(PROJECTION)
    corners = ((left, top), (right, top), (right, bottom), (left, bottom))
    return shapely.Polygon([place(1e3 * x, -1e3 * y, inverse=True) for x, y in corners])


def write_geojson(path, shapes):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
        for name, shape in shapes.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def radolan(codes, step=0, product="RY", lead_min=None):
    """`codes` are hundredths of a mm with flags, row 0 south, in the corner of a dry grid."""
    grid = np.zeros((900, 900), "u1" if product == "RX" else "<u2")
    grid[: len(codes), : len(codes[0])] = codes
    time = START + step * STEP
    tail = f"VS 3SW   2.13.1PR E{'+00' if product == 'RX' else '-02'}INT   5GP 900x 900"
    tail += ("" if lead_min is None else f"VV {lead_min:03}") + "MS  5<boo>\x03"
    head = f"{product}{time:%d%H%M}10000{time:%m%y}BY"
    return f"{head}{len(head) + 7 + len(tail) + grid.nbytes:7}{tail}".encode() + grid.tobytes()


def write_odim(path, codes, step=0, level="dataset1/data1/what", **what):
    time = START + step * STEP
    with h5py.File(path, "w") as file:
        file["dataset1/data1/data"] = codes
        groups = {
            "what": {"object": "COMP", "date": f"{time:%Y%m%d}", "time": f"{time:%H%M%S}"},
            "where": {
                "projdef": PROJECTION,
                "xscale": 1e3,
                "yscale": 1e3,
                "UL_lon": 10,
                "UL_lat": 52,
            },
            "dataset1/what": {
                "startdate": f"{time - STEP:%Y%m%d}",
                "starttime": f"{time - STEP:%H%M%S}",
                "enddate": f"{time:%Y%m%d}",
                "endtime": f"{time:%H%M%S}",
            },
        }
        groups.setdefault(level, {}).update({"quantity": "RATE", **what})
        for name, attributes in groups.items():
            for key, value in attributes.items():
                file.require_group(name).attrs[key] = (
                    np.bytes_(value) if isinstance(value, str) else value
                )
    return path


def odim_folder(folder, frames, first=0):
    folder.mkdir(exist_ok=True)
    for step, frame in enumerate(frames, start=first):
        write_odim(folder / f"{step:04}.h5", frame, step)
    return folder


def tar(members):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()
