"""Where a curve surely rises or falls, at any scale, and the turns that must lie in between.

References: Dümbgen and Spokoiny, Annals of Statistics 29, 124 (2001), for the thresholds;
Chaudhuri and Marron, Journal of the American Statistical Association 94, 807 (1999), for the turns.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from gdp_jax._src.base.numerics import NEVER_ZERO, stack_rows, take
from gdp_jax._src.bayes.multiscale.regression import Rows

_BEYOND_CHANCE = 0.9
"""Standard errors that a step must have above √(2 ln(number of windows)). Flat data then show a
turn about once in a hundred times; flat data beside a step, which need only one false change, six."""
_SURE, _SEEN = 3.0, 0.2
"""Standard deviations by which a change must stand out in a posterior; and in the data beside it,
above √(2 ln(number of windows))."""
_REACHES = (1 / 2, 1 / 6)
"""The half widths of the windows in which the data are asked, as shares of the distance between them."""
_BACKGROUND, _ON_EACH_SIDE, _STRICTER = 4, 2.5, 0.15
"""Few counts fix a level poorly, so a window is also set against this many times its rows on each side. It must
exceed each side by the second in standard errors, or it may be a step. That is one test and not two, so it needs the
third more; flat counts then show a source about three times in a hundred."""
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
        self._rows = rows = rows.part(rows.weights > 0)
        edges = np.flatnonzero(np.diff(rows.x, prepend=-np.inf, append=np.inf))
        self.x = rows.x[edges[:-1]]
        totals = rows.weights * rows.y if rows.counts is None else rows.counts
        columns = np.cumsum([np.ones(len(totals)), rows.weights, totals], axis=1)
        self._sums = np.pad(columns, [(0, 0), (1, 0)])[:, edges]

    def score(self, first: Window, second: Window) -> np.ndarray:
        """The change from one window to another in standard errors, which is 0 if either is empty."""
        return self._contrast(self._total(first), self._total(second))

    def _total(self, window: Window) -> np.ndarray:
        start, end = np.clip(window, 0, len(self.x))
        return self._sums[:, end] - self._sums[:, start]

    def excess(self, window: Window, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """The score of a window over so many rows on both sides together, and the least over those on one."""
        (start, end), own = window, self._total(window)
        sides = self._total((start - reach, start)), self._total((end, end + reach))
        return self._contrast(sides[0] + sides[1], own), np.minimum(
            *(self._contrast(s, own) for s in sides)
        )

    def _contrast(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        sizes, weights, totals = np.stack([first, second], axis=1)
        if self._rows.counts is not None:
            # The signed root of the deviance.
            expected = totals.sum(axis=0) * sizes / np.maximum(sizes.sum(axis=0), 1)
            deviance = 2 * special.kl_div(totals, expected).sum(axis=0).clip(0)
            return np.sign(totals[1] - expected[1]) * np.sqrt(deviance)
        rho, weights = self._rows.correlation, np.maximum(weights, NEVER_ZERO)
        sizes = np.maximum(sizes, 1)
        times = (1 + rho - 2 * rho * (1 - rho**sizes) / sizes / (1 - rho)) / (1 - rho) if rho else 1
        return np.diff(totals / weights, axis=0)[0] / np.sqrt((times / weights).sum(axis=0))

    def near(self, x: np.ndarray, reach: np.ndarray) -> Window:
        """The rows within reach of x."""
        return np.searchsorted(self.x, x - reach), np.searchsorted(self.x, x + reach)


def _sources(means: _Means, size: int, start: np.ndarray, errors: float) -> list[Steps]:
    """The rises and falls of windows with more counts than their wide surroundings (Kulldorff, 1997)."""
    both, each = means.excess((start, start + size), _BACKGROUND * size)
    start = start[
        (both > errors)
        & (each > _ON_EACH_SIDE)
        & (both == ndimage.maximum_filter1d(both, 2 * _STRIDES + 1))
    ]
    end, last, half = start + size, len(means.x) - 1, -(-size // 2)
    rises = Steps(np.maximum(start - half, 0), start, end - 1, start >= 0)
    return [rises, Steps(start, end, np.minimum(end + half - 1, last), start < 0)]


def of_data(rows: Rows) -> Turns:
    """The turns that the means of neighbouring windows show, whatever the model."""
    means, found = _Means(rows), []
    count = len(means.x)
    for size, start in _windows(count + 1):
        middle = start[start + 2 * size <= count] + size
        change = means.score((middle - size, middle), (middle, middle + size))
        errors = np.sqrt(2 * np.log(np.e * count / size)) + _BEYOND_CHANCE
        is_sure = np.abs(change) > errors
        found.append(take(Steps(middle - size, middle, middle + size - 1, change > 0), is_sure))
        if rows.counts is not None:
            found += _sources(means, size, start, errors + _STRICTER)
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
    changes = (means.score(*pair) for pair in itertools.product(firsts, seconds))
    errors = np.sqrt(-2 * np.log(end - start)) + _SEEN
    return np.any([sign * change > errors for change in changes], axis=0)
