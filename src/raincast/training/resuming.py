"""Decide whether a training can go on from a checkpoint, before anything is written."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from raincast.checkpoints.files import read_checkpoint
from raincast.checkpoints.loading import checkpoint_path
from raincast.checkpoints.saving import BEST, LAST
from raincast.config.about import Role, among
from raincast.config.settings import TrainSettings
from raincast.data.datamodule import RadarDataModule
from raincast.data.periods import frames_digest
from raincast.errors import CheckpointError
from raincast.machine.files import write_atomically
from raincast.models.header import CHECKPOINT_KEY
from raincast.models.trainable import Trainable
from raincast.runs.key import Change, changes, listed

log = logging.getLogger(__name__)

# Scores from before and after a change of one of these cannot be compared.
OF_THE_SCORE = ("monitor", "loss", "data", "validation_*", "trainer.limit_val_batches")
# This schedule keeps no length in its state, so it can follow a longer run.
STRETCHABLE = "raincast.models.schedules.warmup_cosine"


@dataclass
class Resumption:
    """A checkpoint from which a training goes on.

    Attributes:
        path: The checkpoint.
        in_place: Whether the training goes on in the checkpoint's own run folder.
        stored: What the checkpoint holds besides its tensors.
        changes: The settings that differ from those of its run.
        lr_factor: The factor by which the learning rate has been changed.
        keeps_best: Whether the best score so far can be compared with the coming ones.
    """

    path: Path
    in_place: bool
    stored: dict[str, Any]
    changes: list[Change]
    lr_factor: float = 1
    keeps_best: bool = True

    @classmethod
    def of(cls, settings: TrainSettings) -> "Resumption | None":
        """Find the checkpoint that the settings ask for, and refuse changes that it cannot take."""
        folder = Path(settings.run_dir).expanduser() / "checkpoints"
        path = _resume_path(settings, folder)
        if path is None:
            return None
        stored = read_checkpoint(path)
        if "optimizer_states" not in stored:
            raise CheckpointError(f"{path} holds weights alone. Start from it with init_from=.")
        groups = [group for state in stored["optimizer_states"] for group in state["param_groups"]]
        light = (CHECKPOINT_KEY, "global_step", "epoch", "wandb_id", "data_digests", "start_scores")
        stored = {key: stored.get(key) for key in light}
        then = stored[CHECKPOINT_KEY]["run"]
        found = changes(then, settings.plain()) if then else []
        if not settings.loss:  # a model object keeps its own
            found = [change for change in found if not among(change.key, "loss")]
        resumption = cls(path, path.parent.resolve() == folder.resolve(), stored, found)
        resumption._require_possible_changes(settings)
        if not then or any(change.key == "optimizer.lr" for change in found):
            resumption._follow_lr(settings, groups, then)
        return resumption

    @property
    def header(self) -> dict[str, Any]:
        """The checkpoint's header."""
        return self.stored[CHECKPOINT_KEY]

    def require_same(self, model: Trainable, data: RadarDataModule) -> None:
        """Refuse other predictors or, in place, other data. Note whether scores still compare."""
        then, now = (list(x.get("layers", ())) for x in (self.header, model.description()))
        if then != now:
            self._refuse_model([Change("layers", then, now)])
        digests = self.stored["data_digests"] or {}
        moved = [part for part in digests if frames_digest(data.sources, part) != digests[part]]
        paths = [change for change in self.changes if among(change.key, "data.*path")]
        if moved and paths and self.in_place:
            self._refuse_in_place(paths)
        if moved and not any(among(change.key, "data") for change in self.changes):
            log.warning(
                "The frames of data.split.%s have changed since the run began. Dates, in place of "
                "fractions, keep the splits of a growing archive as they are.",
                " and data.split.".join(moved),
            )
        keys = [change.key for change in self.changes if change.role > Role.HARDWARE]
        unscored = ("data.*path", "data.batch_size")
        rescored = any(among(key, *OF_THE_SCORE) and not among(key, *unscored) for key in keys)
        is_thinned = any(
            len(x.sequences("validation")) > data.validation_cases for x in data.validated
        )
        rescored |= is_thinned and any(x.key == "data.validation_cases" for x in self.changes)
        self.keeps_best = "validation" not in moved and not rescored

    def begin(self, folder: Path) -> None:
        """Say what goes on, and bring the best checkpoint so far into a new `folder` of them."""
        log.info("Resuming at step %d from %s", self.stored["global_step"], self.path)
        if shown := [change for change in self.changes if change.role > Role.HARDWARE]:
            log.warning("From here on: %s.", listed(shown))
        if not self.keeps_best:
            log.warning("Earlier scores do not compare with these, so the best is chosen anew.")
        best = self.path.with_name(BEST)
        if self.in_place or not self.keeps_best or not best.exists():
            return
        if read_checkpoint(best).get("global_step", 0) <= self.stored["global_step"]:
            write_atomically(folder / BEST, best.read_bytes())

    def _require_possible_changes(self, settings: TrainSettings) -> None:
        trainer = settings.trainer
        for key, limit, done in (
            ("max_steps", trainer.max_steps, self.stored["global_step"]),
            ("max_epochs", trainer.max_epochs, self.stored["epoch"]),
        ):
            is_changed = any(change.key == f"trainer.{key}" for change in self.changes)
            if is_changed and limit is not None and 0 <= limit < done:
                raise CheckpointError(
                    f"trainer.{key}={limit} is less than the {done} of {self.path}. Raise it, or "
                    "train anew in another run_dir."
                )
        self._require_same_model(settings)
        is_stretchable = (settings.scheduler or {}).get("_target_") == STRETCHABLE
        free = ["scheduler.steps", "scheduler.warmup"] if is_stretchable else []
        free += [] if settings.init_from else ["init_from"]
        found = [change for change in self.changes if not among(change.key, *free)]
        if fixed := [x for x in found if x.role == Role.SAVED or among(x.key, "scheduler")]:
            self._refuse(f"cannot go on with other settings: {listed(fixed)}")
        if self.in_place and (others := [x for x in found if x.role > Role.ADJUSTABLE]):
            self._refuse_in_place(others)

    def _require_same_model(self, settings: TrainSettings) -> None:
        """Compare with the model's own arguments too, since a checkpoint may record no run."""
        found = [x for x in self.changes if among(x.key, "model") and x.role == Role.SAVED]
        if not found:
            found = changes({"model": self.header["model"]}, {"model": settings.model})
            # Building the model resolves null and "auto", and the starting weights decide `row0`.
            found = [x for x in found if x.then is not None and x.now not in (None, "auto")]
            found = [change for change in found if change.key != "model.row0"]
        if found:
            self._refuse_model([x._replace(key=x.key.removeprefix("model.")) for x in found])

    def _follow_lr(
        self, settings: TrainSettings, groups: list[dict[str, Any]], then: dict[str, Any]
    ) -> None:
        new = settings.optimizer.get("lr")
        # Only a schedule's saved state is sure to show the rate from which it began.
        old = groups[0].get("initial_lr", then.get("optimizer", groups[0]).get("lr"))
        if len(groups) > 1:
            old = then.get("optimizer", {}).get("lr", new)
        if old == new:
            return
        if not old or new is None or "max_lr" in groups[0]:
            self._refuse(f"cannot go on with other settings: {Change('optimizer.lr', old, new)}")
        self.lr_factor = new / old

    def _refuse_model(self, found: list[Change]) -> None:
        self._refuse(f"is of another model: {listed(found)}")

    def _refuse(self, reason: str) -> None:
        raise CheckpointError(
            f"{self.path} {reason}. Resume with the settings in that run's config.yaml, or start "
            "a new run from it with init_from=."
        )

    def _refuse_in_place(self, found: list[Change]) -> None:
        raise CheckpointError(
            f"{self.path.parents[1]} holds a run with other settings: {listed(found)}. Repeat "
            f"those of its config.yaml, or go on in a new run_dir with resume={self.path}."
        )


def _resume_path(settings: TrainSettings, folder: Path) -> Path | None:
    """Find the checkpoint. Jobs of a sweep and requeued jobs go on without being asked to."""
    is_requeued = int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
    is_automatic = settings.resume == "auto" or settings.sweep or is_requeued
    if is_automatic and (folder / LAST).exists():
        return folder / LAST
    return None if settings.resume in (None, "auto") else checkpoint_path(settings.resume, LAST)
