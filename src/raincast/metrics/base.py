"""The base of all scores, and conversions between arrays and tensors."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torchmetrics import Metric

from raincast.config.building import inherit_arguments
from raincast.errors import DataError, require_count
from raincast.radar.alignment import paired
from raincast.radar.units import unmasked

THRESHOLDS = (0.125, 1, 5, 10, 15)
Array = NDArray[Any]


class Case(NamedTuple):
    """One batch of forecasts and observations, as an evaluation hands it to each score.

    Attributes:
        forecast: The deterministic forecast in mm/h, as (batch, steps, y, x).
        observed: The observation, likewise.
        newest: The latest input frame, as (batch, y, x).
        probability: Exceedance probabilities as (batch, steps, thresholds, y, x), or None.
        thresholds: The rates in mm/h that those belong to.
        members: The ensemble as (batch, members, steps, y, x), or None.
    """

    forecast: Tensor
    observed: Tensor
    newest: Tensor
    probability: Tensor | None = None
    thresholds: tuple[float, ...] = ()
    members: Tensor | None = None

    def within(self, inner: slice) -> "Case":
        """Cut all fields to the `inner` rows and columns."""
        fields: dict[str, Any] = self._asdict()
        cut = {name: x[..., inner, inner] for name, x in fields.items() if isinstance(x, Tensor)}
        fields.update(cut)
        return Case(**fields)

    def converted(self, convert: Callable[[Array], Array]) -> "Case":
        """Convert the rain rates of all fields to another unit."""
        fields: dict[str, Any] = self._asdict()
        for name in ("forecast", "observed", "newest", "members"):
            if fields[name] is not None:
                values = torch.from_numpy(convert(to_array(fields[name])))
                fields[name] = values.to(self.observed.device)
        return Case(**fields)

    def padded_to(self, steps: int) -> "Case":
        """Add lead times with no observation, which no score counts, until there are `steps`."""
        missing, fields = steps - self.forecast.shape[1], {}
        for name, axis in (("forecast", 1), ("observed", 1), ("probability", 1), ("members", 2)):
            if missing and (field := getattr(self, name)) is not None:
                margins = [0, 0] * (field.ndim - 1 - axis) + [0, missing]
                fields[name] = torch.nn.functional.pad(field, margins, value=torch.nan)
        return self._replace(**fields)  # type: ignore[arg-type]


class ShapedMetric(Metric):
    """A metric that keeps the axes of its result, where torchmetrics would squeeze one element."""

    full_state_update = False

    def _wrap_compute(self, compute: Callable[[], Any]) -> Callable[[], Any]:
        # Only tensors are squeezed, so the result passes through inside a function.
        boxed = super()._wrap_compute(lambda: partial(deepcopy, deepcopy(compute())))
        return lambda: boxed()()


class LeadMetric(ShapedMetric):
    """The base of a score for each lead time. Set `name`, and implement `measure` and `compute`.

    Cells with no observation are left out, and a forecast of no data counts as dry. An undefined
    score is NaN.

    Args:
        steps: Number of lead times.
        shape: The shape of what `measure` returns. The state `sums` is (steps, *shape).
        *settings: Whatever else distinguishes two such metrics.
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
        """Add forecasts and their observations.

        DataArrays need no batch axis. They are converted from their units, and aligned by their
        coordinates.

        Args:
            forecast: Rain rates in mm/h, as (batch, steps, y, x).
            observed: The observations, likewise, with NaN for no data.

        Raises:
            DataError: The shapes or the coordinates differ.
        """
        if self.measures_in_torch(forecast):
            for pair in zip(*self.tensors(forecast, observed), strict=True):
                self.add(self.measure_tensors(*pair))
            return
        for forecasts, observations in zip(*self.arrays(forecast, observed), strict=True):
            pairs = zip(forecasts, observations, strict=True)
            self.add([self.measure(*pair) for pair in pairs])

    def measure(self, forecast: Array, observed: Array) -> Any:
        """Return what one lead time of one case adds to `sums`.

        Args:
            forecast: Rain rates in mm/h, as a NumPy array (y, x).
            observed: The observation, likewise, with NaN for no data.
        """
        raise NotImplementedError

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        """Do what `measure` does for all lead times at once, on a GPU. It is optional.

        Args:
            forecast: Rain rates in mm/h, as (steps, y, x).
            observed: The observation, likewise.
        """
        raise NotImplementedError

    def measures_in_torch(self, values: object) -> bool:
        """Say whether `values` are to be measured by `measure_tensors`."""
        return in_torch(values) and type(self).measure_tensors is not LeadMetric.measure_tensors

    def __init_subclass__(cls) -> None:
        # A subclass that measures or computes something else inherits neither path nor formula.
        if "measure" in vars(cls) and "measure_tensors" not in vars(cls):
            cls.measure_tensors = LeadMetric.measure_tensors  # type: ignore[method-assign]
        if vars(cls).keys() & {"compute", "fractions", "fraction"} and "formula" not in vars(cls):
            cls.formula = vars(LeadMetric)["formula"]  # type: ignore[method-assign]
        inherit_arguments(cls)
        super().__init_subclass__()

    def score(self, case: Case) -> None:
        """Add a `case` of an evaluation. Override this to score more than the forecast rate."""
        self.update(case.forecast, case.observed)

    def fractions(self) -> Tensor | None:
        """Return the numerators and denominators of `compute()`, as a further last axis of two.

        A score that is such a ratio of sums gets intervals, and can be pooled anew. By default
        they are `sums`, if those have that axis and `compute()` is their ratio.
        """
        return self.sums

    @cached_property
    def formula(self) -> str | None:
        """The key in `FORMULAS` by which `compute()` follows from `fractions()`, if any.

        A class that does not state it is tried on made-up sums.
        """
        trial = deepcopy(self).cpu()
        trial.sums = torch.linspace(2, 3, self.sums.numel()).double().view_as(self.sums)
        fractions, score = trial.fractions(), type(self).compute(trial)
        if fractions is None or fractions.shape != (*getattr(score, "shape", ()), 2):
            return None
        return "ratio" if torch.allclose(ratio(*fractions.unbind(-1)), score.double()) else None

    def case_columns(self) -> list[tuple[dict[str, Any], Tensor]]:
        """Return the label of each score that has a `formula`, with its sums as (steps, terms)."""
        inner = {name: labels for name, labels in self.axes().items() if name != "lead"}
        fractions = self.fractions() if self.formula else None
        if fractions is None or inner.keys() - {"threshold", "window"}:
            return []
        first = {"metric": self.name, "threshold": math.nan, "formula": self.formula}
        labels = [first | dict(zip(inner, at, strict=True)) for at in product(*inner.values())]
        columns = fractions.reshape(self.steps, -1, fractions.shape[-1]).unbind(dim=1)
        return list(zip(labels, columns, strict=True)) if len(labels) == len(columns) else []

    def axes(self) -> dict[str, Sequence[Any]]:
        """Return the labels of the axes of `compute()`, named as in scores.csv.

        Leads are in steps.
        """
        return {"lead": range(1, self.steps + 1)}

    def table(self) -> pd.DataFrame:
        """Return the score as rows of scores.csv."""
        return tabulate(self.name, self.compute(), self.axes())

    def add(self, sums: Any) -> None:
        """Add `sums` of shape (steps, *shape) to the state."""
        sums = sums if isinstance(sums, Tensor) else torch.as_tensor(np.array(sums, np.float64))
        self.sums += sums.to(self.sums.device)

    def arrays(self, forecast: Any, observed: Any) -> tuple[Array, Array]:
        """Check and align `forecast` and `observed`, and return them as NumPy arrays."""
        forecast, observed = self._checked(forecast, observed)
        return to_array(forecast), to_array(observed)

    def tensors(self, forecast: Any, observed: Any) -> tuple[Tensor, Tensor]:
        """Check and align `forecast` and `observed`, and return them as tensors on one device."""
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
    """Say whether `values` are on an accelerator. On a CPU, NumPy and OpenCV are faster."""
    return isinstance(values, Tensor) and values.device.type != "cpu"


def to_tensor(values: Tensor | Array) -> Tensor:
    """Convert `values` to a tensor of float32, or of float64 if they are that."""
    if not isinstance(values, Tensor):
        return torch.from_numpy(np.require(to_array(values), requirements=("C", "W")))
    return values.detach() if values.dtype == torch.float64 else values.detach().float()


def to_array(values: Tensor | Array) -> Array:
    """Convert `values` to a NumPy array of float32, or of float64 if they are that."""
    if not isinstance(values, Tensor):
        values = np.asarray(unmasked(values))
        return values if values.dtype == np.float64 else values.astype(np.float32, copy=False)
    values = values.detach().cpu()
    return (values if values.dtype == torch.float64 else values.float()).numpy()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, with NaN where the `denominator` is 0."""
    return (numerator / denominator).masked_fill(denominator == 0, torch.nan)


def tabulate(name: str, values: Tensor, axes: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """Return one row for each value, with its label on each of the `axes`."""
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return table.assign(metric=name, value=values.cpu().numpy().ravel())
