"""Run the Trainer for `raincast train`, and finish its best checkpoint."""

import logging
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EMAWeightAveraging
from lightning.pytorch.loggers import CSVLogger, WandbLogger

from raincast.checkpoints.files import load_checkpoint, write_calibration, write_weights
from raincast.checkpoints.loading import load
from raincast.checkpoints.saving import BEST, Saving
from raincast.data.datamodule import RadarDataModule
from raincast.errors import ConfigError, require_choice
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable
from raincast.runs.callbacks import RunIdentity, SeedEachRank, Vitals
from raincast.runs.folder import Run
from raincast.runs.settings import TrainSettings
from raincast.runs.unused import UnusedSettings
from raincast.runs.wiring import make_trainer
from raincast.settings.building import build
from raincast.settings.redaction import redacted
from raincast.workflows.calibrate import calibrate
from raincast.workflows.fine_tuning import Comparison

log = logging.getLogger(__name__)


def fit(
    settings: TrainSettings,
    run: Run,
    model: Trainable,
    data: RadarDataModule,
    resume: Path | None,
    start: Nowcaster | None,
) -> float | None:
    """Train `model`, and return the best monitored score. `start` is what it fine-tunes."""
    monitor, folder = settings.monitor, run.folder / "checkpoints"
    require_choice("monitor.name", monitor.name, model.score_names())
    every_min = settings.save_every_min
    saving = Saving(folder, monitor=monitor.name, mode=monitor.mode, every_min=every_min)
    trainer, comparison = _trainer(settings, run, model, data, saving), None
    device = trainer.strategy.root_device
    if isinstance(start, Nowcaster) and data.validates and trainer.is_global_zero:
        limit = settings.trainer.plain().get("limit_val_batches")
        cases = min(
            settings.calibration_cases, limit if isinstance(limit, int) and limit else 10**9
        )
        comparison = Comparison(data, model.validation_scores.steps, cases)
        comparison.add(f"{start.label} (the start)", start.to(device))
        start.cpu()
    _run_trainer(trainer, model, data, resume)
    if not trainer.is_global_zero or not (folder / BEST).exists():
        return saving.best

    fits_something = (
        getattr(type(model), "calibrate", Trainable.calibrate) is not Trainable.calibrate
    )
    calibrates = settings.calibrate and fits_something
    if data.validates and (calibrates or comparison):
        best = load_checkpoint(folder / BEST, trust=True).to(device)
        best.auxiliary_predictors = model.auxiliary_predictors  # with their paths
        if calibrates:
            calibrate(best, data, cases=settings.calibration_cases)
            write_calibration(folder / BEST, best.calibration)
        if comparison:
            comparison.add(best.label, best)
            comparison.add("dense", load("dense"))
            comparison.report(run)
    write_weights(folder / BEST, folder / "weights.ckpt")
    score = "" if saving.best is None else f" with {monitor.name} {saving.best:.4f}"
    log.info(
        "Trained to step %d. The best model%s is %s", trainer.global_step, score, folder / BEST
    )
    if run.wandb and saving.best is not None:
        run.wandb.summary["best_score"] = saving.best
    if run.wandb and settings.logger.log_checkpoints:
        from raincast.reporting.dashboard import log_checkpoint

        log_checkpoint(run.wandb, folder / BEST)
    return saving.best


def _trainer(
    settings: TrainSettings, run: Run, model: Trainable, data: RadarDataModule, saving: Saving
) -> Trainer:
    identity = RunIdentity(redacted(settings.plain()), run.wandb and run.wandb.id)
    callbacks = [saving, identity, SeedEachRank(settings.seed), Vitals(data.batch_size)]
    if settings.ema_decay:
        # First, so that the average includes a step by the time that the step is saved.
        callbacks.insert(0, EMAWeightAveraging(decay=settings.ema_decay))
    if isinstance(model, Trainable):
        callbacks.append(UnusedSettings(run, identity.settings))
    callbacks += [build(spec) for spec in settings.callbacks.values()]
    loggers: list[Any] = [CSVLogger(run.folder, name="logs", flush_logs_every_n_steps=50)]
    if settings.logger.tensorboard:
        from raincast.reporting.tensorboard import tensorboard_logger

        loggers.append(tensorboard_logger(run.folder))
    if run.wandb:
        from raincast.reporting.dashboard import NowcastPicture

        loggers.append(WandbLogger(experiment=run.wandb))
        run.wandb.define_metric("trainer/global_step")
        run.wandb.define_metric("*", step_metric="trainer/global_step")
        if data.validates and isinstance(model, Trainable):
            sequences = data.validated[0].sequences("validation")
            case, steps = sequences[len(sequences) // 2], model.validation_scores.steps
            callbacks.append(NowcastPicture(run.wandb, case, steps, data.step_s / 60))
    trainer = make_trainer(settings, run.folder, callbacks=callbacks, logger=loggers)
    if not model.automatic_optimization:  # Lightning leaves clipping to such a model
        trainer.gradient_clip_val = None
    if not data.validates:
        trainer.limit_val_batches = 0
    return trainer


def _run_trainer(
    trainer: Trainer, model: Trainable, data: RadarDataModule, resume: Path | None
) -> None:
    # Weights that decay to denormal numbers slow a CPU down many times.
    torch.set_flush_denormal(True)
    try:
        trainer.fit(model, datamodule=data, ckpt_path=resume)
    except RuntimeError as error:
        if not type(error).__module__.startswith(("torch._dynamo", "torch._inductor")):
            raise
        raise ConfigError(
            f"torch could not compile the network ({str(error).strip().splitlines()[0][:200]}). "
            "compile=true needs a C++ compiler, such as g++. Install one, or set compile=false."
        ) from None
    finally:
        torch.set_flush_denormal(False)
