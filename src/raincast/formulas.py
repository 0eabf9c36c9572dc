"""How scores follow from sums over cases. The formulas take NumPy arrays and tensors alike."""

from collections.abc import Callable
from typing import Any, NamedTuple


def ets(hits: Any, misses: Any, false: Any, dry: Any) -> tuple[Any, Any]:
    """Return the numerator and the denominator of the equitable threat score."""
    cells, by_chance = hits + misses + false + dry, (hits + misses) * (hits + false)
    return hits * cells - by_chance, (hits + misses + false) * cells - by_chance


def hss(hits: Any, misses: Any, false: Any, dry: Any) -> tuple[Any, Any]:
    """Return the numerator and the denominator of the Heidke skill score."""
    expected = (hits + misses) * (misses + dry) + (hits + false) * (false + dry)
    return 2 * (hits * dry - misses * false), expected


class Formula(NamedTuple):
    """A score as a function of a few sums.

    Attributes:
        terms: The number of sums.
        fraction: Gives the score's numerator and denominator.
        weight: Gives how much some cases bear on the score. Those with 0 say nothing about it.
    """

    terms: int
    fraction: Callable[..., tuple[Any, Any]]
    weight: Callable[..., Any]


FORMULAS = {
    "ratio": Formula(2, lambda *sums: sums, lambda _, denominator: denominator),
    # An error per grid cell, on which dry weather has no bearing, and the root of one.
    "mean": Formula(2, lambda *sums: sums, lambda error, cells: cells * (error != 0)),
    "root": Formula(
        2, lambda error, cells: (error**0.5, cells**0.5), lambda error, cells: cells * (error != 0)
    ),
    "ets": Formula(4, ets, lambda *counts: sum(counts[:3])),
    "hss": Formula(4, hss, lambda *counts: sum(counts[:3])),
}
