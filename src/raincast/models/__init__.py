"""The models as LightningModules, learned and baseline alike. `Nowcaster` states their contract."""

from raincast.models.base import Extrapolator, Forecast, Nowcaster
from raincast.models.learned import Learned
from raincast.models.matched_mean import MatchedMean
from raincast.models.trainable import Trainable

__all__ = ["Extrapolator", "Forecast", "Learned", "MatchedMean", "Nowcaster", "Trainable"]
