"""From drawn curves to a list of peaks and troughs.

A point is listed where the posterior surely rises and then surely falls, or the reverse. Its place
in a draw is that draw's highest in between, so a flat top is one point with a wide region.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal

from gdp_jax._src.analyses.inference.findings import Curves, Estimate, Findings
from gdp_jax._src.analyses.inference.roots import DrawnRoots, Roots
from gdp_jax._src.analyses.inference.summary import LEAST_PROBABILITY, Summary
from gdp_jax._src.base.numerics import NEVER_ZERO, stack_rows, take
from gdp_jax._src.bayes.multiscale.turns import Turns, of_data

_BLUR = 3.0
"""Grid steps, about a length scale in all, over which the draws' other points are grouped."""


def _roots(x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> tuple[DrawnRoots, np.ndarray]:
    """Every column's points in the order of x, and its values there, from Hermite's cubic on each step."""
    step, draw = np.nonzero((slopes[:-1] > 0) != (slopes[1:] > 0))
    width, first = np.diff(x)[step], values[step, draw]
    before, after = slopes[step, draw] * width, slopes[step + 1, draw] * width
    rise = values[step + 1, draw] - first
    square, cube = 3 * rise - 2 * before - after, before + after - 2 * rise
    root = np.sqrt(np.maximum(square**2 - 3 * cube * before, 0))
    below = np.maximum(root - np.sign(before - after) * square, NEVER_ZERO)
    along = np.minimum(np.abs(before) / below, 1)
    height = first + along * (before + along * (square + along * cube))
    place = x[step] + along * width
    roots = DrawnRoots(place[:, None], 1 * (before > 0), draw)
    return take((roots, height), np.argsort(place, kind="stable"))


def _best(roots: DrawnRoots, heights: np.ndarray, cells: Turns, draws: int) -> np.ndarray:
    """(cells, draws): the number of each draw's highest maximum or lowest minimum in the cell, or -1."""
    best = np.full((len(cells.low), draws), -1)
    for index in 0, 1:
        own = np.flatnonzero(cells.index == index)
        cell = np.searchsorted(cells.low[own], roots.x[:, 0], "right") - 1
        inside = (roots.indices == index) & (roots.x[:, 0] <= np.append(cells.high[own], -1)[cell])
        order = np.flatnonzero(inside)[np.argsort((2 * index - 1) * heights[inside])]
        best[own[cell[order]], roots.draw[order]] = order  # The last to be written stays.
    return best


def _weak_cells(grid: np.ndarray, others: DrawnRoots, listed: Summary) -> Turns:
    """Stretches in which the draws' other points gather, apart from those of a listed point."""
    cells = []
    for index in 0, 1:
        own = others.x[others.indices == index, 0]
        counts = np.histogram(own, grid)[0].astype(float)
        density = ndimage.gaussian_filter1d(counts, _BLUR, mode="constant")
        edges = np.concatenate([[0], grid[signal.find_peaks(-density)[0]], [1]])
        first, end = np.searchsorted(own, edges[:-1]), np.searchsorted(own, edges[1:])
        first, end = take((first, end), first < end)
        cells.append(Turns(own[first], own[end - 1], np.full(len(first), index)))
    every, x = stack_rows(cells), listed.roots.x[:, 0]
    return take(every, ~every.meets(Turns(x, x, listed.indices)))


def _candidates(
    curves: Curves, cells: Turns, roots: DrawnRoots, heights: np.ndarray, clearness: float
) -> tuple[Summary, np.ndarray, np.ndarray]:
    """The point of each cell, the standard deviation of its height, and the numbers of the roots it uses."""
    best = _best(roots, heights, cells, curves.values.shape[1])
    cells, best = take((cells, best), (best >= 0).mean(axis=1) >= LEAST_PROBABILITY)
    places, tops = np.append(roots.x, np.nan)[best], np.append(heights, np.nan)[best]
    of_mean = _roots(curves.x, *curves.mean[:2, :, None])
    x = np.append(of_mean[0].x, np.nan)[_best(*of_mean, cells, 1)[:, 0]]
    curvature = np.interp(x, curves.x, curves.mean[2])
    x = np.where(np.isnan(x), np.nanmedian(places, axis=1) if len(x) else x, x)
    at = Roots(x[:, None], curvature[:, None, None], np.nanstd(places, axis=1)[:, None])
    cell = np.stack([cells.low, cells.high], axis=1)[..., None]
    found = Summary(at, cells.index, cell, np.full(len(x), clearness), places[..., None])
    return found, np.nanstd(tops, axis=1), best[best >= 0]


def turns_of(found: Summary) -> Turns:
    """The candidates' cells."""
    return Turns(found.cell[:, 0, 0], found.cell[:, 1, 0], found.indices)


def findings(estimate: Estimate, curves: Curves, sure: Turns, is_cut_short: bool) -> Findings:
    """The point of each `sure` turn, and then the weaker candidates. An unfinished fit is not believed on its own."""
    if is_cut_short and estimate.rows:
        shown = of_data(estimate.rows)
        sure = take(sure, sure.meets(shown))
    drawn, heights = _roots(curves.x, curves.values, curves.slopes)
    listed, errors, used = _candidates(curves, sure, drawn, heights, np.inf)
    others, heights = take((drawn, heights), np.isin(np.arange(len(heights)), used, invert=True))
    weak = _candidates(curves, _weak_cells(curves.x, others, listed), others, heights, 0.0)
    found, errors = stack_rows([(listed, errors), weak[:2]])
    return Findings(estimate, found, drawn, errors, curves)


def prominences(
    curves: Curves, listed: Summary, to_user: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """(points, draws): how far each must be descended from to reach a higher place, or NaN.

    That is the prominence of `scipy.signal.find_peaks`. A minimum's is that of the negated curve.
    """
    drawn, heights = _roots(curves.x, curves.values, curves.slopes)
    order = np.argsort(drawn.draw, kind="stable")
    edges = np.searchsorted(drawn.draw[order], np.arange(1, curves.values.shape[1]))
    found = np.full(listed.places.shape[:2], np.nan)
    for draw, own in enumerate(np.split(order, edges)):
        # A curve's turns and its ends are all that prominence depends on.
        outline = to_user(np.r_[curves.values[0, draw], heights[own], curves.values[-1, draw]])
        for index in 0, 1:
            rows = (listed.indices == index) & np.isfinite(listed.places[:, draw, 0])
            tops = 1 + np.searchsorted(drawn.x[own, 0], listed.places[rows, draw, 0])
            with warnings.catch_warnings(action="ignore"):  # Of a prominence of 0.
                found[rows, draw] = signal.peak_prominences((2 * index - 1) * outline, tops)[0]
    return found
