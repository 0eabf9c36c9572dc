"""What all scores share."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torchmetrics import Metric

from raincast.errors import DataError, require_count
from raincast.radar.labelled import paired
from raincast.radar.units import unmasked

THRESHOLDS = (0.125, 1, 5, 10, 15)
Array = NDArray[Any]


class Case(NamedTuple):
    """Forecasts and what followed, (batch, steps, y, x) in mm/h, and the frame that they start at.

    `probability` is (batch, steps, thresholds, y, x), and `members` (batch, members, steps, y, x),
    if the model gives them.
    """

    forecast: Tensor
    observed: Tensor
    newest: Tensor
    probability: Tensor | None = None
    thresholds: tuple[float, ...] = ()
    members: Tensor | None = None


class ShapedMetric(Metric):
    """torchmetrics makes a scalar of a result with one element; this keeps its axes."""

    full_state_update = False

    def _wrap_compute(self, compute: Callable[[], Any]) -> Callable[[], Any]:
        # Only tensors are squeezed, so the result passes through inside a function.
        boxed = super()._wrap_compute(lambda: partial(deepcopy, deepcopy(compute())))
        return lambda: boxed()()


class LeadMetric(ShapedMetric):
    """A score from `sums` of the given shape per lead. An undefined score is NaN.

    Cells with no observation are left out, and a forecast of no data counts as dry.
    """

    name: str
    # False if the score only asks whether thresholds are reached, which any model can answer.
    needs_rate = True
    sums: Tensor

    def __init__(self, steps: int, shape: Sequence[int], *settings: object) -> None:
        super().__init__()
        require_count("steps", steps)
        self.steps = steps
        self.add_state("sums", torch.zeros(steps, *shape, dtype=torch.float64), "sum")
        # A MetricCollection merges metrics whose states are equal after the first batch, as all
        # sums are if that is dry. This state keeps different metrics apart.
        digest = hashlib.sha256(repr((type(self).__name__, settings)).encode()).digest()
        self.add_state("identity", torch.tensor(list(digest[:8])), "max")

    def update(self, forecast: Tensor, observed: Tensor) -> None:
        """Both are (batch, steps, y, x) in mm/h, or DataArrays, which need no batch."""
        if self.measures_in_torch(forecast):
            for pair in zip(*self.tensors(forecast, observed), strict=True):
                self.add(self.measure_tensors(*pair))
            return
        for forecasts, observations in zip(*self.arrays(forecast, observed), strict=True):
            pairs = zip(forecasts, observations, strict=True)
            self.add([self.measure(*pair) for pair in pairs])

    def measure(self, forecast: Array, observed: Array) -> Any:
        """The sums of one (y, x) pair."""
        raise NotImplementedError

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        """Optional: the sums of each lead of (steps, y, x), without leaving the device."""
        raise NotImplementedError

    def measures_in_torch(self, values: object) -> bool:
        return in_torch(values) and type(self).measure_tensors is not LeadMetric.measure_tensors

    def __init_subclass__(cls) -> None:
        # A subclass that measures something else must not inherit the other path.
        if "measure" in vars(cls) and "measure_tensors" not in vars(cls):
            cls.measure_tensors = LeadMetric.measure_tensors  # type: ignore[method-assign]
        super().__init_subclass__()

    def score(self, case: Case) -> None:
        self.update(case.forecast, case.observed)

    def axes(self) -> dict[str, Sequence[Any]]:
        """The labels of `compute()`'s axes, named as in scores.csv; the lead is in steps."""
        return {"lead": range(1, self.steps + 1)}

    def table(self) -> pd.DataFrame:
        return tabulate(self.name, self.compute(), self.axes())

    def add(self, sums: Any) -> None:
        sums = sums if isinstance(sums, Tensor) else torch.as_tensor(np.array(sums, np.float64))
        self.sums += sums.to(self.sums.device)

    def arrays(self, forecast: Any, observed: Any) -> tuple[Array, Array]:
        forecast, observed = self._checked(forecast, observed)
        return to_array(forecast), to_array(observed)

    def tensors(self, forecast: Any, observed: Any) -> tuple[Tensor, Tensor]:
        forecast, observed = map(to_tensor, self._checked(forecast, observed))
        return forecast, observed.to(forecast.device)

    def _checked(self, forecast: Any, observed: Any) -> tuple[Any, Any]:
        forecast, observed = paired(forecast, observed)
        if (
            forecast.shape != observed.shape
            or forecast.ndim != 4
            or forecast.shape[1] != self.steps
        ):
            raise DataError(
                f"{type(self).__name__} needs forecast and observation as (batch, {self.steps}, y, "
                f"x), not {tuple(forecast.shape)} and {tuple(observed.shape)}."
            )
        return forecast, observed


def in_torch(values: object) -> bool:
    """On a CPU, NumPy and OpenCV are faster. On other devices, the copy would be slower."""
    return isinstance(values, Tensor) and values.device.type != "cpu"


def to_tensor(values: Tensor | Array) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.from_numpy(np.require(to_array(values), requirements=("C", "W")))
    return values.detach() if values.dtype == torch.float64 else values.detach().float()


def to_array(values: Tensor | Array) -> Array:
    if not isinstance(values, Tensor):
        values = np.asarray(unmasked(values))
        return values if values.dtype == np.float64 else values.astype(np.float32, copy=False)
    values = values.detach().cpu()
    return (values if values.dtype == torch.float64 else values.float()).numpy()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return (numerator / denominator).masked_fill(denominator == 0, torch.nan)


def tabulate(name: str, values: Tensor, axes: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """One row per value, with its label on each axis."""
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return table.assign(metric=name, value=values.cpu().numpy().ravel())
