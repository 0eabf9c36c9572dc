"""`raincast train`."""

import logging
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, seed_everything
from lightning.pytorch.loggers import CSVLogger, WandbLogger

from raincast.building import build
from raincast.commands.job import Settings, is_rank_zero
from raincast.commands.run_folder import Run, open_run
from raincast.commands.wiring import make_data, make_trainer
from raincast.data.datamodule import RadarDataModule
from raincast.errors import CheckpointError, ConfigError, require_choice, require_count
from raincast.files import write_atomically
from raincast.models.checkpoints import read_checkpoint, take_weights, write_weights
from raincast.models.loading import checkpoint_path, load, needs_training
from raincast.models.saving import BEST, LAST, Saving
from raincast.models.trainable import CHECKPOINT_KEY, Trainable

log = logging.getLogger(__name__)


class _RunIdentity(Callback):
    """Puts the W&B run's id into checkpoints, so that resuming carries that run on."""

    def __init__(self, wandb_id: str | None) -> None:
        self.wandb_id = wandb_id

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["wandb_id"] = self.wandb_id


def run(settings: Settings) -> float | None:
    """Returns the best monitored score, for Hydra's optimising sweepers."""
    folder = Path(str(settings["run_dir"])).expanduser() / "checkpoints"
    resume = _resume_path(settings["resume"], folder)
    stored = read_checkpoint(resume) if resume else {}
    same_run = resume is not None and resume.parent.resolve() == folder.resolve()
    with open_run(settings, resuming=same_run, wandb_id=stored.get("wandb_id")) as current:
        require_count("seed", settings["seed"], minimum=0)
        seed_everything(settings["seed"], verbose=False)
        model, data = _assemble(settings)
        if resume:
            _require_resumable(stored, model, resume)
            log.info("Resuming at step %d from %s", stored["global_step"], resume)
            if is_rank_zero() and not same_run and (best := resume.with_name(BEST)).exists():
                write_atomically(folder / BEST, best.read_bytes())
        del stored
        current.record_data(data.store)
        return _fit(settings, current, model, data, resume)


def _resume_path(resume: Any, folder: Path) -> Path | None:
    if resume == "auto":
        return folder / LAST if (folder / LAST).exists() else None
    return checkpoint_path(str(resume)) if resume else None


def _require_resumable(stored: dict[str, Any], model: Trainable, path: Path) -> None:
    if "optimizer_states" not in stored:
        raise CheckpointError(f"{path} holds weights alone. Start from it with init_from=.")
    then, now = stored[CHECKPOINT_KEY]["model"], model.description()["model"]
    if changed := [f"{key} was {then.get(key)}" for key in now if then.get(key) != now[key]]:
        raise CheckpointError(
            f"{path} is of another model: {'; '.join(changed)}. Resume with the settings in that "
            "run's config.yaml, or start a new run from it with init_from=."
        )


def _assemble(settings: Settings) -> tuple[Trainable, RadarDataModule]:
    spec = settings["model"]
    if not needs_training(spec):
        raise ConfigError(
            f"model={settings['model_name']} is not trained here; score it with `raincast "
            "evaluate`. To fine-tune the shipped weights, use model=advected init_from=pretrained."
        )
    loss, data = build(settings["loss"]), make_data(settings)
    source = settings["init_from"] and load(str(settings["init_from"]), trust=settings["trust"])
    if isinstance(source, Trainable) and "row0" in source.settings and "row0" in spec:
        spec = {**spec, "row0": source.settings["row0"]}
    facts = {"step_min": data.step_s / 60, "cell_km": data.store.grid.cell_km}
    model = build(spec, thresholds=loss.thresholds, steps=data.steps["test"], **facts)
    model.label = str(settings["name"])
    if source:
        fresh = take_weights(model, source)
        log.info(
            "init_from: %s", f"could not take {', '.join(fresh)}" if fresh else "took every layer"
        )
    if settings["freeze_encoder"]:
        if not source or not hasattr(model.network, "encoder"):
            raise ConfigError("freeze_encoder needs init_from=, and a network with an `encoder`.")
        model.network.encoder.requires_grad_(False)
    if settings["compile"]:
        model.network.compile()  # in place, so that the weights keep their names
    steps = (
        data.steps["validation"]
        if model.gives_rate
        else min(data.steps["validation"], model.train_steps)
    )
    model.prepare(
        loss,
        settings["optimizer"],
        settings["scheduler"],
        validation_steps=steps,
        sources={source.name: source.border for source in data.validated},
    )
    data.fit_to(history=model.history, train_steps=model.train_steps)
    data.setup("fit")
    return model, data


def _fit(
    settings: Settings, current: Run, model: Trainable, data: RadarDataModule, resume: Path | None
) -> float | None:
    monitor, folder = settings["monitor"], current.folder / "checkpoints"
    require_choice("monitor.name", monitor["name"], model.score_names())
    require_choice("monitor.mode", monitor["mode"], ("min", "max"))
    saving = Saving(
        folder, monitor=monitor["name"], mode=monitor["mode"], every_min=settings["save_every_min"]
    )
    callbacks = [saving, _RunIdentity(current.wandb and current.wandb.id)]
    callbacks += [build(spec) for spec in settings["callbacks"].values()]
    loggers: list[Any] = [CSVLogger(current.folder, name="logs", flush_logs_every_n_steps=50)]
    if current.wandb:
        from raincast.reporting import dashboard

        loggers.append(WandbLogger(experiment=current.wandb))
        current.wandb.define_metric("trainer/global_step")
        current.wandb.define_metric("*", step_metric="trainer/global_step")
        if data.validates:
            cases = data.validated[0].sequences("validation")
            case = cases[len(cases) // 2]
            callbacks.append(
                dashboard.NowcastPicture(current.wandb, case, model.validation_steps, data.step_s / 60)
            )
    trainer = make_trainer(settings, current.folder, callbacks=callbacks, logger=loggers)
    if not data.validates:
        trainer.limit_val_batches = 0
    # Ranks start from rank 0's weights, but must not share their dropout.
    torch.manual_seed(settings["seed"] + 1_000_003 * trainer.global_rank)
    # Weights that decay to denormal numbers slow a CPU down many times.
    torch.set_flush_denormal(True)
    trainer.fit(model, datamodule=data, ckpt_path=resume)
    if trainer.is_global_zero and (folder / BEST).exists():
        write_weights(folder / BEST, folder / "weights.ckpt")
        score = "" if saving.best is None else f" with {monitor['name']} {saving.best:.4f}"
        log.info(
            "Trained to step %d. The best model%s is %s", trainer.global_step, score, folder / BEST
        )
        if current.wandb and saving.best is not None:
            current.wandb.summary["best_score"] = saving.best
        if current.wandb and settings["logger"]["log_checkpoints"]:
            dashboard.log_checkpoint(current.wandb, folder / BEST)
    return saving.best
