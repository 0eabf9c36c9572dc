"""The learned track extrapolator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from raincast.config.building import Spec, build
from raincast.data.batches import Batch
from raincast.data.tracks import TrackDataModule
from raincast.errors import ConfigError
from raincast.models.header import CHECKPOINT_KEY, Header
from raincast.models.tracks import FlowSource, TrackExtrapolator
from raincast.models.training import TrainingSetup
from raincast.models.validation import logged_names
from raincast.motion.corners import Points
from raincast.motion.surroundings import STEPS, Survey

INSIDE = 0.9
SCORES = ("loss", "error", "inside")


class LearnedTrack(TrackExtrapolator):
    """Predicts each feature's position, and a radius that holds 90% of the outcomes.

    Set `cell_km` and `step_min` to those of the data. `days` lists the days that it was trained on.

    Args:
        network: The `_target_` and arguments of a `TrackAttention`.
    """

    history, label = 2, "Learned"
    cell_km, step_min = 1.0, 5.0

    def __init__(self, *, network: Spec) -> None:
        super().__init__()
        self.network = build(network)
        self.days: list[str] = []
        self.source_names = [""]
        self.checkpoint_header = Header({"network": network})
        self.training_setup = TrainingSetup()

    def prepare(self, optimizer: Spec, scheduler: Spec | None = None) -> None:
        """Choose the `optimizer` and the `scheduler`, by their settings."""
        self.training_setup = TrainingSetup(optimizer, scheduler)

    def fit_to(self, data: Any) -> None:
        """Note the days and the sources of the training `data`."""
        if not isinstance(data, TrackDataModule):
            raise ConfigError("A track extrapolator learns from a TrackDataModule.")
        self.days = sorted({*self.days, *data.days()})
        self.source_names = [str(source.name) for source in data.validated or [data.first]]

    def setup(self, stage: str) -> None:
        self.fit_to(getattr(self.trainer, "datamodule", None))
        self.train(stage == "fit")  # a loaded model comes in evaluation mode

    def configure_optimizers(self) -> Any:
        return self.training_setup.configured(self)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        return self.training_setup.logged(self, self.batch_loss(batch))

    def forward(self, past: Points, steps: int, flow_source: FlowSource) -> Points:
        return self.with_radius(past, steps, flow_source)[0]

    def with_radius(self, past: Points, steps: int, flow_source: FlowSource) -> tuple[Points, Any]:
        pairs = min(past.shape[1] - 1, STEPS)
        survey: Any = Survey(pairs=pairs, cell_km=self.cell_km, step_min=self.step_min)
        surroundings: Any = flow_source(survey)
        velocities, descriptors = (
            torch.from_numpy(x).to(self.device) for x in surroundings.of(past)
        )
        lead_min = self.step_min * torch.arange(1.0, steps + 1, device=self.device)
        lead_min = lead_min.expand(len(past), -1)
        with torch.no_grad():
            moved, radius = self.network(velocities, descriptors, lead_min[:, 0], lead_min)
        return past[:, -1:] + moved.cpu().numpy() / np.float32(self.cell_km), radius.cpu().numpy()

    def _sums(self, batch: Batch) -> Tensor:
        """Sum each of `SCORES` over each track's lead times, and count those."""
        lead_min, known = batch["lead_min"], batch["moved"].isfinite().all(dim=-1)
        moved, radius = self.network(batch["velocities"], batch["facts"], lead_min[:, 0], lead_min)
        error = ((moved - batch["moved"].nan_to_num()).square().sum(dim=-1) + 1e-6).sqrt()
        # The quantile's loss, in logs so that a few wild tracks do not set the radius.
        beyond = (error.detach() / radius).log()
        misfit = torch.maximum(INSIDE * beyond, (INSIDE - 1) * beyond)
        # Errors grow with the lead, but few tracks reach the late ones.
        loss = error / (lead_min / 5).sqrt() + misfit
        each = torch.stack([loss, error, beyond <= 0, known], dim=-1)
        return each.where(known[..., None], 0).sum(dim=1)

    def batch_loss(self, batch: Batch) -> Tensor:
        sums = self._sums(batch).sum(dim=0)
        return sums[0] / sums[-1].clamp(min=1)

    def score_names(self) -> list[str]:
        return logged_names(self.source_names, SCORES)

    def on_validation_epoch_start(self) -> None:
        self.sums = torch.zeros(len(self.source_names), 4, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch, index: int) -> None:
        sums = self._sums(batch).double() * batch["counted"][:, None]
        self.sums.index_add_(0, batch["source"], sums)

    def on_validation_epoch_end(self) -> None:
        sums = self.trainer.strategy.reduce(self.sums, reduce_op="sum")
        each = (sums[:, :-1] / sums[:, -1:]).float()
        values = torch.cat([each.mean(dim=0), each.flatten()])
        for name, value in zip(self.score_names(), values, strict=False):
            self.log(name, value, prog_bar=name.count("/") == 1, sync_dist=True)

    def on_validation_end(self) -> None:
        self.training_setup.validated(self.trainer)

    def description(self) -> dict[str, Any]:
        return self.checkpoint_header.stored(type(self), self.label) | {"days": self.days}

    def restore(self, header: Mapping[str, Any]) -> None:
        self.checkpoint_header.restore(header)
        self.label = str(header["label"])
        self.days = list(header["days"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self.description()
