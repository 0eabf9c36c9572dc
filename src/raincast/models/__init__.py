"""The models as LightningModules, learned and baseline alike. `Nowcaster` states their contract."""

from typing import TYPE_CHECKING

from raincast.machine.imports import names_from

if TYPE_CHECKING:
    from raincast.models.base import Extrapolator, Forecast, Nowcaster
    from raincast.models.learned import Learned
    from raincast.models.matched_mean import MatchedMean
    from raincast.models.trainable import Trainable

__all__ = ["Extrapolator", "Forecast", "Learned", "MatchedMean", "Nowcaster", "Trainable"]
__getattr__ = names_from(
    __name__,
    {
        "Nowcaster": "models.base",
        "Extrapolator": "models.base",
        "Forecast": "models.base",
        "Trainable": "models.trainable",
        "Learned": "models.learned",
        "MatchedMean": "models.matched_mean",
    },
)
