"""Load the models of an evaluation, and give each its label."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from raincast.checkpoints.loading import from_config, load, model_config
from raincast.config.building import Spec
from raincast.config.settings import EvaluateSettings
from raincast.evaluation.seeds import labels_for
from raincast.machine.files import CONF, model_names
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable
from raincast.nowcasting.forecaster import give_layers
from raincast.radar.containers import find_files
from raincast.reporting.results import OBSERVED
from raincast.runs.wiring import chosen_model, nowcasting

ModelChoice = str | os.PathLike[str] | Nowcaster


def labelled_models(
    settings: EvaluateSettings,
    first: Nowcaster | None,
    baselines: Sequence[ModelChoice],
    stored_names: Sequence[str],
) -> tuple[dict[str, Nowcaster], dict[str, str], dict[str, Any]]:
    """Load the models, and label them and then the stored forecasts.

    Returns:
        By label: each model, each one's group of seeds, and each model's settings. Those are None
        for an object from Python, of which nobody knows whether it is still the same.
    """
    main = first or settings.checkpoint
    found = _loaded(main, settings) if main else [(chosen_model(settings), settings.model)]
    for choice in baselines:
        found += _loaded(choice, settings)
    models, specs = zip(*found, strict=True)
    give_layers(models, settings.layers)
    names = [settings.name or models[0].label, *(model.label for model in models[1:])]
    if settings.blend.get("path") and names[0] in names[1:]:
        names[0] += " blended"
    runs: list[Spec] = [m.checkpoint_header.run if isinstance(m, Trainable) else {} for m in models]
    runs += [{} for _ in stored_names]
    _, *labels = labels_for([OBSERVED, *names, *stored_names], [{}, *runs])
    by_label = {label.name: model for label, model in zip(labels, models, strict=False)}
    return by_label, dict(labels), dict(zip(by_label, specs, strict=True))


def _loaded(choice: ModelChoice, settings: EvaluateSettings) -> list[tuple[Nowcaster, Any]]:
    if isinstance(choice, Nowcaster):
        return [(choice, None)]
    if choice in model_names() or str(choice).endswith(".yaml"):
        path = CONF / "model" / f"{choice}.yaml" if choice in model_names() else Path(choice)
        spec = model_config(path)
        return [(nowcasting(from_config(spec, path.stem, calibrated=settings.calibrated)), spec)]
    options: Any = {"trust": settings.trust, "calibrated": settings.calibrated, "device": "cpu"}
    models: list[Any] = [nowcasting(load(path, **options)) for path in _expanded(choice)]
    return [(model, model.description()["model"]) for model in models]


def _expanded(choice: str | os.PathLike[str]) -> Sequence[str | os.PathLike[str]]:
    """Expand a glob. A folder that it matches stands for the run, or else for its checkpoints."""
    if not isinstance(choice, str) or "*" not in choice:
        return [choice]
    found = [path for path in find_files(choice) if path.suffix in (".ckpt", ".h5", ".hdf5")]
    runs = [path for path in found if path.name == "best.ckpt"]
    return runs if runs and not choice.endswith(".ckpt") else found or find_files(choice)
