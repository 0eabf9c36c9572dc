"""Notice a loss that is not finite, without making the host wait for the device at each step."""

from typing import Any

import torch
from lightning import Trainer
from torch import Tensor

from raincast.errors import RaincastError

NEVER = 2**62
# fp16's scaler skips a step that overflows. Only so many in a row mean that it cannot recover.
SKIPPED_IN_A_ROW = 20


def steps_done(trainer: Trainer) -> int:
    """Count the finished steps as the logs do: once, where `global_step` counts each optimiser."""
    if trainer.lightning_module.automatic_optimization:
        return trainer.global_step
    batches: Any = trainer.fit_loop.epoch_loop.batch_progress.total
    return batches.processed


def is_logging_step(trainer: Trainer, done: int) -> bool:
    """Say whether Lightning logs after `done` steps, and so waits for the device anyway."""
    return done % (getattr(trainer, "log_every_n_steps", 0) or 50) == 0 or done == trainer.max_steps


class Divergence:
    """Watches the loss. `note` keeps its record on the device, and only `check` fetches it."""

    def __init__(self) -> None:
        self.first: Tensor | None = None
        self.in_a_row: Tensor | int = 0

    def note(self, loss: Tensor, step: int, *, scaled: bool) -> None:
        """Record the `loss` of one `step`; `scaled` says whether fp16's loss scaler is in use."""
        self.in_a_row = (self.in_a_row + 1) * ~loss.detach().isfinite()
        now = torch.where(self.in_a_row >= (SKIPPED_IN_A_ROW if scaled else 1), step, NEVER)
        self.first = now if self.first is None else self.first.minimum(now)

    def check(self, trainer: Trainer) -> None:
        """Stop if the loss was not finite.

        Call it on all ranks, or the others would wait for ever.
        """
        if self.first is None:
            return
        first, self.first = int(trainer.strategy.reduce(self.first, reduce_op="min")), None
        if first < NEVER:
            raise RaincastError(
                f"The loss is not finite at step {first}, so training stopped; the last good "
                "checkpoint is kept. Resume with a lower optimizer.lr, or set "
                "trainer.gradient_clip_val."
            )
