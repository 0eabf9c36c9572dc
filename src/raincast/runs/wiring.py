"""From settings to the Trainer, the data module and trained models."""

import logging
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint, TQDMProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.profilers import SimpleProfiler
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from raincast.checkpoints.files import SafeCheckpointIO
from raincast.checkpoints.loading import from_config, load
from raincast.config.building import build
from raincast.config.settings import TrainSettings, WithData, WithModel, WithTrainer
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError
from raincast.models.base import Nowcaster
from raincast.models.devices import best_device, gpu_problem
from raincast.models.optimizers import has_bf16
from raincast.runs.launchers import by_srun, by_torchrun

log = logging.getLogger(__name__)

# Lightning's advice on settings that raincast has chosen on purpose.
NEEDLESS_WARNINGS = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    ".*module\\(s\\) in eval mode",
    ".*checkpoint that ended before the epoch ended",
    ".*Please add the following callbacks",
    ".*You requested to overfit",
    ".*Checkpoint directory .* exists and is not empty",
    ".*The `srun` command is available",
)


def make_trainer(
    settings: WithTrainer, folder: Path, *, callbacks: Any = (), logger: Any = False
) -> Trainer:
    """Build the Trainer that the settings describe, with safe checkpoints in `folder`."""
    for message in NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", message)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    options = settings.trainer.plain()
    if options["accelerator"] == "auto":
        # Lightning would also pick Apple's MPS, which lacks the float64 that scores are summed in.
        options["accelerator"] = best_device()
    elif options["accelerator"] in ("cuda", "gpu") and (problem := gpu_problem()):
        raise ConfigError(f"The GPU cannot be used: {problem}")
    trains_on_gpu = isinstance(settings, TrainSettings) and options["accelerator"] in (
        "cuda",
        "gpu",
    )
    if options.get("precision") in (None, "auto"):
        is_mixed = options.get("precision") == "auto" or trains_on_gpu
        options["precision"] = (
            "bf16-mixed" if is_mixed and has_bf16(options["accelerator"]) else "32-true"
        )
    if trains_on_gpu and not options.get("deterministic"):
        options.setdefault("benchmark", True)  # all batches have one of a few sizes
    if options.get("profiler") == "simple":  # whose report would go to a silenced log
        options["profiler"] = SimpleProfiler(folder, "profile")
    plugins: list[Any] = [SafeCheckpointIO(), *_environment()]
    if options["enable_progress_bar"]:
        bar = TQDMProgressBar(refresh_rate=1 if sys.stdout.isatty() else 50)
        callbacks = [*callbacks, bar]
    options.pop("enable_checkpointing", None)
    fixed: dict[str, Any] = {
        # raincast saves its own, so Lightning is to add no ModelCheckpoint of its own accord.
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    try:
        trainer = Trainer(
            **options,
            **fixed,
            default_root_dir=folder,
            callbacks=list(callbacks),
            logger=logger,
            plugins=plugins,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ConfigError(f"The trainer cannot use its settings: {error}") from error
    place = f"{trainer.world_size} x {trainer.strategy.root_device.type}"
    log.info("Running on %s, with precision %s.", place, trainer.precision)
    return trainer


@contextmanager
def left_in_place(models: Iterable[Nowcaster]) -> Iterator[None]:
    """Give `models` their devices back afterwards, since Lightning leaves them on the CPU."""
    devices = {model: model.device for model in models}
    try:
        yield
    finally:
        for model, device in devices.items():
            model.to(device)


def _environment() -> list[Any]:
    """Choose Lightning's cluster environment. It would take any allocation for its own tasks."""
    if by_srun():
        return [SLURMEnvironment(auto_requeue=False)]
    return [LightningEnvironment()] if "SLURM_NTASKS" in os.environ and not by_torchrun() else []


def make_data(settings: WithData, **needs: Any) -> RadarDataModule:
    """Build the data module. The model's `needs` override the config."""
    return build({**settings.data, **needs}, seed=settings.seed)


def chosen_model(settings: WithModel, device: str = "cpu") -> Nowcaster:
    """Load `checkpoint` if the settings name one, and otherwise `model`."""
    choices: dict[str, Any] = {"calibrated": settings.calibrated, "device": device}
    if settings.checkpoint:
        return nowcasting(load(settings.checkpoint, trust=settings.trust, **choices))
    return from_config(settings.model, settings.model_name, **choices)


def nowcasting(model: Any) -> Nowcaster:
    """Return `model` if it makes nowcasts, and refuse a track extrapolator."""
    if not isinstance(model, Nowcaster):
        raise ConfigError(
            f"{model.label} extrapolates tracks, and gives no nowcast. Score it with `raincast "
            "tracks extrapolators.learned.checkpoint=PATH`."
        )
    return model
