"""The locally probability-matched mean of an ensemble, which `pretrained_sharp` is."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from torch import Tensor
from torch.nn import functional

from raincast.errors import ConfigError, require_count
from raincast.models.base import Forecast, Nowcaster
from raincast.models.calling import call_method
from raincast.models.wrapper import Wrapper
from raincast.networks.cpu_inference import large_empty
from raincast.networks.masks import has_data
from raincast.networks.warping import enlarge
from raincast.nowcasting.info import RESOLUTION_TOLERANCE, ModelInfo, Range, Resolution
from raincast.postprocessing.local_matching import locally_matched

FEATHER_CELLS = 48  # over about so many, the extra forecast hands over to a member


class MatchedMean(Wrapper):
    """Turns an ensemble model into its locally probability-matched mean (Clark, 2017).

    An ensemble mean places rain well, but is too smooth. This keeps the mean's order of cells, and
    takes the rain rates from all members in the patch around each cell. The members always have
    the same seed. The inner model's probabilities and members are passed on unchanged.

    Args:
        model: Any model that gives members.
        members: Number of members to draw.
        patch_km: The side of a patch.
        order: The order of the mean that ranks the cells. 2, the root mean square, gives more
            weight to a chance of heavy rain.
        extra: A deterministic model whose forecast joins the members, or None. Where that
            forecast has no data, the first member stands in for it.
        extra_weight: The fraction of the ensemble that `extra` counts as.
        least_wet: A cell stays dry if less than this fraction of the ensemble has rain in it.
            Matching would otherwise turn a small chance of rain into speckle.

    Raises:
        ConfigError: `model` gives no members, or a number is out of range.

    Examples:
        >>> import numpy as np, raincast
        >>> sharp = MatchedMean(model=raincast.load("pretrained"), members=8)
        >>> sharp.nowcast(np.ones((4, 50, 60)), steps=2).shape
        (2, 50, 60)
    """

    def __init__(
        self,
        *,
        model: Nowcaster,
        members: int = 12,
        patch_km: float = 20,
        order: float = 1,
        extra: Nowcaster | None = None,
        extra_weight: float = 0.33,
        least_wet: float = 0,
    ) -> None:
        super().__init__(model)
        require_count("model.members", members)
        if not model.gives_members:
            raise ConfigError(f"A matched mean needs members, and {model.label} gives none.")
        if extra is not None and (extra.history > model.history or not extra.gives_rate):
            raise ConfigError(f"model.extra must give rain rates from {model.history} frames.")
        if not (patch_km > 0 and 1 <= order <= 4 and 0 <= extra_weight < 1 and 0 <= least_wet < 1):
            raise ConfigError(
                "model.patch_km must be above 0, model.order from 1 to 4, and model.extra_weight "
                "and model.least_wet from 0 to under 1."
            )
        self.members, self.patch_km, self.order = members, patch_km, order
        self.least_wet = least_wet
        self.extra, self.extra_weight = extra, 0 if extra is None else extra_weight
        self.thresholds, self.max_growth, self.gives_rate = model.thresholds, model.max_growth, True

    @property
    def info(self) -> ModelInfo:
        """The inner model's, narrowed to the resolutions that `extra` supports too."""
        info = super().info
        if self.extra is None:
            return info
        step_min = _overlap("time step", info.step_min, self.extra.info.step_min)
        cell_km = _overlap("cell size", info.cell_km, self.extra.info.cell_km)
        return replace(info, step_min=step_min, cell_km=cell_km)

    def forecast(
        self,
        past: Tensor,
        steps: int,
        probabilities: bool,
        scale: Resolution | None = None,
        thresholds: Sequence[float] | None = None,
    ) -> Forecast:
        scale = scale or Resolution()
        extras = None
        if self.extra is not None:
            extras = call_method(self.extra.forward, (past, steps, False), scale).rate
        block = [max(round(self.patch_km / 2 / side_km), 2) for side_km in scale[1:]]
        rate = large_empty((len(past), steps, *past.shape[2:]), past)
        for lead, members in enumerate(self.model._draw_batch(past, steps, self.members, 0, scale)):
            for item in range(len(past)):
                extra = None if extras is None else extras[item, lead]
                rate[item, lead] = self._matched(members[item], extra, block)
        if not probabilities:
            return Forecast(rate)
        inner = call_method(self.model.forward, (past, steps, True), scale, thresholds)
        return Forecast(rate, inner.probability)

    def _matched(self, members: Tensor, extra: Tensor | None, block: list[int]) -> Tensor:
        fields = list(members)
        weights = [(1 - self.extra_weight) / self.members] * self.members
        if extra is not None:
            fields.append(_filled(extra, members[0]))
            weights.append(self.extra_weight)
        return locally_matched(fields, weights, self.order, block, self.least_wet)

    def _takes_thresholds(self) -> bool:
        return super()._takes_thresholds() and self.model.info.any_thresholds

    def sample(self, past: Tensor, steps: int, members: int, scale: Resolution) -> Iterable[Tensor]:
        return call_method(self.model.sample, (past, steps, members), scale)


def _overlap(quantity: str, first: Range | None, second: Range | None) -> Range | None:
    if first is None or second is None:
        return first or second
    low, high = max(first[0], second[0]), min(first[1], second[1])
    if low > high * (1 + RESOLUTION_TOLERANCE):
        raise ConfigError(f"model.model and model.extra support no {quantity} in common.")
    return min(low, high), max(low, high)


def _filled(field: Tensor, stand_in: Tensor) -> Tensor:
    """Replace `field` (y, x) by `stand_in` where it has no data, with no seam between them."""
    known = has_data(field) | ~has_data(stand_in)  # outside the coverage, nothing is lacking
    means = functional.avg_pool2d(known[None, None].float(), FEATHER_CELLS, ceil_mode=True)
    nearby = enlarge(means, FEATHER_CELLS)[0, 0, : known.shape[0], : known.shape[1]]
    return stand_in.lerp(field.where(known, stand_in), (2 * nearby - 1).clamp_(min=0))
