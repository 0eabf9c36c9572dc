"""Keep settings that a model does not use out of its run's record."""

import logging
from typing import Any

from lightning import Callback, Trainer

from raincast.config.composing import composed
from raincast.runs.folder import Run

log = logging.getLogger(__name__)

BLANK: dict[str, Any] = {"optimizer": {}, "scheduler": None, "loss": {}}
REMEDIES = {
    "optimizer": "Build its optimisers with self.new_optimizer(parameters).",
    "loss": "Call self.loss in its objective.",
}


class UnusedSettings(Callback):
    """Blanks the optimiser, scheduler and loss that a model with its own has not used.

    If the user has set one of them, it also warns.

    Args:
        run: The run whose config.yaml is amended.
        record: The settings that go into its checkpoints. They are amended in place.
    """

    def __init__(self, run: Run, record: dict[str, Any]) -> None:
        self.run = run
        self.record = record
        self.given = {key: record[key] for key in BLANK}
        self.used: set[str] = set()
        self.blanked: set[str] = set()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.used |= module.training_setup.built
        loss = module.training_setup.loss
        if loss.thresholds:  # they have shaped the model
            self.used.add("loss")
        self.hook = loss.register_forward_pre_hook(self._note_loss)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:  # type: ignore[override]
        unused = {key for key in BLANK.keys() - self.used if self.given[key]}
        if unused == self.blanked:
            return
        for key in sorted((unused - self.blanked) & REMEDIES.keys()):
            if self.given[key] not in _defaults(key):
                log.warning(
                    "%s does not use the setting `%s`. %s", module.label, key, REMEDIES[key]
                )
        self.blanked = unused
        changes = {key: BLANK[key] if key in unused else self.given[key] for key in BLANK}
        changes["unused"] = sorted(unused)
        self.record |= changes
        self.run.amend(changes)

    def teardown(self, trainer: Trainer, module: Any, stage: str) -> None:
        if hasattr(self, "hook"):
            self.hook.remove()

    def _note_loss(self, *_: Any) -> None:
        self.used.add("loss")


def _defaults(key: str) -> list[Any]:
    """Return the values that `key` has if nobody sets it, with and without the default model."""
    return [composed("train", {"model": model}, [], {})[key] for model in (None, "rainnet")]
