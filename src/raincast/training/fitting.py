"""Run the Trainer for `raincast train`, and finish its best checkpoint."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EMAWeightAveraging
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from raincast.checkpoints.files import load_checkpoint, write_calibration, write_weights
from raincast.checkpoints.loading import load
from raincast.checkpoints.restoring import Restoring, has_stopped_early
from raincast.checkpoints.saving import BEST, Saving
from raincast.config.about import among
from raincast.config.building import build
from raincast.config.settings import TrainSettings
from raincast.data.datamodule import RadarDataModule
from raincast.data.periods import cases_digest
from raincast.errors import ConfigError, require_choice
from raincast.machine.memory import within_memory
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable
from raincast.runs.folder import Run, record_of
from raincast.runs.wiring import make_trainer
from raincast.training.calibrate import calibrate
from raincast.training.callbacks import (
    FinalValidation,
    RunIdentity,
    SeedEachRank,
    Tf32,
    ValidationCost,
    Vitals,
    is_at_end,
)
from raincast.training.csv_log import CsvLog
from raincast.training.fine_tuning import Comparison
from raincast.training.resuming import Resumption
from raincast.training.unused import UnusedSettings

log = logging.getLogger(__name__)


def fit(
    settings: TrainSettings,
    run: Run,
    model: Trainable,
    data: RadarDataModule,
    start: Nowcaster | None,
    resumption: Resumption | None,
) -> float | None:
    """Train `model`, and return the best monitored score.

    `start` is what it fine-tunes, and `resumption` is the checkpoint from which it goes on.
    """
    monitor, folder = settings.monitor, run.folder / "checkpoints"
    require_choice("monitor.name", monitor.name, model.score_names())
    model.training_setup.monitor = monitor.name
    model.training_setup.mode = monitor.mode
    if model.training_setup.follows_score and not data.validates:
        raise ConfigError("This scheduler follows a validation score. Set data.split.validation.")
    every_min = settings.save_every_min
    saving = Saving(folder, monitor=monitor.name, mode=monitor.mode, every_min=every_min)
    saving.is_outdated = bool(resumption and not resumption.keeps_best)
    identity = RunIdentity(record_of(settings), run.wandb and run.wandb.id)
    trainer = _trainer(settings, run, model, data, saving, identity, resumption)
    device = trainer.strategy.root_device
    if resumption and resumption.keeps_best:
        identity.start_scores |= resumption.stored["start_scores"] or {}
    comparison = None
    is_tuned = isinstance(start, Nowcaster) or identity.start_scores
    if is_tuned and data.validates and trainer.is_global_zero:
        limit = settings.trainer.plain().get("limit_val_batches")
        cases = settings.calibration_cases
        if isinstance(limit, int) and limit:
            cases = min(cases, limit)
        comparison = Comparison(data, model.validation_scores.steps, cases, identity.start_scores)
        if start is not None:
            identity.start_scores |= comparison.add(f"{start.label} (the start)", start.to(device))
            start.cpu()
    _run_trainer(trainer, model, data, resumption.path if resumption else None)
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
    if not calibrates and resumption:  # an earlier end of the run may have left one
        write_calibration(folder / BEST, {})
    write_weights(folder / BEST, folder / "weights.ckpt")
    _announce(settings, run, trainer, saving)
    is_complete = is_at_end(trainer) or has_stopped_early(trainer)
    cases_id = None
    if isinstance(model, Trainable) and data.validates:
        steps = model.validation_scores.steps
        cases_id = cases_digest(replace(x, steps=steps) for x in data.validation_sequences())
    run.finish(saving.best, cut_short=not is_complete, cases=cases_id)
    return saving.best


def _announce(settings: TrainSettings, run: Run, trainer: Trainer, saving: Saving) -> None:
    path, name, step = saving.folder / BEST, settings.monitor.name, trainer.global_step
    if saving.best is not None:
        log.info(
            "Trained to step %d. The best model with %s %.4f is %s", step, name, saving.best, path
        )
        if saving.validated_step not in (-1, step):
            log.warning("The training was stopped before its last weights were validated.")
    elif trainer.enable_validation:
        log.warning(
            "Trained to step %d, but %s was never defined, so no model is best. The validation "
            "period may be dry: widen data.split.validation, or set monitor.name=val/loss. "
            "%s holds the final weights.",
            *(step, name, path),
        )
    else:
        log.info("Trained to step %d with no validation. %s holds the final weights.", step, path)
    if run.wandb and saving.best is not None:
        run.wandb.summary["best_score"] = saving.best
    if run.wandb and settings.logger.log_checkpoints:
        from raincast.reporting.dashboard import log_checkpoint

        log_checkpoint(run.wandb, path)


def _trainer(
    settings: TrainSettings,
    run: Run,
    model: Trainable,
    data: RadarDataModule,
    saving: Saving,
    identity: RunIdentity,
    resumption: Resumption | None,
) -> Trainer:
    own = {name: build(spec) for name, spec in settings.callbacks.items()}
    # Saving is ahead of all that acts on a batch, so that a resumed run repeats none of it.
    callbacks = [saving, identity, SeedEachRank(settings.seed), Vitals(data.batch_size)]
    callbacks.append(Tf32())
    if (
        data.validates
        and isinstance(model, Trainable)
        and settings.trainer.plain().get("limit_val_batches") != 0
    ):
        callbacks.append(ValidationCost())
    if resumption:
        found = resumption.changes
        changed = [own[n] for n in own if any(among(x.key, f"callbacks.{n}") for x in found)]
        callbacks.insert(0, Restoring(resumption.lr_factor, changed))
    if settings.ema_decay:
        callbacks.append(EMAWeightAveraging(decay=settings.ema_decay))
    if isinstance(model, Trainable):
        callbacks.append(UnusedSettings(run, identity.settings))
    callbacks += own.values()
    loggers: list[Any] = [CsvLog(run.folder)]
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
            callbacks.append(
                NowcastPicture(run.wandb, case, steps, data.first.step_s / 60, data.first.unit)
            )
    trainer = make_trainer(settings, run.folder, callbacks=callbacks, logger=loggers)
    trainer.callbacks.append(FinalValidation())  # type: ignore[attr-defined]
    if not model.automatic_optimization:  # Lightning leaves clipping to such a model
        trainer.gradient_clip_val = None
    if not data.validates:
        trainer.limit_val_batches = 0
    for stopper in trainer.early_stopping_callbacks:
        if stopper.monitor.startswith("val/"):
            require_choice("The monitor of EarlyStopping", stopper.monitor, model.score_names())
    return trainer


def _run_trainer(
    trainer: Trainer, model: Trainable, data: RadarDataModule, resume: Path | None
) -> None:
    # Weights that decay to denormal numbers slow a CPU down many times.
    torch.set_flush_denormal(True)
    try:
        with within_memory("Lower data.batch_size or data.augment.crop."):
            trainer.fit(model, datamodule=data, ckpt_path=resume)
    except MisconfigurationException as error:
        raise ConfigError(f"The trainer cannot use its settings: {error}") from error
    except RuntimeError as error:
        if "does not have a deterministic implementation" in str(error):
            raise ConfigError(
                f"On this device, {str(error).partition(',')[0]}. Set trainer.deterministic=warn, "
                "or train on the CPU."
            ) from None
        if not type(error).__module__.startswith(("torch._dynamo", "torch._inductor")):
            raise
        raise ConfigError(
            f"torch could not compile the network ({str(error).strip().splitlines()[0][:200]}). "
            "compile=true needs a C++ compiler, such as g++. Install one, or set compile=false."
        ) from None
    finally:
        torch.set_flush_denormal(False)
