"""The fractions skill score (Roberts and Lean, 2008)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cv2
import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional

from raincast.errors import require_count
from raincast.metrics.base import THRESHOLDS, Array, ratio, tabulate
from raincast.metrics.categorical import ThresholdMetric

WINDOWS = (1, 5, 10, 20)
BLOCK = 8  # cells, so that a row of a block is one 64-bit word


def fraction_sums(warned: Array, seen: Array, valid: Array, windows: Sequence[int]) -> Array:
    """For each window, sum (f - o)^2 and f^2 + o^2 over the `valid` cells.

    f and o count the cells in the window in which the threshold was forecast (`warned`) and
    observed (`seen`).
    """
    sums = np.zeros((len(windows), 2))
    for box, is_own in _patches(warned | seen, max(windows) // 2 + 1):
        forecast, observed = (x[box].view(np.uint8) for x in (warned, seen))
        mask = (valid[box] if is_own is True else valid[box] & is_own).view(np.uint8)
        for row, window in zip(sums, windows, strict=True):
            counts = [_box_sums(field, window) for field in (forecast, observed)]
            row[0] += cv2.norm(counts[0], counts[1], cv2.NORM_L2SQR, mask)
            row[1] += sum(cv2.norm(count, cv2.NORM_L2SQR, mask) for count in counts)
    return sums


def _patches(wet: Array, reach: int) -> Iterator[tuple[tuple[slice, slice], Any]]:
    """Yield boxes, each with a mask, that hold every cell within `reach` of a `wet` one once."""
    rows, columns = (-(-size // BLOCK) for size in wet.shape)
    padded = np.zeros((rows * BLOCK, columns * BLOCK), bool)
    padded[: len(wet), : wet.shape[1]] = wet
    blocks: Any = padded.view(np.uint64).reshape(rows, BLOCK, columns).any(axis=1).view(np.uint8)
    near = cv2.dilate(blocks, np.ones((2 * -(-reach // BLOCK) + 1,) * 2, np.uint8))
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(near)
    for label, (left, top, width, height, _) in enumerate(boxes[1:].tolist(), start=1):
        box = np.s_[BLOCK * top : BLOCK * (top + height), BLOCK * left : BLOCK * (left + width)]
        own = labels[top : top + height, left : left + width]
        if ((own == label) | (own == 0)).all():
            yield box, True
        else:
            cells = (own == label).repeat(BLOCK, 1).repeat(BLOCK, 0)
            yield box, cells[: len(wet[box]), : wet[box].shape[1]]


def _box_sums(field: Array, window: int) -> Any:
    if window == 1:
        return field
    # The narrowest type that holds window^2 exactly is the fastest.
    depth = cv2.CV_8U if window < 16 else cv2.CV_16U if window < 256 else cv2.CV_32S
    size = (window, window)
    return cv2.boxFilter(field, depth, size, normalize=False, borderType=cv2.BORDER_CONSTANT)


@contextmanager
def _on_one_thread() -> Iterator[None]:
    """Keep OpenCV to one thread. On patches this small, more take CPU time and gain none."""
    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(threads)


def _running_box_sums(fields: Tensor, window: int) -> Tensor:
    """Sum square windows as `_box_sums` does, for tensors (..., y, x)."""
    margins = (window // 2 + 1, (window - 1) // 2)
    sums = functional.pad(fields.int(), margins * 2).cumsum(-1).cumsum(-2)
    sums = sums[..., window:] - sums[..., :-window]
    return sums[..., window:, :] - sums[..., :-window, :]


class FSS(ThresholdMetric):
    """The fractions skill score (Roberts and Lean, 2008). 1 is perfect.

    `compute()` gives (steps, thresholds, windows). Numerator and denominator are pooled over all
    cases. Cells beyond the edge or with no observation are dry in both fields, and no window is
    centred on them.

    Args:
        thresholds: Rain rates in mm/h.
        windows: The sides of the square windows, in cells.
        steps: Number of lead times.

    Examples:
        >>> import torch
        >>> forecast, observed = torch.zeros(2, 1, 1, 20, 20)
        >>> forecast[..., 10, 9], observed[..., 10, 10] = 5, 5  # one cell apart
        >>> fss = FSS(thresholds=[1], windows=[1, 5], steps=1)
        >>> fss.update(forecast, observed)
        >>> fss.compute().round(decimals=6).tolist()
        [[[0.0, 0.8]]]
    """

    name = "fss"
    formula = "ratio"
    higher_is_better = True

    def __init__(
        self,
        thresholds: Sequence[float] = THRESHOLDS,
        windows: Sequence[int] = WINDOWS,
        steps: int = 12,
    ) -> None:
        require_count("The number of windows", len(windows))
        for window in windows:
            require_count("Each of windows", window)
        super().__init__(thresholds, steps, [len(windows), 4], tuple(windows))
        self.windows = tuple(map(int, windows))

    @_on_one_thread()
    def measure(self, forecast: Array, observed: Array) -> Any:
        valid = np.ascontiguousarray(np.isfinite(observed))
        sums = np.empty(self.sums.shape[1:])
        sums[..., 3] = np.count_nonzero(valid)
        for row, threshold in zip(sums, self.thresholds, strict=True):
            forecast_yes, observed_yes = (
                np.ascontiguousarray(x >= threshold) & valid for x in (forecast, observed)
            )
            row[:, :2] = fraction_sums(forecast_yes, observed_yes, valid, self.windows)
            row[:, 2] = np.count_nonzero(observed_yes)
        return sums

    def measure_tensors(self, forecast: Tensor, observed: Tensor) -> Tensor:
        valid, rows = observed.isfinite(), []
        for threshold in self.thresholds:
            both = (torch.stack([forecast, observed]) >= threshold) & valid
            for window in self.windows:
                f, o = _running_box_sums(both, window) * valid
                parts = [(f - o).square(), f.square() + o.square(), both[1], valid]
                rows.append(torch.stack([part.sum(dim=(1, 2)) for part in parts], dim=1))
        return torch.stack(rows, dim=1).reshape(self.sums.shape)

    def compute(self) -> Tensor:
        return _fss(self.sums)

    def fractions(self) -> Tensor | None:
        return torch.stack([self.sums[..., 1] - self.sums[..., 0], self.sums[..., 1]], dim=-1)

    def axes(self) -> dict[str, Sequence[Any]]:
        return {**super().axes(), "window": self.windows}

    def table(self) -> pd.DataFrame:
        """Return the score as rows of scores.csv, with the skilful lead time."""
        axes = {"threshold": self.thresholds, "window": self.windows}
        with self.sync_context():
            fss, skilful = _fss(self.sums), _skilful_steps(self.sums)
        return pd.concat(
            [tabulate("fss", fss, self.axes()), tabulate("skilful_lead", skilful, axes)]
        )


class SkilfulLead(FSS):
    """The number of steps for which the FSS stays above 0.5 + f0 / 2 (Roberts and Lean, 2008).

    f0 is the fraction of observed cells that reach the threshold. `compute()` gives (thresholds,
    windows).
    """

    def compute(self) -> Tensor:
        return _skilful_steps(self.sums)


def _fss(sums: Tensor) -> Tensor:
    return (1 - ratio(sums[..., 0], sums[..., 1])).clamp(min=0)  # rounding can leave -2e-16


def _skilful_steps(sums: Tensor) -> Tensor:
    fss = _fss(sums)
    useful = fss > 0.5 + ratio(sums[..., 2], sums[..., 3]) / 2
    return useful.double().cumprod(dim=0).sum(dim=0).masked_fill(fss[0].isnan(), torch.nan)
