"""Noise that is correlated from row to row: white noise through a low-pass filter, with more white noise on top.

The filter is a first-order lag, a moving average or a Gaussian. A curve is fitted under the AR(1) law that has as
much power at zero frequency, and no less at any other that a curve can hold. That is exact for AR(1) noise, and
cautious for the rest.

Reference: Brockwell and Davis, Time Series: Theory and Methods (1991), section 8.7, for the likelihood.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal, stats

_MEMORY = 64
"""Each row is foreseen from this many before it."""
_LAGS = np.arange(4 * _MEMORY)
_LAG_TIMES, _AVERAGES, _GAUSSIANS = (
    np.geomspace(1.2, 30, 20),
    range(2, 13),
    np.geomspace(0.8, 8, 16),
)
"""In rows: correlation times, lengths of a moving average, and length scales. Anything slower is signal."""
_WHITE_SHARES = (1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8)
_FREQUENCIES = np.linspace(0.02, 1, 50)
"""In radians a row. A line 1.5 rows wide has little power above these."""
_COST, _SLOW_COST = 3.0, 30.0
"""Log prior odds against any correlation; and more, times the share of the rows that one correlation time takes."""
_SWINGS, _STANDARD_ERRORS = -0.3, 3
"""No such noise has a correlation below the first, by more than chance."""
_SKEWNESS, _KURTOSIS = 0.5, 1.5
"""Ripples with more of either, by more than chance, are lines."""


class Colour(NamedTuple):
    """A law of stationary noise, with a variance of 1."""

    correlations: np.ndarray
    is_smooth: bool = False
    """Whether its filter is Gaussian, so that it is also the law of a smooth curve."""

    @property
    def time(self) -> float:
        """The number of rows that are worth one independent row."""
        return float(2 * self.correlations.sum() - 1)

    @property
    def whitener(self) -> np.ndarray:
        """Each of its rows gives the error in foreseeing a row from those before it, with a variance of 1."""
        factor = np.linalg.cholesky(linalg.toeplitz(self.correlations[: _MEMORY + 1]))
        return linalg.lapack.dtrtri(factor, lower=True)[0]

    def whitened(self, noise: np.ndarray) -> np.ndarray:
        """The errors of all the rows."""
        whitener, count = self.whitener, min(len(noise), _MEMORY)
        later = signal.lfilter(whitener[-1, ::-1], 1, noise)[count:]
        return np.append(whitener[:count, :count] @ noise[:count], later)

    def envelope(self) -> tuple[float, float]:
        """The correlation and the standard deviation of the AR(1) law under which a curve is fitted."""
        spectrum = 2 * np.cos(np.outer(_FREQUENCIES, _LAGS)) @ self.correlations - 1
        fall = ((self.time / spectrum - 1) / (2 - 2 * np.cos(_FREQUENCIES))).min()
        time = np.sqrt(1 + 4 * fall)
        return (time - 1) / (time + 1), (self.time / time) ** 0.5


@functools.cache
def _family() -> tuple[list[Colour], np.ndarray]:
    """The colours, of which the first is white, and their whiteners."""
    filters = [(((time - 1) / (time + 1)) ** _LAGS, False) for time in _LAG_TIMES]
    filters += [(np.maximum(1 - _LAGS / length, 0), False) for length in _AVERAGES]
    filters += [(np.exp(-((_LAGS / length) ** 2) / 2), True) for length in _GAUSSIANS]
    white = 1.0 * (_LAGS == 0)
    colours = [Colour(white)] + [
        Colour((1 - share) * shape + share * white, is_smooth)
        for shape, is_smooth in filters
        for share in _WHITE_SHARES
    ]
    return colours, np.array([colour.whitener for colour in colours])


class Coloured(NamedTuple):
    """The law of some rows' noise."""

    colour: Colour
    deviations: np.ndarray
    log_density: float
    """Of the rows, and of the choice of that colour."""
    gain: float
    """Over white noise."""


def likeliest(noise: np.ndarray, shape: np.ndarray) -> Coloured:
    """The colour and the level of noise whose standard deviations are some multiple of `shape`."""
    (colours, whiteners), scaled = _family(), noise / shape
    count, first = len(noise), min(len(noise), _MEMORY)
    squares = ((whiteners[:, :first, :first] @ scaled[:first]) ** 2).sum(axis=1)
    if count > first:
        windows = np.lib.stride_tricks.sliding_window_view(scaled, _MEMORY + 1)
        products = sum(
            part.T @ part for part in map(np.array, np.array_split(windows, 1 + count // 4096))
        )
        squares += ((whiteners[:, -1] @ products) * whiteners[:, -1]).sum(axis=1)
    logs = np.log(np.diagonal(whiteners, axis1=1, axis2=2))
    volumes = logs[:, :first].sum(axis=1) + (count - first) * logs[:, -1] - np.log(shape).sum()
    densities = volumes - count / 2 * (np.log(2 * np.pi * squares / count) + 1)
    densities[1:] -= _COST + _SLOW_COST * np.array([each.time for each in colours[1:]]) / count
    best = np.argmax(densities)
    level = np.sqrt(squares[best] / count)
    return Coloured(colours[best], level * shape, densities[best], densities[best] - densities[0])


def swings(noise: np.ndarray, colour: Colour) -> bool:
    """Whether the rows go up and down more regularly than noise of this colour can, as a cycle does."""
    centred = noise - noise.mean()
    products = signal.correlate(centred, centred)[len(noise) - 1 :][: len(_LAGS) // 2]
    chance = _STANDARD_ERRORS * np.sqrt(
        (2 * colour.correlations @ colour.correlations - 1) / len(noise)
    )
    return bool(products.min() < min(_SWINGS, -chance) * products[0])


def is_normal(noise: np.ndarray, colour: Colour) -> bool:
    """Whether the rows are about as normal as noise of this colour would be."""
    chance = _STANDARD_ERRORS * np.sqrt(6 * (2 * (colour.correlations**3).sum() - 1) / len(noise))
    return (
        abs(stats.skew(noise)) < _SKEWNESS + chance
        and stats.kurtosis(noise) < _KURTOSIS + 2 * chance
    )
