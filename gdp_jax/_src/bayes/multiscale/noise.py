"""The noise of each row, from differences of neighbouring residuals, which a poor fit hardly changes.

Reference: Gasser, Sroka and Jennen-Steinmetz, Biometrika 73, 625 (1986).
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, stats

from gdp_jax._src.base.numerics import NEVER_ZERO
from gdp_jax._src.bayes.multiscale.regression import Rows

_ORDER = 3
"""Differences of this order are blind to parabolas, and so to most of a line a few rows wide."""
_FEWEST_ROWS = 24
"""The narrowest window in which a level is estimated."""
_WORTH_VARYING = 5.0
"""The gain in log predictive density for which the level is taken to vary."""
_AGREEMENT = 1.5
"""Windows agree if their intervals of this many standard errors meet."""
_CAP = 4.0
"""A difference counts for at most this many times the typical one nearby."""
MISSTATED = 1.25
"""Noise that exceeds what was given by less than this factor does little harm."""
_OUTLIER_CHANCE, _NEIGHBOURS, _ALONE = 1e-3, 3, 2.5
"""An outlier is as far from a line through its neighbours, this many a side, as one data set in a
thousand would show; and this many times as far as any of them is. A peak lifts its neighbours."""


def _differences(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each row, the combination of its neighbours that is 0 for a parabola and has variance σ²."""
    count = len(x) - _ORDER
    # Ties are parted by a hair, which leaves the difference of the tied rows.
    parted = x + np.arange(len(x)) * 1e-6 / len(x) ** 2 * np.ptp(x) + np.arange(len(x)) * 4e-16
    near = [parted[i : i + count] for i in range(_ORDER + 1)]
    factors = [1 / np.prod([a - b for b in near if b is not a], axis=0) for a in near]
    total = sum(factor * y[i : i + count] for i, factor in enumerate(factors))
    scaled = total / np.sqrt(sum(factor**2 for factor in factors))
    return np.pad(scaled, (_ORDER // 2, _ORDER - _ORDER // 2), "edge")


def _windows(squares: np.ndarray, order: np.ndarray) -> Iterator[tuple[float, int]]:
    """How well a row's neighbours in this order predict its square, with each number of them a side.

    Differences that share a row with it are left out, wherever they come in the order.
    """
    count, sums = len(squares), np.append(0, np.cumsum(squares[order]))
    ranks, size = np.argsort(order), _FEWEST_ROWS // 2
    shared = np.arange(count) + np.arange(-_ORDER, _ORDER + 1)[:, None]
    apart = np.where(
        (shared >= 0) & (shared < count), np.abs(ranks.take(shared, mode="clip") - ranks), count
    )
    shared_squares = squares.take(shared, mode="clip")
    while size < count / 3:
        reach = size + _ORDER
        low, high = np.maximum(ranks - reach, 0), np.minimum(ranks + reach + 1, count)
        total = sums[high] - sums[low] - (shared_squares * (apart <= reach)).sum(axis=0)
        yield _score(squares, total / (high - low - (apart <= reach).sum(axis=0))), size
        size *= 2


def _score(squares: np.ndarray, variances: np.ndarray) -> float:
    """A log density, halved as neighbouring differences share their rows."""
    variances = np.maximum(variances, NEVER_ZERO)
    return float(-np.sum(np.log(variances) + squares / variances) / 4)


def _smoothed(squares: np.ndarray, size: int) -> np.ndarray:
    """Local means that err on the high side, as noise that is taken too low passes for peaks.

    Each is at least that of the widest window that agrees with all the narrower ones (Lepski's rule).
    """
    mean = widest = ndimage.uniform_filter1d(squares, 2 * size + 1, mode="reflect")
    # The greatest mean nearby keeps a sudden rise from being blurred into the calm beside it.
    near = ndimage.uniform_filter1d(ndimage.maximum_filter1d(mean, size + 1), size + 1)
    low, high = np.zeros(len(squares)), np.full(len(squares), np.inf)
    while size < len(squares):
        room = np.exp(_AGREEMENT * (2 / size) ** 0.5)
        low, high = np.maximum(low, mean / room), np.minimum(high, mean * room)
        widest, size = np.where(low <= high, mean, widest), 2 * size
        mean = ndimage.uniform_filter1d(squares, 2 * size + 1, mode="reflect")
    return np.maximum(near, widest)


def deviations(
    x: np.ndarray, residuals: np.ndarray, fitted: np.ndarray, least: float
) -> np.ndarray:
    """Each row's standard deviation: one for all, or one that changes along x or with the fitted value.

    Cross-validation chooses among these. None is below `least`.
    """
    squares = _differences(x, residuals) ** 2
    medians = ndimage.median_filter(squares, _FEWEST_ROWS + 1, mode="reflect")
    typical = medians / stats.chi2.median(1)
    squares = np.minimum(squares, _CAP**2 * np.maximum(typical, np.median(typical)) + least**2)
    squares = squares + least**2 * np.maximum(1 - typical / least**2, 0)
    variances = np.full(len(x), squares.mean())
    best = _score(squares, variances) + _WORTH_VARYING
    for order in np.arange(len(x)), np.argsort(fitted, kind="stable"):
        score, size = max(_windows(squares, order), default=(-np.inf, 0))
        if score > best:
            best, variances[order] = score, _smoothed(squares[order], size)
    return np.sqrt(np.maximum(variances, least**2))


def outliers(rows: Rows) -> np.ndarray:
    """Whether each row stands alone, far from its neighbours. The rows at the ends are not judged."""
    count, offsets = len(rows.x), np.delete(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), _NEIGHBOURS)
    inner = np.arange(_NEIGHBOURS, count - _NEIGHBOURS)
    x, y = (column[inner + offsets[:, None]] - column[inner] for column in rows[:2])
    across, up = x - x.mean(axis=0), y - y.mean(axis=0)
    slope = (across * up).sum(axis=0) / ((across**2).sum(axis=0) + NEVER_ZERO)
    distance = np.abs(y.mean(axis=0) - slope * x.mean(axis=0))
    error = np.sqrt((1 + 1 / len(offsets)) / rows.weights[inner])
    found = np.zeros(count, bool)
    worst = np.abs(up - slope * across).max(axis=0)
    limit = stats.t.isf(_OUTLIER_CHANCE / 2 / count, count / 2) * error
    # On the flank of a sharp peak, a row that keeps within its neighbours' range may well be a turn.
    is_on_a_peak = (worst > limit.min(initial=np.inf)) & (distance < np.ptp(y, axis=0))
    found[inner] = (distance > np.maximum(limit, _ALONE * worst)) & ~is_on_a_peak
    return found
