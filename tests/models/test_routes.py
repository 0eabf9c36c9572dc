"""Every way from frames to a forecast gives the same answer."""

import lightning
import numpy as np
import pytest
import torch
import xarray as xr

import raincast
from raincast.archive.ingest import ingest
from raincast.checkpoints.loading import WEIGHTS
from raincast.data import RadarDataModule
from raincast.machine.files import model_names
from raincast.metrics import MAE
from raincast.models import Trainable
from tests import made_up
from tests.configs import needing_training

QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
UNTRAINED = needing_training()
# LINDA takes minutes. It shares all of its route with STEPS.
SHIPPED = sorted(set(model_names()) - UNTRAINED - {"linda"})
ONLY_5_MIN_1_KM = {"rainnet_pretrained", "trajgru_pretrained"}
STEPS, CASE_LENGTH = 2, 7
NEWEST = CASE_LENGTH - STEPS - 1


def with_outage(kind):
    rain = made_up.showers(CASE_LENGTH, (64, 96), (2, 0))
    if kind == "older frame half zeroed":
        rain[NEWEST - 1, :, :48] = 0
    elif kind == "older frame missing":
        rain[NEWEST - 1] = np.nan
    elif kind == "newest frame repeated":
        rain[NEWEST] = rain[NEWEST - 1]
    elif kind == "newest frame zeroed":
        rain[NEWEST] = 0
    return rain


OUTAGES = [
    "none",
    "older frame half zeroed",
    "older frame missing",
    "newest frame repeated",
    "newest frame zeroed",
]


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """By (step_min, cell_km): a store with a case for each of OUTAGES, and its forecast times."""
    made = {}
    for step_min, cell_km in ((5, 1), (10, 2)):
        folder, step = tmp_path_factory.mktemp("routes"), np.timedelta64(step_min, "m")
        issued = np.datetime64("2020-06-01T06:00") + np.timedelta64(3, "h") * np.arange(5)
        times = (issued[:, None] + step * (np.arange(CASE_LENGTH) - NEWEST)).ravel()
        rain = made_up.cf_dataset(np.concatenate(list(map(with_outage, OUTAGES))), times)
        for axis in "yx":
            rain[axis] = (axis, rain[axis].values * cell_km, {"units": "m"})
        rain.to_netcdf(folder / "rain.nc")
        ingest(folder / "rain.nc", folder / "store")
        made[step_min, cell_km] = folder / "store", issued
    return made


class Recorder(MAE):
    """Keeps the forecasts that an evaluation scores, in the order of cases and then models."""

    forecasts = []  # noqa: RUF012

    def score(self, case):
        self.forecasts.append(case.forecast[0].numpy().copy())
        super().score(case)


def evaluated(model, others, store, folder):
    settings = ["data.split.test=all", "data.selection.every_min=180", f"data.steps={STEPS}"]
    settings += [f"metrics.mae._target_={__name__}.Recorder", "report=false", "logger=csv"]
    Recorder.forecasts.clear()
    raincast.evaluate(
        model, baselines=others, data=store, metrics="benchmark", run_dir=folder,
        overrides=[*settings, "trainer.enable_progress_bar=false"],
    )  # fmt: skip
    return Recorder.forecasts[:: 1 + len(others)]


def validated(model, store):
    split, cases = {"validation": "all"}, {"every_min": 180}
    data = RadarDataModule(store, steps=STEPS, split=split, selection=cases)
    model.validation_metrics = {"recorded": {"_target_": f"{__name__}.Recorder"}}
    data.fit_to = lambda **_: None  # the cases are shorter than some models' training sequences
    model.batch_loss = lambda batch: torch.zeros(())  # which may need more lead times
    Recorder.forecasts.clear()
    lightning.Trainer(accelerator="cpu", **QUIET).validate(model, datamodule=data, verbose=False)
    served = [int(batch["time"]) for batch in data.val_dataloader()]  # not in the order of time
    return [Recorder.forecasts[index] for index in np.argsort(served)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "resolution"),
    [(name, (5, 1)) for name in SHIPPED]
    + [(name, (10, 2)) for name in SHIPPED if name not in ONLY_5_MIN_1_KM],
    ids=str,
)
def test_every_route_gives_the_same_forecast(name, resolution, stores, tmp_path):
    (store, issued), model = stores[resolution], raincast.load(name)
    if name == "steps":
        model.members = 2
    frames = raincast.read(store)
    expected = [model.nowcast(frames.sel(time=slice(None, t)), STEPS) for t in issued]
    assert ["warning" in field.attrs for field in expected[::3]] == [False, True]

    data = RadarDataModule(store, steps=STEPS, split={"test": "all"}, selection={"every_min": 180})
    trainer = lightning.Trainer(accelerator="cpu", **QUIET)
    routes = {
        "predict": [
            raincast.predict(store, model, time=t, steps=STEPS)["precipitation_rate"]
            for t in issued
        ],
        "evaluate alone": evaluated(model, [], store, tmp_path / "alone"),
        "evaluate beside others": evaluated(model, ["sparse"], store, tmp_path / "beside"),
        "predict_step": [forecast.rate[0] for forecast in trainer.predict(model, datamodule=data)],
    }
    if isinstance(model, Trainable):
        trainer.save_checkpoint(tmp_path / "saved.ckpt")
        saved = raincast.load(tmp_path / "saved.ckpt")
        routes["validation"] = validated(model, store)
        routes["saved"] = [saved.nowcast(frames.sel(time=slice(None, t)), STEPS) for t in issued]
    else:  # by its name, a baseline is run without torch
        overrides = ["model.members=2"] * (name == "steps")
        routes["predict by name"] = [
            raincast.predict(store, name, time=t, steps=STEPS, overrides=overrides)[
                "precipitation_rate"
            ]
            for t in issued
        ]
    for route, forecasts in routes.items():
        for outage, forecast, field in zip(OUTAGES, forecasts, expected, strict=True):
            np.testing.assert_array_equal(forecast, field, err_msg=f"{route}, {outage}")


def growing_showers(shape=(96, 768)):
    """Showers at the western end that grow fivefold in each step.

    They drive `pretrained` into the growth bound.
    """
    frames = np.zeros((4, *shape), np.float32)
    growth = np.float32(5) ** np.arange(-3, 1, dtype=np.float32)[:, None, None]
    frames[..., :96] = made_up.showers(4, (shape[0], 96), (1, 0)) * growth / 8
    frames[frames < 0.1] = 0
    # Rain on an edge would count as inflow, which the bound allows for.
    frames[:, [0, -1]] = frames[..., [0, -1]] = 0
    return frames


def test_the_growth_bound_belongs_to_the_weights_and_not_to_their_name(command, small_data):
    frames, by_name = growing_showers((96, 96)), raincast.load("pretrained")
    forecast = by_name.nowcast(frames, 6)
    assert forecast.sum(axis=(1, 2)).max() == pytest.approx(2 * frames[-1].sum(), rel=1e-3)
    by_path = raincast.load(WEIGHTS / f"{by_name.info.weights_name}.ckpt")
    np.testing.assert_array_equal(by_path.nowcast(frames, 6), forecast)
    brief = ("trainer.max_steps=1", "data.augment.crop=32", "calibrate=false", "run_dir=a")
    command("train", *small_data, "init_from=pretrained", *brief)
    assert raincast.load("a/checkpoints/best.ckpt").max_growth == 2


def test_a_storm_500_km_away_does_not_lift_the_growth_bound():
    frames, model = growing_showers(), raincast.load("pretrained")
    stormy = frames.copy()
    stormy[..., -128:] = 4 * made_up.showers(4, velocity=(-3, 2), seed=1)
    alone, beside = (model.nowcast(x, 12)[..., :256].sum(axis=(1, 2)) for x in (frames, stormy))
    assert alone.max() == pytest.approx(2 * frames[-1].sum(), rel=0.01)
    np.testing.assert_allclose(beside, alone, rtol=1e-3)


def test_validation_leaves_a_models_resolution_alone(stores, caplog):
    model = raincast.load("rainnet_pretrained")
    data = RadarDataModule(stores[10, 2][0], steps=1, split={"validation": "all"})
    model.train_steps = model.rollout = 1
    lightning.Trainer(limit_val_batches=1, **QUIET).validate(model, datamodule=data, verbose=False)
    assert (model.step_min, model.cell_km) == (5, 1)
    assert "trained with a time step of 5 min, but the data has 10 min" in caplog.text


def test_a_wrapper_keeps_the_resolution_and_the_checks_of_its_model(small_store):
    from raincast.models.extrapolation import Neighbourhood

    frames, inner = raincast.read(small_store)[::3], raincast.load("pretrained")
    wrapped = Neighbourhood(model=inner, thresholds=[1])
    np.testing.assert_array_equal(wrapped.nowcast(frames, 2), inner.nowcast(frames, 2))
    with pytest.raises(raincast.RaincastError, match="time step of 5 min"):
        Neighbourhood(model=raincast.load("rainnet_pretrained"), thresholds=[1]).nowcast(frames)


def test_fine_tuning_in_a_plain_trainer_drops_the_old_calibration(small_store, tmp_path):
    model = raincast.load("rainnet_pretrained")
    assert model.calibration
    data = RadarDataModule(small_store, steps=1, augment={"crop": 16}, split={"validation": None})
    trainer = lightning.Trainer(max_steps=1, **QUIET)
    trainer.fit(model, datamodule=data)
    trainer.save_checkpoint(tmp_path / "tuned.ckpt")
    assert model.calibration == raincast.load(tmp_path / "tuned.ckpt").calibration == {}


def test_steps_runs_once_and_its_deterministic_forecast_is_the_mean_of_the_written_members(
    command, small_store, monkeypatch
):
    from pysteps.nowcasts import steps

    calls, forecast = [], steps.forecast
    monkeypatch.setattr(steps, "forecast", lambda *a, **k: calls.append(1) or forecast(*a, **k))
    command("predict", f"source={small_store}", "model=steps", "members=3", "steps=2", "seed=4")
    written = xr.load_dataset("nowcast.nc")
    assert len(calls) == 1
    assert written["precip_intensity"].std("ens_number").max() > 0.1
    mean = written["precip_intensity"].mean("ens_number")
    np.testing.assert_allclose(written["precipitation_rate"], mean, atol=1e-4)


def test_a_refused_nowcast_leaves_a_training_model_training():
    model = raincast.create(loss="threshold", overrides=["data.steps=2"]).train()
    with pytest.raises(raincast.RaincastError):
        model.nowcast(made_up.showers(4, (32, 32)), 3)
    assert all(module.training for module in model.modules())


def test_a_checkpoint_loads_if_its_network_was_compiled(small_store, tmp_path):
    model, frames = raincast.create(overrides=["model.network.width=2"]), made_up.showers(4)
    expected = model.nowcast(frames, 1)
    model.network = torch.compile(model.network, backend="eager")
    trainer = lightning.Trainer(**QUIET)
    trainer.strategy.connect(model)
    trainer.save_checkpoint(tmp_path / "compiled.ckpt")
    loaded = raincast.load(tmp_path / "compiled.ckpt")
    np.testing.assert_array_equal(loaded.nowcast(frames, 1), expected)
    model.load_state_dict(loaded.state_dict())


def test_a_nowcast_names_its_release_and_its_weights(small_store):
    def attributes(model):
        return raincast.predict(small_store, model, steps=1).attrs

    second, first = attributes("pretrained"), attributes("rainnet_pretrained")
    assert (second["source"], second["weights"]) == (
        f"raincast {raincast.__version__}",
        "pretrained_4",
    )
    assert second["weights_sha256"] != first["weights_sha256"]
    by_path = attributes(WEIGHTS / "rainnet_pretrained.ckpt")
    assert (by_path["weights"], by_path["weights_sha256"]) == (
        "rainnet_pretrained",
        first["weights_sha256"],
    )
    assert "weights" not in attributes("dense")
