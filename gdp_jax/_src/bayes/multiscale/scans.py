"""What a fit has left in its residuals, scale by scale, by the Mexican hat wavelet.

Widths are counted in rows, so the scan is finest where the data are densest.

Reference: Du, Kibbe and Lin, Bioinformatics 22, 2059 (2006).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from gdp_jax._src.base.numerics import NEVER_ZERO, stack_rows, take
from gdp_jax._src.bayes.multiscale.regression import Rows

_FINEST_HATS, _HATS = (2.0, 2**1.5, 4.0), (2**1.5, 4.0)
"""Standard deviations of the hats, in bins. Each octave doubles the bins."""
_HAT_PER_LINE = 5**0.5
"""The hat that answers a Gaussian line most strongly is this many times as wide."""
_NARROWEST = 1.3
"""In rows. The component of a narrower line could swing freely between them."""
_HAT_REACH, _FEWEST_BINS = 4, 12
_APART = 1.5
"""Bumps are apart if no row is within this many hat widths of both. A hat's side lobes then are no bumps."""
_STEEP, _LASTS = 4, 3
"""An edge is this many times as steep as the curve usually is, and half of its height is left at
this many times its full width on each side."""


class Level(NamedTuple):
    """The wavelet transform at one scale."""

    hat: float
    """Its width, in rows."""
    rows: np.ndarray
    """The middle of each bin."""
    scores: np.ndarray
    """In standard errors."""
    errors: np.ndarray
    """The standard error of the height of a line there."""


class Bumps(NamedTuple):
    """Peaks and dips, in the units of x and y."""

    centre: np.ndarray
    width: np.ndarray
    height: np.ndarray


class Scan:
    """The transform of residuals, after rows with the same x are merged."""

    def __init__(self, residuals: Rows) -> None:
        self._x, which = np.unique(residuals.x, return_inverse=True)
        sums = (np.bincount(which, a) for a in (residuals.weights * residuals.y, residuals.weights))
        self._levels = [_correlated(level, residuals.correlation) for level in _levels(*sums)]

    def _in_x(self, row: np.ndarray, rows: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """A place and a width, from rows to x."""
        count = np.arange(len(self._x))
        low, high = np.clip([row - rows, row + rows], 0, count[-1])
        span = np.interp(high, count, self._x) - np.interp(low, count, self._x)
        return np.interp(row, count, self._x), rows * span / (high - low)

    def bumps(self, least: float) -> Bumps:
        """Those that stand out by `least` standard errors and are apart from all stronger ones."""
        found = [(np.empty(0),) * 4]
        for level in self._levels:
            size = np.abs(level.scores)
            tops = np.flatnonzero((size > least) & (size == ndimage.maximum_filter1d(size, 3)))
            before, top, after = np.pad(size, 1, "reflect")[tops + np.arange(3)[:, None]]
            vertex = (after - before) / np.maximum(4 * top - 2 * before - 2 * after, NEVER_ZERO)
            row = level.rows[tops] + vertex * (level.rows[1] - level.rows[0])
            found.append((top, row, np.full(len(row), level.hat), top * level.errors[tops]))
        strength, row, hat, height = stack_rows(found)
        is_taken, kept = np.zeros(len(self._x), bool), []
        for bump in np.argsort(-strength):
            own = slice(
                max(int(row[bump] - _APART * hat[bump]), 0), int(row[bump] + _APART * hat[bump]) + 1
            )
            if not is_taken[own].any():
                is_taken[own] = True
                kept.append(bump)
        row, hat, height = take((row, hat, height), np.array(kept, int))
        return Bumps(*self._in_x(row, np.maximum(hat / _HAT_PER_LINE, _NARROWEST)), height)

    def ripples(self) -> tuple[float, float, float]:
        """The scale at which the residuals vary the most beyond noise, all along x.

        Gives Whittle's estimate of the log likelihood that it holds, its length and its amplitude.
        """
        best = 0.0, 1.0, 1.0
        for level in self._levels:
            power = max(float(np.mean(level.scores**2)), 1)
            gain = (power - 1 - np.log(power)) / 2 * len(self._x) / (2 * level.hat)
            length = np.median(self._in_x(level.rows, level.hat)[1]) / 2**0.5
            best = max(best, (gain, length, np.median(level.errors) * (power - 1) ** 0.5))
        return best


def steepest_edge(
    x: np.ndarray, curve: np.ndarray, known: list[float]
) -> tuple[float, float, float] | None:
    """The centre, width and height of the steepest narrow rise or fall that the curve does not undo.

    Those at the `known` places are passed over.
    """
    x, first = np.unique(x, return_index=True)
    curve = curve[first]
    slope = np.diff(curve) / np.diff(x)
    slope = np.abs(slope - np.median(slope))
    tops = signal.find_peaks(slope, height=_STEEP * np.median(slope))[0]
    ends = signal.peak_widths(slope, tops, wlen=max(len(x) // 4, 3))[2:]
    low, high = np.interp(np.add(ends, 0.5), np.arange(len(x)), x)
    centre, span = (low + high) / 2, high - low
    near, far = (
        np.interp(centre + k * span, x, curve) - np.interp(centre - k * span, x, curve)
        for k in (1, _LASTS)
    )
    lasts = np.flatnonzero(
        (far * near > near**2 / 2) & (np.abs(centre[:, None] - known) > span[:, None]).all(axis=1)
    )
    if not len(lasts):
        return None
    best = lasts[slope[tops][lasts].argmax()]
    return centre[best], span[best] / (8 * np.log(2)) ** 0.5, abs(near[best])


def _correlated(level: Level, correlation: float) -> Level:
    """The level under AR(1) noise, by that noise's power at the frequency that the hat passes."""
    power = (1 - correlation**2) / (
        1 + correlation**2 - 2 * correlation * np.cos(2**0.5 / level.hat)
    )
    return level._replace(scores=level.scores / power**0.5, errors=level.errors * power**0.5)


def _levels(sums: np.ndarray, weights: np.ndarray) -> Iterator[Level]:
    """From the weighted residuals and the weights. Coarser scales use bins, so the cost is linear."""
    size = 1
    while len(sums) >= _FEWEST_BINS:
        rows = size * np.arange(len(sums)) + (size - 1) / 2
        for hat in _HATS if size > 1 else _FINEST_HATS:
            u = np.arange(-int(_HAT_REACH * hat), int(_HAT_REACH * hat) + 1) / hat
            shape, line = (1 - u**2) * np.exp(-(u**2) / 2), np.exp(-((_HAT_PER_LINE * u) ** 2) / 2)
            response, variance, of_line = (
                ndimage.correlate1d(column, kernel, mode="constant")
                for column, kernel in ((sums, shape), (weights, shape**2), (weights, line**2))
            )
            yield Level(
                size * hat,
                rows,
                response / np.sqrt(variance + NEVER_ZERO),
                (of_line + variance.mean() * 1e-6) ** -0.5,
            )
        sums, weights = (np.add.reduceat(a, np.arange(0, len(a), 2)) for a in (sums, weights))
        size *= 2
