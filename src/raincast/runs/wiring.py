"""From settings to the Trainer, the data module and trained models."""

import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from raincast.building import build
from raincast.checkpoints.files import SafeCheckpointIO
from raincast.checkpoints.loading import from_config, load
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError
from raincast.models.base import Nowcaster
from raincast.models.optimizers import has_bf16
from raincast.runs.settings import Given, WithData, WithModel, WithTrainer

# Lightning's advice on settings that raincast has chosen on purpose.
NEEDLESS_WARNINGS = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    ".*module\\(s\\) in eval mode",
    ".*checkpoint that ended before the epoch ended",
    ".*Please add the following callbacks",
)


def make_trainer(
    settings: Given, folder: Path, *, callbacks: Any = (), logger: Any = False
) -> Trainer:
    for message in NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", message)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    options = WithTrainer.of(settings).trainer.plain()
    if options["accelerator"] == "auto":
        # Lightning would also pick Apple's MPS, which lacks the float64 that scores are summed in.
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if options.get("precision") == "auto":
        options["precision"] = "bf16-mixed" if has_bf16(options["accelerator"]) else "32-true"
    plugins: list[Any] = [SafeCheckpointIO()]
    if SLURMEnvironment.detect():
        # Requeueing is submitit's job; and inside a single Slurm task, Lightning starts the ranks.
        several = SLURMEnvironment(auto_requeue=False)
        plugins.append(several if several.world_size() > 1 else LightningEnvironment())
    if options["enable_progress_bar"]:
        bar = RichProgressBar() if sys.stdout.isatty() else TQDMProgressBar(refresh_rate=50)
        callbacks = [*callbacks, bar]
    fixed: dict[str, Any] = {
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    try:
        return Trainer(
            **options,
            **fixed,
            default_root_dir=folder,
            callbacks=list(callbacks),
            logger=logger,
            plugins=plugins,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ConfigError(f"The trainer cannot use its settings: {error}") from error


def make_data(settings: Given, **needs: Any) -> RadarDataModule:
    """`needs` are the model's, and take the place of the config's."""
    settings = WithData.of(settings)
    return build({**settings.data.plain(), **needs}, seed=settings.seed)


def chosen_model(settings: Given) -> Nowcaster:
    """`checkpoint` if there is one, and otherwise `model`."""
    settings = WithModel.of(settings)
    if settings.checkpoint:
        return load(settings.checkpoint, trust=settings.trust, calibrated=settings.calibrated)
    return from_config(settings.model, settings.model_name, calibrated=settings.calibrated)
