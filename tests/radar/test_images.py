"""GeoTIFF, GRIB2, PGM, GIF and PNG, as tiny files."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from PIL import Image

import raincast
from raincast import errors
from raincast.archive.ingest import ingest
from tests import made_up

CODES = np.uint8([[0, 110], [255, 110]])
RATES = [[0, 0.9985], [np.nan, 0.9985]]  # 110 is 23 dBZ
NOON = np.datetime64("2020-06-01T12:00")


def write_tiff(path, values, tags=(), south_first=False, **profile):
    cells = rasterio.Affine(0.01, 0, 10, 0, *((0.01, 51.98) if south_first else (-0.01, 52)))
    layout = {"height": 2, "width": 2, "count": 1, "dtype": values.dtype, "crs": "EPSG:4326"}
    with rasterio.open(path, "w", "GTiff", transform=cells, **layout, **profile) as raster:
        raster.write(values[::-1] if south_first else values, 1)
        raster.update_tags(**dict(tags))
    return path


@pytest.mark.parametrize("south_first", [False, True])
def test_geotiff_follows_its_metadata(tmp_path, south_first):
    tags = {
        "Gain": 0.5,
        "Offset": -32,
        "Undetect": 0,
        "units": "dBZ",
        "valid_time": "2020-06-01 12:00",
    }
    field = raincast.read(write_tiff(tmp_path / "a", CODES, tags, south_first, nodata=255))
    np.testing.assert_allclose(field[0], RATES, rtol=1e-4)
    np.testing.assert_allclose([field.x[0], field.y[0]], [10.005, 51.995])
    assert field.time[0] == NOON


def test_a_bare_geotiff_is_a_stray_until_its_unit_is_set(tmp_path, monkeypatch):
    (folder := tmp_path / "files").mkdir()
    write_tiff(folder / "202006011200.tif", CODES)
    with pytest.raises(raincast.RaincastError, match="Set `unit`"):
        ingest(folder, tmp_path / "store")
    field = raincast.read(folder, unit="dBZ", scale=[0.5, -32], nodata=255)
    np.testing.assert_allclose(field[0], RATES, atol=1e-3)
    with monkeypatch.context() as patch:
        patch.setattr(errors, "find_spec", lambda name: None)
        with pytest.raises(raincast.RaincastError, match="`gis` extra"):
            raincast.read(folder)
    made_up.write_odim(folder / "radar.h5", CODES)
    assert raincast.read(folder)[0, 0, 1] == 110


def test_grib2_gives_its_rate_and_time_and_is_not_read_when_cut(tmp_path):
    source = write_tiff(tmp_path / "source", np.float32([[-3, 2.5], [0, 148]]))
    mrms = {"DISCIPLINE": 209, "PDS_PDTN": 0, "DATA_ENCODING": "IEEE_FLOATING_POINT"}
    mrms["IDS"] = (
        "CENTER=161 SUBCENTER=0 MASTER_TABLE=255 LOCAL_TABLE=1 REF_TIME=2020-06-01T12:00:00Z"
    )
    mrms["PDS_TEMPLATE_ASSEMBLED_VALUES"] = "6 1 8 0 97 0 0 0 0 102 0 0 255 1 0"
    rasterio.shutil.copy(source, path := tmp_path / "a", driver="GRIB", **mrms)
    field = raincast.read(path)
    np.testing.assert_array_equal(field[0], [[np.nan, 2.5], [0, 148]])
    assert (field.time[0], field.step_min) == (NOON, 2)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(raincast.RaincastError, match="truncated"):
        raincast.read(path)


def test_fmi_pgm(tmp_path):
    header = (
        "obstime 202006011200|metersperpixel_x 1000|metersperpixel_y 1000|type stereographic|"
        "centrallongitude 25|centrallatitude 90|truelatitude 60|bottomleft 18.6 57.93"
    )
    lines = ["P5", *(f"# {line}" for line in header.split("|")), "2 2", "255", ""]
    (tmp_path / "a").write_bytes("\n".join(lines).encode() + CODES.tobytes())
    field = raincast.read(tmp_path / "a")
    np.testing.assert_allclose(field[0], RATES, rtol=1e-4)
    np.testing.assert_allclose([field.x[0], field.y[-1]], [500, 500], atol=1)


def test_meteoswiss_gif_means_what_it_does_to_pysteps(tmp_path):
    from pysteps.io import import_mch_gif

    picture = Image.fromarray(np.resize(np.arange(256, dtype=np.uint8), (640, 710)))
    picture.putpalette([value for code in range(256) for value in (255, code, code)])
    picture.save(path := tmp_path / "a.gif", comment="PRDT=AQC201531200 ACCUm=000005")
    expected = 12 * import_mch_gif(str(path), "AQC", "mm", 5)[0]
    expected[expected > 2000] = np.nan
    field = raincast.read(path)
    np.testing.assert_allclose(field[0], expected, rtol=1e-5, atol=1e-6)
    assert field.time[0] == NOON
    picture.save(path, comment="PRDT=RZC201531200")
    with pytest.raises(raincast.RaincastError, match="RZC"):
        raincast.read(path)


@pytest.mark.parametrize("mode", ["L", "RGB", "P", "I;16"])
def test_a_folder_of_grey_pngs_follows_the_stated_scale(tmp_path, mode):
    for minute in (0, 6):
        picture = Image.fromarray(CODES.astype("u2" if mode == "I;16" else "u1"))
        picture.convert(mode).save(tmp_path / f"RAD20060112{minute:02}00.png")
    with pytest.raises(raincast.RaincastError, match="Set `scale`"):
        raincast.read(tmp_path)
    field = raincast.read(tmp_path, scale=[0.5, -32], unit="dBZ", cell_km=1, nodata=255)
    np.testing.assert_allclose(field[1], RATES, atol=1e-3)
    assert (field.time[0], field.step_min) == (NOON, 6)
