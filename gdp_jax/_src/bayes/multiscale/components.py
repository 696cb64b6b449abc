"""The prior: a sum of independent Gaussian processes on [0, 1], each with its own length scale.

A component is a quintic spline on evenly spaced knots. The precision of its coefficients is a
polynomial in their second difference: the Taylor series of the reciprocal of the squared
exponential's spectrum. So the component is close to that process, and its precision is banded.
A *global* component spans the data. A *local* one is tapered by a Gaussian, and holds one line;
or it is the running sum of such a one, and holds an edge.

Reference for the series: Hartikainen and Särkkä, IEEE Machine Learning for Signal Processing (2010).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, sparse, special

from gdp_jax._src.base.shapes import Numbers

DEGREE = 5
"""Of the splines and of the series. They are equal, so that the prior couples no more than the data."""
POWERS = np.arange(DEGREE + 1)
LENGTHS = (1.0, 16.0)
"""The range of a length scale, in knots. Above it the precision is too ill-conditioned."""
_MANY_SCALES = 20
_KNOTS_PER_SCALE, _KNOTS_PER_UNSURE_SCALE, _FEWEST_KNOTS = 2.5, 4.0, 16
"""A length scale that fits only a few times into the data is uncertain, so it gets room to shrink."""
_MARGIN = 2.0
"""Length scales by which a global component reaches past the data, as it falls to 0 at its ends."""
_LINE_KNOTS, _LINE_SPACING, _TAPER, _LINE_LENGTH = 15, 0.6, 1.2, 1.5
"""The last three are in widths of the line. By Mehler's formula they make a Gaussian of that width
the leading eigenfunction, and give each next one a fifth of the variance."""
_TREND_SPACING, _TREND_AMPLITUDE = 10.0, 30.0
"""A component this long is a straight line within the data, with a slope of a few units."""
_CARDINAL = interpolate.BSpline.basis_element(np.arange(DEGREE + 2), extrapolate=False)
_TAYLOR = np.array(
    [
        [
            _CARDINAL(POWERS, i + j) / math.factorial(i) / math.factorial(j)
            if i + j <= DEGREE
            else 0 * POWERS
            for j in POWERS
        ]
        for i in POWERS
    ]
)
"""[i, j, k]: the coefficient of sⁱ tʲ in the cardinal B-spline at k + s + t."""


class Component(NamedTuple):
    """One process of the sum."""

    centre: float
    spacing: float
    """Of the knots."""
    size: int
    """The number of coefficients."""
    amplitude: float
    length: float
    taper: float = np.inf
    """The standard deviation of the Gaussian that multiplies it."""
    is_edge: bool = False
    """Whether its coefficients are increments, so that it ends at another level than it began."""

    @property
    def is_local(self) -> bool:
        """Whether it is tapered."""
        return self.taper < np.inf

    @property
    def width(self) -> float:
        """The standard deviation of the line that a local component was made for."""
        return self.taper / _TAPER

    @property
    def knots(self) -> np.ndarray:
        """Coefficient j acts between knots j and j + DEGREE + 1."""
        return self.centre + self.spacing * (
            np.arange(self.size + DEGREE + 1) - (self.size + DEGREE) / 2
        )


def trend() -> Component:
    """The level and the slope. It is the first component of every model, and is not tuned."""
    return Component(0.5, _TREND_SPACING, DEGREE + 1, _TREND_AMPLITUDE, _TREND_SPACING)


def everywhere(amplitude: float, length: float, finest: float) -> Component:
    """A global component, whose knots are no closer than `finest`."""
    each = _KNOTS_PER_SCALE if length * _MANY_SCALES < 1 else _KNOTS_PER_UNSURE_SCALE
    spacing = max(min(length / each, 1 / _FEWEST_KNOTS), finest)
    length = float(np.clip(length, *spacing * np.array(LENGTHS)))
    size = int(np.ceil((1 + 2 * _MARGIN * length) / spacing)) + DEGREE
    return Component(0.5, spacing, size, amplitude, length)


def line(centre: float, width: float, height: float) -> Component:
    """A local component for a peak or a dip with this standard deviation."""
    return Component(
        centre, _LINE_SPACING * width, _LINE_KNOTS, height, _LINE_LENGTH * width, _TAPER * width
    )


def edge(centre: float, width: float, height: float) -> Component:
    """A local component for a rise or a fall whose slope is such a line."""
    return line(centre, width, height * _LINE_SPACING / (2 * np.pi) ** 0.5)._replace(is_edge=True)


def series(log_amplitude: Numbers, log_length: Numbers) -> Numbers:
    """The multiples of the powers of the second difference that sum to the precision.

    The length is in knots. The powers run along a new last axis.
    """
    xp = log_length.__array_namespace__()
    square = xp.exp(2 * log_length)[..., None]
    scale = xp.exp(-2 * log_amplitude)[..., None] / xp.sqrt(2 * np.pi * square)
    return scale * (square / 2) ** POWERS / special.factorial(POWERS)


def differences(components: Sequence[Component]) -> tuple[np.ndarray, np.ndarray]:
    """The powers of the second difference of all the coefficients, and their eigenvalues.

    The first is indexed by coefficient, power and distance above the diagonal; the second by
    eigenvalue and power.
    """
    ranks = np.concatenate([np.arange(1, each.size + 1) for each in components])
    sizes = np.concatenate([np.full(each.size, each.size) for each in components])
    beside = -1.0 * (ranks < sizes)[:-1]
    second = sparse.diags_array([beside, np.full(len(ranks), 2.0), beside], offsets=(-1, 0, 1))
    power, bands = sparse.eye_array(len(ranks)).tocsr(), np.zeros((len(ranks), *POWERS.shape * 2))
    for exponent in POWERS:
        for offset in range(exponent + 1):
            bands[: len(ranks) - offset, exponent, offset] = power.diagonal(offset)
        power = power @ second
    return bands, (2 * np.sin(np.pi * ranks / (2 * sizes + 2)))[:, None] ** (2 * POWERS)


class Basis(NamedTuple):
    """The sum of the components as a polynomial on each piece between neighbouring knots."""

    breaks: np.ndarray
    to_polynomials: sparse.csr_array
    """From the coefficients to those of each piece, in a variable that runs from 0 to 1 on it."""

    @classmethod
    def of(cls, components: Sequence[Component]) -> "Basis":
        """The basis on [0, 1]."""
        breaks = np.unique(
            np.concatenate([[0, 1], *(each.knots for each in components)]).clip(0, 1)
        )
        blocks = [_polynomials(each, breaks) for each in components]
        starts = np.cumsum([0] + [each.size for each in components])
        values, rows = (np.concatenate([block[part] for block in blocks]) for part in (0, 1))
        columns = np.concatenate([b[2] + start for b, start in zip(blocks, starts, strict=False)])
        shape = len(POWERS) * (len(breaks) - 1), starts[-1]
        return cls(breaks, sparse.csr_array((values, (rows, columns)), shape))

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The piece of each x, and how far along it x lies."""
        piece = np.searchsorted(self.breaks[1:-1], x, "right")
        return piece, (x - self.breaks[piece]) / np.diff(self.breaks)[piece]

    def function(self, coefficients: np.ndarray) -> interpolate.PPoly:
        """The function with these coefficients, or one for each column of them."""
        pieces = np.reshape(
            self.to_polynomials @ coefficients, (len(self.breaks) - 1, len(POWERS), -1)
        )
        pieces = (pieces / (np.diff(self.breaks)[:, None] ** POWERS)[..., None]).swapaxes(0, 1)
        return interpolate.PPoly(
            pieces[::-1].reshape(*pieces.shape[:2], *coefficients.shape[1:]), self.breaks
        )


def _polynomials(component: Component, breaks: np.ndarray) -> tuple[np.ndarray, ...]:
    """One component's entries of `Basis.to_polynomials`, with their rows and columns."""
    knots, spacing = component.knots, component.spacing
    pieces = np.arange(*np.searchsorted(breaks, knots[[0, -1]].clip(0, 1)))
    low, width = breaks[pieces], breaks[pieces + 1] - breaks[pieces]
    last = np.searchsorted(knots, low, "right") - 1
    along = ((low - knots[last]) / spacing)[:, None]
    shifted = (along**POWERS @ _TAYLOR.reshape(len(POWERS), -1)).reshape(-1, *_TAYLOR.shape[1:])
    values = shifted * ((width[:, None] / spacing) ** POWERS)[..., None]
    columns = (last[:, None] - POWERS)[:, None]
    if component.is_edge:
        # Each column is the sum of its spline and all later ones, which is 1 once they overlap in full.
        columns, later = np.arange(component.size), np.arange(pieces[0], len(breaks) - 1)
        behind = np.append(last, np.full(len(later) - len(last), len(knots)))[:, None] - columns
        sums = np.zeros((len(later), len(POWERS), len(POWERS) + 1))
        sums[: len(last), :, 1:-1], sums[:, 0, -1] = values.cumsum(axis=2)[..., :-1], 1
        values, pieces = np.take_along_axis(sums, behind.clip(-1, DEGREE)[:, None] + 1, 2), later
    offsets = (columns - (component.size - 1) / 2) * spacing
    values = values * np.exp(-((offsets / component.taper) ** 2) / 2)
    rows = (len(POWERS) * pieces[:, None] + POWERS)[..., None]
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    is_own = (columns >= 0) & (columns < component.size) & (values != 0)
    return values[is_own], rows[is_own], columns[is_own]
