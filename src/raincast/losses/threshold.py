"""Nowcasting as segmentation: is the rate at or above each threshold?"""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from raincast.errors import require_choice, require_thresholds
from raincast.losses.base import MaskedLoss
from raincast.networks.warping import constant

CELL_AXES = (0, 1, 3, 4)


class Threshold(MaskedLoss):
    """Scores the probabilities of reaching rain thresholds, as Ayzel et al. (2020) propose.

    Args:
        thresholds: Rain rates in mm/h.
        kind: "cross_entropy", or "jaccard" for the soft Jaccard index. Only the first gives
            calibrated probabilities.
        emphasis: Each threshold weighs max(threshold, 1) ** emphasis, to make up for the rarity of
            heavy rain.
        border: Number of cells at each edge that are left out.
    """

    def __init__(
        self,
        *,
        thresholds: Sequence[float],
        kind: str = "cross_entropy",
        emphasis: float = 0.0,
        border: int = 0,
    ) -> None:
        super().__init__(border=border)
        require_choice("loss.kind", kind, ("cross_entropy", "jaccard"))
        self.thresholds = tuple(sorted(require_thresholds("loss.thresholds", thresholds)))
        self.kind, self.emphasis = kind, emphasis

    def masked(self, prediction: Tensor, target: Tensor, rate: Tensor, valid: Tensor) -> Tensor:
        levels = constant(self.thresholds, rate)
        weights = levels.clamp(min=1) ** self.emphasis
        exceeded = (rate[:, :, None] >= levels[:, None, None]).float()
        return self._by_threshold(prediction, exceeded, valid[:, :, None]) @ weights / weights.sum()

    def _by_threshold(self, prediction: Tensor, exceeded: Tensor, valid: Tensor) -> Tensor:
        if self.kind == "cross_entropy":
            entropy = functional.binary_cross_entropy_with_logits(
                prediction, exceeded, reduction="none"
            )
            return (entropy * valid).sum(dim=CELL_AXES) / valid.sum().clamp(min=1)
        probability = prediction.sigmoid() * valid
        overlap = (probability * exceeded).sum(dim=CELL_AXES)
        union = (probability + exceeded).sum(dim=CELL_AXES) - overlap
        # One extra cell in both makes a dry forecast of a dry field perfect, not undefined.
        return 1 - (overlap + 1) / (union + 1)
