"""Where a curve surely rises or falls, at any scale, and the turns that must lie in between.

References: Dümbgen and Spokoiny, Annals of Statistics 29, 124 (2001), for the thresholds;
Chaudhuri and Marron, Journal of the American Statistical Association 94, 807 (1999), for the turns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gdp_jax.multiscale.regression import Rows
from gdp_jax.numerics import NEVER_ZERO, stack_rows, take

_BEYOND_CHANCE = 0.9
"""Standard errors that a step must have above √(2 ln(number of windows)). Flat data then show a
turn about once in a hundred times."""
_STRIDES = 4
"""Windows of one size begin this many times within their own length."""


class Steps(NamedTuple):
    """Each says that the curve is surely higher, or lower, in one window of rows than in an earlier one."""

    start: np.ndarray
    """The first row of the earlier window."""
    middle: np.ndarray
    """The first row of the later one."""
    end: np.ndarray
    """Its last row."""
    is_rise: np.ndarray


class Turns(NamedTuple):
    """Stretches of x that each hold a maximum or a minimum. The two kinds alternate."""

    low: np.ndarray
    high: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    """The Morse index: 1 for a maximum."""

    def meets(self, others: "Turns") -> np.ndarray:
        """Whether each stretch overlaps one of the others that is of its own kind."""
        found = np.zeros(len(self.low), bool)
        for kind in 0, 1:
            lows, highs = (np.sort(end[others.index == kind]) for end in others[:2])
            overlaps = np.searchsorted(lows, self.high, "right") > np.searchsorted(highs, self.low)
            found |= overlaps & (self.index == kind)
        return found


def _windows(count: int) -> Iterator[tuple[int, np.ndarray]]:
    """Sizes that grow by √2, each with the rows at which a window of that size begins."""
    for size in np.unique(np.round(2 ** np.arange(0, np.log2(count), 0.5)).astype(int)):
        yield (
            size,
            np.unique(np.r_[0 : count - size : max(size // _STRIDES, 1), count - size - 1].clip(0)),
        )


def _alternating(steps: Steps, x: np.ndarray) -> Turns:
    """The longest chain of rises and falls in turn. Taking the step that ends first always gives it."""
    chain: list[int] = []
    order = np.lexsort((-steps.start, steps.end))
    start, middle, end, is_rise = (column.tolist() for column in steps)
    for step in order.tolist():
        last = chain[-1] if chain else None
        if last is None or (
            is_rise[step] != is_rise[last]
            and start[step] >= middle[last]
            and middle[step] > end[last]
        ):
            chain.append(step)
    kept = take(steps, np.array(chain, int))
    return Turns(x[kept.start[:-1]], x[kept.end[1:]], kept.is_rise[:-1].astype(int))


def of_data(rows: Rows) -> Turns:
    """The turns that the means of neighbouring windows show, whatever the model."""
    rows = take(rows, rows.weights > 0)
    weights, sums = (np.append(0, np.cumsum(a)) for a in (rows.weights, rows.weights * rows.y))
    # A window must not part rows that have the same x.
    edges = np.flatnonzero(np.diff(rows.x, prepend=-np.inf, append=np.inf))
    weights, sums, count, found = weights[edges], sums[edges], len(edges) - 1, []
    for size, start in _windows(count + 1):
        middle = start[start + 2 * size <= count] + size
        left, right = (
            weights[middle] - weights[middle - size],
            weights[middle + size] - weights[middle],
        )
        left, right = np.maximum(left, NEVER_ZERO), np.maximum(right, NEVER_ZERO)
        change = (sums[middle + size] - sums[middle]) / right - (
            sums[middle] - sums[middle - size]
        ) / left
        errors = np.sqrt(2 * np.log(np.e * count / size)) + _BEYOND_CHANCE
        is_sure = np.abs(change) > errors * np.sqrt(1 / left + 1 / right)
        found.append(take(Steps(middle - size, middle, middle + size - 1, change > 0), is_sure))
    return _alternating(stack_rows(found), rows.x[edges[:-1]])


def of_draws(x: np.ndarray, values: np.ndarray, errors: float) -> Turns:
    """The turns between changes of this many posterior standard deviations.

    `values` has a row for each x, and a column for each drawn function.
    """
    mean, found = values.mean(axis=1), []
    deviations = values - mean[:, None]
    for size, start in _windows(len(x)):
        change, spread = (
            mean[start + size] - mean[start],
            deviations[start + size] - deviations[start],
        )
        error = np.sqrt(np.einsum("ij,ij->i", spread, spread) / values.shape[1])
        is_sure = np.abs(change) > errors * error
        found.append(take(Steps(start, start + size, start + size, change > 0), is_sure))
    return _alternating(stack_rows(found), x)
