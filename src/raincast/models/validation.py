"""The part of a model that validates it, by the same route as every other forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from raincast.config.building import build
from raincast.data.batches import Batch, inputs_of
from raincast.errors import TooManyLeadsError
from raincast.metrics.base import THRESHOLDS, Case
from raincast.metrics.validation import SourceScores
from raincast.models.base import Nowcaster
from raincast.nowcasting.pipeline import gather, prepare, run


def forecast_case(
    model: Nowcaster,
    batch: Batch,
    steps: int,
    *,
    probabilities: bool = False,
    members: int = 0,
    seed: int = 0,
) -> Case:
    """Forecast a `batch` as `evaluate` would, but at any resolution."""
    sequences = []
    for given in inputs_of(batch):
        inputs = prepare(given, model.info, warn=False, any_resolution=True)
        nowcast = run(model, inputs, steps, probabilities=probabilities, members=members, seed=seed)
        drawn = gather(nowcast.members, steps) if members else None
        sequences.append((nowcast.rate, inputs.frames[-1], nowcast.probability, drawn))
    observed = batch["future"][:, :steps]
    fields: list[Any] = [
        None if each[0] is None else torch.from_numpy(np.stack(each)).to(observed.device)
        for each in zip(*sequences, strict=True)
    ]
    rate, latest, probability, ensemble = fields
    return Case(rate, observed, latest, probability, tuple(model.thresholds), ensemble)


class Validation(nn.Module):
    """The scores of each data source, which a model logs after each epoch.

    Attributes:
        sources: The `SourceScores`, in the order of a batch's "source".
        source_names: The name of each.
        steps: Number of lead times.
        follows_data: Whether the data module decides the lead times and the borders.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sources: Any = nn.ModuleList()
        self.source_names: list[str] = []
        self.steps = 1
        self.follows_data = True

    def configure(self, model: Any, steps: int, borders: Mapping[str, int]) -> None:
        """Score `steps` lead times of `model`, with a border of so many cells for each source."""
        levels = THRESHOLDS if model.gives_rate else model.thresholds
        context = {"steps": steps, "step_min": model.step_min or 5, "cell_km": model.cell_km or 1}
        self.sources = nn.ModuleList()
        self.source_names = list(borders)
        self.steps = steps
        for cells in borders.values():
            further = {k: build(spec, **context) for k, spec in model.validation_metrics.items()}
            scores = SourceScores(levels, steps, cells, of_rate=model.gives_rate, further=further)
            self.sources.append(scores)

    def names(self) -> list[str]:
        """Return the names under which the scores are logged."""
        return logged_names(self.source_names, self.sources[0].names())

    def update(self, model: Any, batch: Batch, seed: int) -> None:
        """Score the `model` on one `batch`."""
        scores = self.sources[int(batch["source"][0]) if "source" in batch else 0]
        further = bool(scores.further)
        members = model.validation_members if further and model.gives_members else 0
        try:
            case = forecast_case(
                model, batch, self.steps, probabilities=further, members=members, seed=seed
            )
        except TooManyLeadsError as error:
            self.steps = model.max_steps = error.available
            return self.update(model, batch, seed)
        try:
            loss = model.batch_loss(batch)
        except NotImplementedError:  # the model has a training_step of its own
            loss = case.forecast.new_tensor(torch.nan)
        # With no observation among its targets, a loss is 0 and says nothing.
        targets = batch["future"][:, : getattr(model, "train_steps", None)]
        scores.update(loss, case, targets.isfinite().any())

    def values(self, strategy: Any) -> Tensor:
        """Return the scores of all ranks, in the order of `names`."""
        by_source = torch.stack(
            [x.values(strategy.reduce(x.loss_sums, reduce_op="sum")) for x in self.sources]
        )
        return torch.cat([by_source.nanmean(dim=0), by_source.flatten()])


def logged_names(sources: list[str], scores: Any) -> list[str]:
    """Name the `scores` of the mean over the `sources`, and then of each if there are several."""
    groups = ["val", *(f"val/{source}" for source in sources)] if len(sources) > 1 else ["val"]
    return [f"{group}/{name}" for group in groups for name in scores]
