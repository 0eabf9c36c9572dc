"""SEVIR, Shanghai-2020 and HKO-7, on small files in their layouts, against NumPy on the codes."""

import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import raincast
from raincast.metrics import MAE, PSNR, SSIM
from raincast.radar.score_units import UNITS

QUICK = ("model=persistence", "logger=csv", "trainer.enable_progress_bar=false", "run_dir=a")
RANDOM = np.random.default_rng(0)


def scores_of(metric):
    rows = pd.read_csv("a/scores.csv").query(f"metric == '{metric}'")
    return rows["value"].to_numpy().reshape(rows["lead_min"].nunique(), -1).squeeze()


def persistence(windows, history):
    """Split (cases, time, y, x) into the forecast and the observation."""
    return np.broadcast_arrays(windows[:, history - 1 : history], windows[:, history:])


def csi(forecast, observed, thresholds, valid=True):
    pairs = [((forecast >= x) & valid, (observed >= x) & valid) for x in thresholds]
    return np.transpose([(f & o).sum((0, 2, 3)) / (f | o).sum((0, 2, 3)) for f, o in pairs])


def ssim(forecast, observed, span):
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": span}
    return structural_similarity(forecast.astype(float), observed.astype(float), **options)


@given(st.sampled_from(["sevir", "shanghai", "hko7"]), st.integers(0, 255))
def test_every_code_comes_back_from_the_models_unit(name, code):
    value = code / 255 * 90 if name == "shanghai" else code
    rate = UNITS[name].to_rate(value)
    assert 0 <= rate < 2000
    assert UNITS[name].of_rate(rate) == pytest.approx(value, abs=6e-4)


def test_sevir_is_scored_in_its_codes_on_its_test_events(command, tmp_path):
    vil = RANDOM.integers(0, 255, (4, 16, 16, 49), np.uint8)
    (tmp_path / "sevir/data/vil/2019").mkdir(parents=True)
    with h5py.File("sevir/data/vil/2019/a.h5", "w") as file:
        file["vil"], file["id"] = vil, [b"S0", b"S1", b"S2", b"S3"]
    days = ["2019-07-01", "2018-12-31", "2019-05-31", "2019-08-01"]
    catalog = {"id": list("abcd"), "img_type": "vil", "file_name": "vil/2019/a.h5"}
    catalog |= {"file_index": range(4), "time_utc": days, "pct_missing": [0, 0, 0, 0.1]}
    rows = pd.DataFrame(catalog)
    twice = rows.iloc[[1, 1]].assign(id="e", time_utc="2019-07-05")  # which the authors leave out
    pd.concat([rows, twice]).to_csv("sevir/CATALOG.csv")
    command("evaluate", "data=sevir", "data.path=sevir", *QUICK)
    event = vil[0].transpose(2, 0, 1).astype(int)
    forecast, observed = persistence(np.stack([event[n : n + 25] for n in (0, 12, 24)]), 13)
    np.testing.assert_allclose(
        scores_of("csi"), csi(forecast, observed, [16, 74, 133, 160, 181, 219])
    )
    np.testing.assert_allclose(scores_of("mae"), np.abs(forecast - observed).mean((0, 2, 3)))
    expected = np.mean(
        [ssim(f, o, 255) for f, o in zip(forecast[:, 0], observed[:, 0], strict=True)]
    )
    assert scores_of("ssim")[0] == pytest.approx(expected)
    page = (tmp_path / "a/report.html").read_text()
    assert "mm/h" not in page
    assert "VIL codes" in page
    training = ("model=convlstm_small", "trainer.max_steps=1", "calibrate=false", "run_dir=b")
    command("train", "data=sevir", "data.path=sevir", *QUICK[1:-1], *training)
    assert (raincast.load("b").history, raincast.load("b").leads) == (13, 12)


def test_shanghai_is_shrunk_and_scored_in_dbz(command):
    codes = RANDOM.integers(0, 256, (3, 25, 128, 128), np.uint8)
    with h5py.File("shanghai.h5", "w") as file:
        for name, event in zip(("train/0", "test/0", "test/1"), codes, strict=True):
            file[name] = event.repeat(2, axis=1).repeat(2, axis=2)
        file["train/all_len"], file["test/all_len"] = 1, 2
    command("evaluate", "data=shanghai", "data.path=shanghai.h5", *QUICK, "report=false")
    forecast, observed = persistence(codes[1:] / 255 * 90, 5)
    np.testing.assert_allclose(scores_of("csi"), csi(forecast, observed, [20, 30, 35, 40]))
    errors = np.abs(forecast - observed).mean((0, 2, 3))
    np.testing.assert_allclose(scores_of("mae"), errors, rtol=1e-5)


def test_hko7_is_scored_inside_its_masks_on_its_listed_days(command, tmp_path):
    codes = RANDOM.integers(0, 256, (36, 16, 16), np.uint8)
    masks = (codes == 0) | (codes > 70)
    masks[20:22] = False  # two frames are lost
    for number, time in enumerate(pd.date_range("2015-05-01 23:30", periods=36, freq="6min")):
        image, valid = codes[number], masks[number]
        if not valid.any():
            continue
        folders = [tmp_path / f"hko/radarPNG{x}/{time:%Y/%m/%d}" for x in ("", "_mask")]
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folders[0] / f"RAD{time:%y%m%d%H%M}00.png")
        (folders[1] / f"RAD{time:%y%m%d%H%M}00.mask").write_bytes(zlib.compress(valid.tobytes()))
    (tmp_path / "hko/hko7_rainy_test_days.txt").write_text("20150502,12.5\n")
    command("evaluate", "data=hko7", "data.path=hko", *QUICK, "report=false")
    forecast, observed = persistence(np.stack([codes[5:30], codes[10:35]]) / 255, 5)
    valid = np.stack([masks[10:30], masks[15:35]])
    levels = (10 * np.log10(58.53 * np.array([0.5, 2, 5, 10, 30]) ** 1.56) + 10) / 70
    np.testing.assert_allclose(scores_of("csi"), csi(forecast, observed, levels, valid))
    weights = np.array([1, 1, 2, 5, 10, 30])[np.digitize(observed, levels)] * valid
    for name, power in (("b_mae", 1), ("b_mse", 2)):
        expected = (weights * np.abs(forecast - observed) ** power).sum((2, 3)).sum(0)
        expected /= valid.any((2, 3)).sum(0)
        np.testing.assert_allclose(scores_of(name), expected, rtol=1e-5)


def test_the_order_of_an_arrays_axes_is_a_setting_and_a_likely_slip_is_named(tmp_path, caplog):
    rain = RANDOM.random((2, 3, 8, 8), np.float32)
    np.save(tmp_path / "a.npy", rain.transpose(0, 2, 3, 1))
    bare = {"unit": "mm/h", "step_min": 5, "cell_km": 1, "row0": "north", "separate_events": True}
    read = raincast.read(tmp_path / "a.npy", axes=["event", "y", "x", "time"], **bare)
    np.testing.assert_array_equal(read, rain.reshape(6, 8, 8))
    assert not caplog.text
    raincast.read(tmp_path / "a.npy", **bare)
    assert "set read.axes" in caplog.text


@given(st.integers(0, 99), st.integers(11, 30))
def test_ssim_and_psnr_equal_scikit_images(seed, side):
    forecast, observed = np.random.default_rng(seed).gamma(1, 20, (2, side, 24))
    expected = (
        ssim(forecast, observed, 99),
        peak_signal_noise_ratio(observed, forecast, data_range=99),
    )
    for kind, value in zip((SSIM, PSNR), expected, strict=True):
        metric = kind(steps=1, data_range=99)
        metric.update(forecast[None, None], observed[None, None])
        assert metric.compute().item() == pytest.approx(value, abs=1e-7)


def test_an_error_in_dbz_follows_the_relation_and_takes_dry_as_0_dbz():
    metric = MAE(steps=1, unit="dBZ", zr=[100, 2])
    metric.update(torch.tensor([[[[10.0, 0]]]]), torch.tensor([[[[1.0, 1]]]]))
    assert (metric.name, metric.compute().item()) == ("mae_dbz", 20)
