"""The model behind `pretrained`, for any time step and cell size."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from raincast.building import Spec, build
from raincast.errors import ConfigError, DataError, require_count
from raincast.models.base import Forecast, past_of
from raincast.models.field_cutoffs import LEADS_MIN, Samples, best_field_cutoffs, cutoffs_at
from raincast.models.texture_fit import CASES, Case, best_texture
from raincast.models.trainable import Batch, Trainable
from raincast.networks.evolving import (
    GRID_MULTIPLE,
    STANDING_FEATURES,
    EvolvingNet,
    Scene,
    log_odds_of_one,
)
from raincast.networks.members import Distribution, Texture, Waves, members_of
from raincast.networks.one_field import HEAVIEST, KNOTS, one_field, peaks_of
from raincast.networks.warping import constant, enlarge, pad_end
from raincast.nowcasting.inputs import Scale

STEPS_MIN, CELLS_KM = (2.0, 15.0), (0.25, 2.5)
# The network has seen steps from 5 min, and square cells from 1 km.
FINEST_KM, TOLERANCE = 1.0, 1.2
VALIDATED_LEADS = 4


class Evolving(Trainable):
    """Predicts each lead directly, as a distribution of rain rates in every cell.

    The loss scores it at `thresholds`, and users get the probabilities of those `reported`. The
    one field is the highest rate whose probability reaches a cut-off, which calibration fits for
    each intensity and lead; without that, it is the median. Cells under 1 km and oblong ones are
    averaged to squares for the network, and its forecast is interpolated back. Members are
    drawn from the distributions, on the user's own cells.
    """

    network: EvolvingNet
    gives_members, side_channels = True, STANDING_FEATURES
    # A training sequence has at least so many targets; data.augment.timing draws from further ones.
    train_steps = 3
    calibration_min = LEADS_MIN[-1]

    def __init__(
        self,
        *,
        network: Spec,
        thresholds: Sequence[float] = (),
        reported: Sequence[float] = (),
        history: int = 4,
        step_min: None = None,
        cell_km: None = None,
    ) -> None:
        require_count("model.history", history, minimum=2)
        if not thresholds:
            raise ConfigError("This model predicts probabilities, so it needs loss=threshold.")
        levels = {"thresholds": list(thresholds), "reported": list(reported)}
        scale = {"step_min": None, "cell_km": None}
        super().__init__({"network": network, **levels, "history": history, **scale})
        self.thresholds, self.history = tuple(map(float, reported or thresholds)), history
        self.network = build(network, in_channels=history)

    @property
    def scored_thresholds(self) -> tuple[float, ...]:
        return tuple(self.settings["thresholds"])

    def learns_at(self, step_min: float, cell_km: float) -> None:
        """It is told the scale of each sequence, so it is bound to none."""

    def require_fit(self, step_min: float | None, cell_km: float | None) -> None:
        for what, given, (low, high), unit in (
            ("time step", step_min, STEPS_MIN, "min"),
            ("cell size", cell_km, CELLS_KM, "km"),
        ):
            if given and not 0.9 * low <= given <= 1.1 * high:
                raise DataError(
                    f"The model takes a {what} of {low:g} to {high:g} {unit}, but the data has "
                    f"{given:g} {unit}. Thin or coarsen the data, or use a model that needs no "
                    "training, such as dense."
                )

    def _analyse(self, past: Tensor, step_min: Tensor, cell_km: Tensor) -> Scene:
        layers, past = self.apart(past)
        observed = past == past
        rate = pad_end(past.where(observed, 0).clamp(max=HEAVIEST), GRID_MULTIPLE)
        covered = pad_end(observed.to(past.dtype), GRID_MULTIPLE)
        scene = self.network(rate, covered, step_min, cell_km)
        if layers is None:
            return scene
        layers = pad_end(layers, GRID_MULTIPLE, mode="replicate")
        return scene._replace(standing=self.side(scene.standing, layers))

    def forecast(self, past: Tensor, steps: int, probabilities: bool) -> Forecast:
        return self.forecast_at(past, steps, probabilities, Scale())

    def forecast_at(self, past: Tensor, steps: int, probabilities: bool, scale: Scale) -> Forecast:
        squares, cell_km = _on_squares(past, scale)
        each = torch.ones_like(past[:, 0, 0, 0])
        scene = self._analyse(squares, each * scale.step_min, each * cell_km)
        peaks, thresholds = peaks_of(scene), torch.tensor(self.thresholds, device=past.device)

        def on_own_grid(fields: Tensor) -> Tensor:
            fields = fields[..., : squares.shape[2], : squares.shape[3]]
            if squares is past:
                return fields
            return functional.interpolate(fields, past.shape[2:], mode="bilinear")

        rates, chances = [], []
        for step in range(1, steps + 1):
            outlook = self.network.outlook(scene, each * step * scale.step_min)
            cutoffs = cutoffs_at(self.calibration.get("field"), step * scale.step_min)
            with torch.autocast(past.device.type, enabled=False):
                rates.append(on_own_grid(one_field(scene, peaks, outlook, cutoffs.to(past.device))))
            if probabilities:
                odds = log_odds_of_one(scene, outlook) - enlarge(outlook.drops(thresholds), 4)
                chances.append(on_own_grid(odds.sigmoid_()))
        return Forecast(torch.cat(rates, dim=1), torch.stack(chances, dim=1) if chances else None)

    def sample(self, past: Tensor, steps: int, members: int, scale: Scale) -> Iterator[Tensor]:
        texture = Texture.of(self.calibration.get("texture"))
        each = [
            members_of(
                self._distributions(own, steps, scale), Waves(own[-1], scale[1:]), texture, members
            )
            for own in past
        ]
        # Hundredths of a mm/h are finer than any radar, and halve the file.
        for leads in zip(*each, strict=True):
            yield (torch.stack(leads) if leads[1:] else leads[0][None]).round_(decimals=2)

    def _distributions(self, past: Tensor, steps: int, scale: Scale) -> Iterator[Distribution]:
        """Of one sequence (history, y, x)."""
        squares, cell_km = _on_squares(past[None], scale)
        one, size = past.new_ones(1), squares.shape[2:]
        scene = self._analyse(squares, one * scale.step_min, one * cell_km)
        stretch = past.new_tensor([past.shape[2] / size[1], past.shape[1] / size[0]])[:, None, None]
        for lead_min in (step * scale.step_min for step in range(1, steps + 1)):
            outlook = self.network.outlook(scene, one * lead_min)
            coarse = enlarge(torch.cat([outlook.displacement * stretch, outlook.slopes], dim=1), 4)
            parts = torch.cat([coarse, log_odds_of_one(scene, outlook)], dim=1)
            parts = parts[..., : size[0], : size[1]]
            if size != past.shape[1:]:
                parts = functional.interpolate(parts, past.shape[1:], mode="bilinear")
            yield Distribution(lead_min, parts[0, :2], parts[0, 5:], parts[0, 2:5])

    def _log_odds(self, batch: Batch, leads: Tensor, rates: Sequence[float]) -> Iterator[Tensor]:
        """For each of `leads` (batch, leads), in every second cell of every second row."""
        past, levels = past_of(batch), constant(rates, leads)
        scene = self._analyse(past, batch["step_min"], batch["cell_km"].prod(dim=1).sqrt())
        for lead in leads.unbind(dim=1):
            outlook = self.network.outlook(scene, lead)
            odds = log_odds_of_one(scene, outlook, stride=2) - enlarge(outlook.drops(levels), 2)
            yield odds[..., : (past.shape[2] + 1) // 2, : (past.shape[3] + 1) // 2]

    def batch_loss(self, batch: Batch) -> Tensor:
        rate, leads = batch["future"][..., ::2, ::2], batch["lead_min"]
        if not self.training:
            chosen = torch.linspace(0, leads.shape[1] - 1, VALIDATED_LEADS).round().long()
            rate, leads = rate[:, chosen], leads[:, chosen]
        log_odds = torch.stack(list(self._log_odds(batch, leads, self.scored_thresholds)), dim=1)
        return self.loss(log_odds, rate, rate)

    def objective(self, past: Tensor, future: Tensor) -> Tensor:
        """At 5 min and 1 km; `batch_loss` takes any scale."""
        each, steps = torch.ones_like(past[:, 0, :1, 0]), torch.arange(future.shape[1]).to(past) + 1
        scale = {"step_min": 5 * each[:, 0], "lead_min": 5 * each * steps, "cell_km": each}
        return self.batch_loss({"past": past, "future": future, **scale})

    def calibrate(self, sources: Sequence[Iterable[Batch]]) -> dict[str, Any]:
        """The field suits the first source, since radars differ in what a rate means at the ground.

        The members' noise must suit all.
        """
        samples, cases = Samples(), [list[Case]() for _ in sources]
        for own, batches in zip(cases, sources, strict=True):
            for batch in batches:
                past, future, scale = past_of(batch)[0], batch["future"][0], Scale.of(batch)
                distributions = list(self._distributions(past, len(future), scale))
                own.append(Case.of(distributions, past[-1], scale[1:], future))
                if own is cases[0]:
                    self._add_cells(samples, batch)
        texture = best_texture([own[:: -(-len(own) // CASES)] for own in cases])
        return {"field": best_field_cutoffs([samples]), "texture": texture.plain()}

    def _add_cells(self, samples: Samples, batch: Batch) -> None:
        future = torch.cat([batch[key][0] for key in ("future", "later") if key in batch])
        observed = (future + 0 * batch["past"][0, -1])[:, ::2, ::2]
        leads = batch["lead_min"][:, : len(observed)]
        log_odds = self._log_odds(batch, leads, KNOTS)
        for lead, odds, rate in zip(leads[0], log_odds, observed, strict=True):
            samples.add(float(lead), odds[0].cpu(), rate.cpu())


def _on_squares(past: Tensor, scale: Scale) -> tuple[Tensor, float]:
    """The frames on cells that the network knows, and the side of those."""
    side = max(FINEST_KM, scale.height_km, scale.width_km)
    if side < TOLERANCE * min(scale.height_km, scale.width_km):
        return past, math.sqrt(scale.height_km * scale.width_km)
    size = [max(round(n * km / side), 1) for n, km in zip(past.shape[2:], scale[1:], strict=True)]
    observed = past == past
    total, share = (
        functional.interpolate(fields, size, mode="bilinear", antialias=True)
        for fields in (past.where(observed, 0), observed.to(past.dtype))
    )
    return (total / share).where(share > 0.5, torch.nan), side
