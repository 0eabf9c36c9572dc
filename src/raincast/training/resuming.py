"""Decide whether a training can go on from a checkpoint, before anything is written."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from raincast.checkpoints.files import read_checkpoint
from raincast.checkpoints.loading import checkpoint_path
from raincast.checkpoints.saving import BEST, LAST
from raincast.config.settings import TrainSettings
from raincast.data.datamodule import RadarDataModule
from raincast.data.periods import frames_digest
from raincast.errors import CheckpointError
from raincast.machine.files import write_atomically
from raincast.models.header import CHECKPOINT_KEY
from raincast.models.trainable import Trainable
from raincast.runs.changes import ADJUSTABLE, IN_THE_STATE, INCIDENTAL, Change, changes, listed
from raincast.runs.folder import recorded_settings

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
        light = (CHECKPOINT_KEY, "global_step", "epoch", "wandb_id", "data_digests")
        stored = {key: stored.get(key) for key in light}
        then = stored[CHECKPOINT_KEY].get("run")
        if not then and path.parent.name == "checkpoints":
            then = recorded_settings(path.parents[1])
        now = settings.plain()
        # Training sets the resolution, and a model object may keep its own loss.
        ignored = ["model.step_min", "model.cell_km", *([] if settings.loss else ["loss"])]
        found = changes(then, now, *ignored) if then else []
        resumption = cls(path, path.parent.resolve() == folder.resolve(), stored, found)
        resumption._require_possible_changes(settings)
        if not then or any(change.key == "optimizer.lr" for change in found):
            resumption._follow_lr(settings, groups, then or {})
        return resumption

    @property
    def header(self) -> dict[str, Any]:
        """The checkpoint's header."""
        return self.stored[CHECKPOINT_KEY]

    def require_same(self, model: Trainable, data: RadarDataModule) -> None:
        """Refuse another model or, in place, other data. Note whether the scores still compare."""
        then, now = (
            {**header["model"], "layers": list(header.get("layers", ()))}
            for header in (self.header, model.description())
        )
        if changed := [Change(k, then[k], x) for k, x in now.items() if then.get(k, x) != x]:
            self._refuse_model(changed)
        digests = self.stored["data_digests"] or {}
        moved = [part for part in digests if frames_digest(data.sources, part) != digests[part]]
        paths = [change for change in self.changes if change.among("data.*path")]
        if moved and paths and self.in_place:
            self._refuse_in_place(paths)
        if moved and not any(change.among("data") for change in self.changes):
            log.warning(
                "The frames of data.split.%s have changed since the run began. Dates, in place of "
                "fractions, keep the splits of a growing archive as they are.",
                " and data.split.".join(moved),
            )
        unscored = (*INCIDENTAL, "data.*path", "data.batch_size")
        rescored = any(x.among(*OF_THE_SCORE) and not x.among(*unscored) for x in self.changes)
        self.keeps_best = "validation" not in moved and not rescored

    def begin(self, folder: Path) -> None:
        """Say what goes on, and bring the best checkpoint so far into a new `folder` of them."""
        log.info("Resuming at step %d from %s", self.stored["global_step"], self.path)
        if shown := [change for change in self.changes if not change.among(*INCIDENTAL)]:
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
        # The defaults have changed since checkpoints that record no periods were written. Their
        # runs are held only to what they cannot go on without.
        is_strict = "periods" in self.header
        free = ["optimizer.lr", *([] if settings.init_from else ["init_from"])]
        if (settings.scheduler or {}).get("_target_") == STRETCHABLE:
            free += ["scheduler.steps", "scheduler.warmup"]
        if not is_strict:
            free.append("model")
        fixed = [x for x in self.changes if x.among(*IN_THE_STATE) and not x.among(*free)]
        if of_model := [change for change in fixed if change.among("model")]:
            self._refuse_model([x._replace(key=x.key.removeprefix("model.")) for x in of_model])
        if fixed:
            self._refuse(f"cannot go on with other settings: {listed(fixed)}")
        others = [change for change in self.changes if not change.among(*ADJUSTABLE, *free)]
        if others and self.in_place and is_strict:
            self._refuse_in_place(others)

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
