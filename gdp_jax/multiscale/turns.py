"""Where a curve surely rises or falls, at any scale, and the turns that must lie in between.

References: Dümbgen and Spokoiny, Annals of Statistics 29, 124 (2001), for the thresholds;
Chaudhuri and Marron, Journal of the American Statistical Association 94, 807 (1999), for the turns.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gdp_jax.multiscale.regression import Rows
from gdp_jax.numerics import NEVER_ZERO, stack_rows, take

_BEYOND_CHANCE = 0.9
"""Standard errors that a step must have above √(2 ln(number of windows)). Flat data then show a
turn about once in a hundred times; flat data beside a step, which need only one false change, six."""
_SURE, _SEEN = 3.0, 0.2
"""Standard deviations by which a change must stand out in a posterior; and in the data beside it,
above √(2 ln(number of windows))."""
_REACHES = (1 / 2, 1 / 6)
"""The half widths of the windows in which the data are asked, as shares of the distance between them."""
_STRIDES = 4
"""Windows of one size begin this many times within their own length."""
Window = tuple[np.ndarray, np.ndarray]
"""First rows, and the rows after the last."""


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
        starts = np.r_[0 : count - size : max(size // _STRIDES, 1), count - size - 1]
        yield size, np.unique(starts.clip(0))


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


class _Means:
    """Weighted means of windows of the data. Rows with the same x count as one, so no window parts them."""

    def __init__(self, rows: Rows) -> None:
        rows = take(rows, rows.weights > 0)
        edges = np.flatnonzero(np.diff(rows.x, prepend=-np.inf, append=np.inf))
        self.x = rows.x[edges[:-1]]
        self._sums = np.pad(
            np.cumsum([rows.weights, rows.weights * rows.y], axis=1), [(0, 0), (1, 0)]
        )[:, edges]

    def change(self, first: Window, second: Window) -> tuple[np.ndarray, np.ndarray]:
        """From one window to another, and its standard error, which is huge if either is empty."""
        (left, before), (right, after) = (
            self._sums[:, end] - self._sums[:, start] for start, end in (first, second)
        )
        left, right = np.maximum(left, NEVER_ZERO), np.maximum(right, NEVER_ZERO)
        return after / right - before / left, np.sqrt(1 / left + 1 / right)

    def near(self, x: np.ndarray, reach: np.ndarray) -> Window:
        """The rows within reach of x."""
        return np.searchsorted(self.x, x - reach), np.searchsorted(self.x, x + reach)


def of_data(rows: Rows) -> Turns:
    """The turns that the means of neighbouring windows show, whatever the model."""
    means, found = _Means(rows), []
    count = len(means.x)
    for size, start in _windows(count + 1):
        middle = start[start + 2 * size <= count] + size
        change, error = means.change((middle - size, middle), (middle, middle + size))
        errors = np.sqrt(2 * np.log(np.e * count / size)) + _BEYOND_CHANCE
        is_sure = np.abs(change) > errors * error
        found.append(take(Steps(middle - size, middle, middle + size - 1, change > 0), is_sure))
    return _alternating(stack_rows(found), means.x)


def of_draws(x: np.ndarray, values: np.ndarray, rows: Rows | None) -> Turns:
    """The turns of a posterior. `values` has a row for each x, and a column for each drawn function.

    A smooth curve overshoots beside a sharp edge, and is sure of it. So any `rows` must show each
    change too, though less surely.
    """
    mean, means, found = values.mean(axis=1), rows and _Means(rows), []
    deviations = values - mean[:, None]
    for size, start in _windows(len(x)):
        change = mean[start + size] - mean[start]
        spread = deviations[start + size] - deviations[start]
        error = np.sqrt(np.einsum("ij,ij->i", spread, spread) / values.shape[1])
        start, change = take((start, change), np.abs(change) > _SURE * error)
        steps = Steps(start, start + size, start + size, change > 0)
        if means:
            steps = take(steps, _is_seen(means, x[start], x[start + size], np.sign(change)))
        found.append(steps)
    return _alternating(stack_rows(found), x)


def _is_seen(means: _Means, start: np.ndarray, end: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Whether the data near `end` differ in this way from those near `start`."""
    firsts, seconds = (
        [means.near(x, share * (end - start)) for share in _REACHES] for x in (start, end)
    )
    changes = (means.change(*pair) for pair in itertools.product(firsts, seconds))
    errors = np.sqrt(-2 * np.log(end - start)) + _SEEN
    return np.any([sign * change > errors * error for change, error in changes], axis=0)
