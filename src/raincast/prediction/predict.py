"""Nowcast from the newest frames of a source, once or whenever a frame arrives."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from raincast.archive.dwd import DwdFeed
from raincast.archive.recent import Feed, FieldFeed, FileFeed, StoreFeed
from raincast.archive.sample import sample_store
from raincast.archive.sources import SAMPLE
from raincast.config.building import build, call
from raincast.config.composing import composed, model_choice
from raincast.config.settings import PredictSettings
from raincast.errors import ConfigError
from raincast.external.forecast_fields import close_files
from raincast.machine.files import is_store, protecting
from raincast.nowcasting import methods
from raincast.nowcasting.forecaster import Forecaster, give_layers
from raincast.prediction.hindcast import hindcast
from raincast.prediction.issuing import Issuer
from raincast.prediction.watch import Watch
from raincast.prediction.watch_files import only_watch
from raincast.radar.containers import Source
from raincast.radar.options import ReadOptions
from raincast.radar.times import parse_time
from raincast.runs.inputs import named_files

BASELINES = "raincast.models.extrapolation."


def predict(
    source: Source | xr.DataArray,
    model: str | os.PathLike[str] | Forecaster | None = None,
    *,
    steps: int | None = None,
    time: object = None,
    probabilities: bool | None = None,
    thresholds: Sequence[float] | None = None,
    members: int | None = None,
    device: str | None = None,
    blend: str | os.PathLike[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
) -> xr.Dataset:
    """Nowcast from the latest frames of a source, as `raincast predict` does.

    Args:
        source: Radar files, a store, a URL, "dwd", or a DataArray that `raincast.read` gave.
        model: A name, a checkpoint or a model object; by default "pretrained".
        steps: Number of lead times; by default 12.
        time: An earlier issue time than that of the latest frame. With [first, last], the
            nowcast of each frame in that period is written, and the last one is returned.
        probabilities: Also give exceedance probabilities.
        thresholds: Also give the exceedance probabilities of just these rain rates in mm/h.
        members: Also draw so many ensemble members.
        device: Where a network runs; by default a GPU if there is one.
        blend: The runs of a weather model to blend with, as the setting blend.path.
        output: A NetCDF or GeoTIFF file to write. By default nothing is written.
        overrides: Further settings as on the command line, such as "bridge=true".

    Returns:
        The nowcast, with the variables of a nowcast file.

    Raises:
        RaincastError: The source or a setting cannot be used.
    """
    groups, values = model_choice(model)
    values |= {
        "steps": steps,
        "probabilities": probabilities,
        "thresholds": None if thresholds is None else np.atleast_1d(thresholds).tolist(),
        "members": members,
        "device": device,
        "blend.path": blend,
        "output": output,
    }
    if isinstance(source, xr.DataArray):
        values["source"] = "the given frames"
    else:
        values["source"] = source if isinstance(source, str | os.PathLike) else list(source)
    if time is not None:
        values["time"] = list(map(str, time)) if isinstance(time, list | tuple) else str(time)
    settings = PredictSettings.of(composed("predict", groups, ["output=null", *overrides], values))
    feed = FieldFeed(source) if isinstance(source, xr.DataArray) else None
    model_object = model if isinstance(model, Forecaster) else None
    return run_prediction(settings, model_object, feed, keeps_members=True)


def run_prediction(
    settings: PredictSettings,
    model: Forecaster | None = None,
    feed: Feed | None = None,
    keeps_members: bool = False,
) -> xr.Dataset:
    """Run `raincast predict`. A `model` or a `feed` replaces the one that the settings name."""
    with protecting(named_files(settings)):
        model = _model(settings) if model is None else model
        try:
            return _predict(settings, model, feed or _feed(settings), keeps_members)
        finally:
            close_files()


def _predict(
    settings: PredictSettings, model: Forecaster, feed: Feed, keeps_members: bool
) -> xr.Dataset:
    give_layers([model], settings.layers)
    issuer = Issuer(settings, model, keeps_members)
    if settings.watch and settings.time:
        raise ConfigError("watch=true follows the newest frame, so it cannot take time=.")
    if settings.watch:
        with only_watch(settings):
            return Watch(issuer, feed).run()
    if isinstance(settings.time, list):
        return hindcast(issuer, feed, *(parse_time(time, "time") for time in settings.time))
    return issuer.issue_at(feed, parse_time(settings.time, "time") if settings.time else None)


def _model(settings: PredictSettings) -> Forecaster:
    """Load the model.

    A baseline comes without its LightningModule, so that torch is not imported.
    """
    name = str(settings.model.get("_target_")).removeprefix(BASELINES) + "Method"
    if settings.checkpoint or not hasattr(methods, name):
        from raincast.runs.wiring import chosen_model

        return chosen_model(settings, settings.device)
    model = build({**settings.model, "_target_": f"{methods.__name__}.{name}"})
    model.label = settings.model_name
    return model


def _feed(settings: PredictSettings) -> Feed:
    source = settings.source
    if settings.read.get("benchmark") in ("sevir", "shanghai"):
        raise ConfigError("This benchmark holds no rain rates to nowcast. Use `raincast evaluate`.")
    if settings.read.get("separate_events"):
        raise ConfigError(
            "Separate events have no latest frame. Predict from one, with read.start."
        )
    if source == "dwd":
        return call("dwd", DwdFeed, settings.dwd)
    if source == SAMPLE:
        return StoreFeed(sample_store())
    if isinstance(source, str) and is_store(source):
        return StoreFeed(Path(source))
    return FileFeed(source, call("read", ReadOptions, settings.read))
