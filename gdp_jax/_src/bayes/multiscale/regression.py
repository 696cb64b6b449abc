"""The posterior of a sum of components, given every row, and the evidence for its parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import Selection
from gdp_jax._src.bayes.multiscale import components as prior
from gdp_jax._src.bayes.multiscale.components import DEGREE, POWERS, Basis, Component
from gdp_jax._src.bayes.multiscale.frontal import Factor, Pattern

_JITTER = 1e-13
"""Components overlap, so the data's precision is singular. This share is added to its diagonal."""


class Rows(NamedTuple):
    """Data in the order of x, which lies in [0, 1]."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    """One over each row's variance, or 0 for a row that is set aside."""
    correlation: float = 0.0
    """Of neighbours' errors, which then follow an AR(1) law."""
    counts: np.ndarray | None = None
    """Those for which y stands, if they are too few to be normal."""

    def part(self, which: Selection) -> "Rows":
        """Some of the rows."""
        x, y, weights, counts = take((self.x, self.y, self.weights, self.counts), which)
        return Rows(x, y, weights, self.correlation, counts)

    def precision(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of the errors' precision, and the next one. No row may be set aside."""
        rho, roots = self.correlation, np.sqrt(self.weights / (1 - self.correlation**2))
        return roots**2 * np.pad(
            np.full(len(roots) - 2, 1 + rho**2), 1, constant_values=1
        ), -rho * roots[1:] * roots[:-1]

    def weighed(self) -> np.ndarray:
        """That precision times y."""
        own, beside = self.precision()
        return own * self.y + np.append(beside * self.y[1:], 0) + np.append(0, beside * self.y[:-1])

    def log_constant(self) -> float:
        """Of the errors' density."""
        shared = (len(self.y) - 1) * np.log1p(-(self.correlation**2))
        return float(np.log(self.weights / (2 * np.pi)).sum() - shared) / 2

    def log_density(self) -> float:
        """Of y as noise."""
        used = self.part(self.weights > 0)
        return used.log_constant() - float(used.y @ used.weighed()) / 2


class Parameters(NamedTuple):
    """Logarithms of each component's amplitude and length in knots, and of a factor on the noise."""

    amplitudes: np.ndarray
    lengths: np.ndarray
    noise: float

    @classmethod
    def of(cls, components: Sequence[Component], noise: float) -> "Parameters":
        """Those that the components hold."""
        own = np.log([(each.amplitude, each.length / each.spacing) for each in components])
        return cls(own[:, 0], own[:, 1], noise)

    def applied_to(self, components: Sequence[Component]) -> tuple[Component, ...]:
        """The components, holding these parameters."""
        return tuple(
            each._replace(amplitude=amplitude, length=length * each.spacing)
            for each, amplitude, length in zip(components, *np.exp(self[:2]), strict=True)
        )


def _normal_equations(basis: Basis, rows: Rows) -> tuple[sparse.coo_array, np.ndarray]:
    """BᵀWB and BᵀWy. Independent rows enter only through their moments on each piece."""
    (piece, along), pieces = basis.locate(rows.x), len(basis.breaks) - 1
    (own, beside), weighed = rows.precision(), rows.weighed()
    term, moments, sums = np.ones(len(along)), [], []
    for power in range(2 * DEGREE + 1):
        moments.append(np.bincount(piece, term * own, pieces))
        if power <= DEGREE:
            sums.append(np.bincount(piece, term * weighed, pieces))
        term = term * along
    blocks = np.transpose(moments)[:, POWERS[:, None] + POWERS]
    gram = sparse.bsr_array((blocks, np.arange(pieces), np.arange(pieces + 1))).tocsr()
    if rows.correlation:
        starts, shape = np.arange(len(along) + 1), (len(along), gram.shape[1])
        powers = np.vander(along, len(POWERS), increasing=True)[:, None]
        design = sparse.bsr_array((powers, piece, starts), shape).tocsr()
        across = design[:-1].T @ (sparse.diags_array(beside) @ design[1:])
        gram += across + across.T
    back = basis.to_polynomials.T.tocsr()
    return (back @ (gram @ basis.to_polynomials)).tocoo(), back @ np.transpose(sums).ravel()


def _pattern(components: Sequence[Component], rows: Rows) -> Pattern:
    """A local component's coefficients all count as coupled, which `Regression.gains` needs."""
    starts, ends = [], []
    for each in components:
        knots = each.knots
        starts.append(np.full(each.size, knots[0]) if each.is_local else knots[: each.size])
        ends.append(knots[DEGREE + 1 :] + each.is_edge)
    first, last = np.concatenate(starts), np.concatenate(ends)
    if rows.correlation:
        # A coefficient then acts also on the row that follows its own.
        own, following = rows.x.searchsorted(first), rows.x.searchsorted(last)
        reach = np.nextafter(np.append(rows.x, -np.inf)[following], np.inf)
        last = np.where(own < following, np.maximum(last, reach), last)
    return Pattern.of(first, last)


class Regression:
    """Components and rows, laid out so that trying other parameters does not touch the rows."""

    def __init__(self, components: Sequence[Component], rows: Rows) -> None:
        self.components, self.basis = components, Basis.of(components)
        rows = rows if rows.weights.all() else rows.part(rows.weights > 0)
        self.pattern = pattern = _pattern(components, rows)
        self.owner = np.repeat(np.arange(len(components)), [each.size for each in components])
        self.bands, self.spectrum = prior.differences(components)

        gram, right = _normal_equations(self.basis, rows)
        places = pattern.places(*gram.coords)
        self.data = np.zeros(pattern.shape)
        """The panels of the data's precision, with the right-hand side."""
        jittered = gram.data * (1 + _JITTER * (gram.row == gram.col))
        self.data.flat[places[places >= 0]] = jittered[places >= 0]
        self.data.reshape(-1, pattern.shape[2])[pattern.rank, -1] = right
        self.count, self.squares = len(rows.y), float(rows.y @ rows.weighed())
        self.typical_noise = float(np.median(rows.weights)) ** -0.5
        self.constant = rows.log_constant()

        first, offset = np.nonzero(self.bands[:, -1])
        self.entries = np.tile(first * len(POWERS) + offset, 2)
        self.places = np.append(
            pattern.places(first, first + offset), pattern.places(first + offset, first)
        )
        """Where in the panels those `entries` of the prior's flattened band go."""

    def _prior(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each coefficient: the series, its row of the precision's band, and an eigenvalue."""
        series = prior.series(parameters.amplitudes, parameters.lengths)[self.owner]
        return series, np.einsum("jp,jpo->jo", series, self.bands), (series * self.spectrum).sum(1)

    def condition(self, parameters: Parameters) -> tuple[Factor, float]:
        """The posterior of the coefficients, and the log evidence."""
        _, band, eigenvalues = self._prior(parameters)
        precision = np.exp(-2 * parameters.noise)
        panels = self.data.ravel() * precision
        panels[self.places] += band.ravel()[self.entries]
        panels[self.pattern.dummies()] = 1
        factor = Factor.of(self.pattern, panels.reshape(self.data.shape))
        misfit = precision * self.squares - factor.explained
        volume = factor.log_determinant - np.log(eigenvalues).sum()
        return factor, self.constant - self.count * parameters.noise - (misfit + volume) / 2

    def evidence_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]:
        """The log evidence, and its derivatives by Fisher's identity."""
        factor, evidence = self.condition(parameters)
        series, _, eigenvalues = self._prior(parameters)
        mean, half = factor.mean(), len(self.entries) // 2
        covariance = np.zeros(self.bands[:, 0].shape)
        covariance.flat[self.entries[:half]] = factor.covariances()[self.places[:half]]
        products = mean[:, None] * mean.take(np.arange(len(mean))[:, None] + POWERS, mode="clip")
        spread, size = (
            series * np.einsum("jpo,jo->jp", self.bands, part * np.where(POWERS, 2, 1))
            for part in (covariance, products)
        )
        by_series = (series * self.spectrum / eigenvalues[:, None] - spread - size) / 2
        squares = np.exp(-2 * parameters.noise) * self.squares - factor.explained - size.sum()
        return evidence, Parameters(
            np.bincount(self.owner, -2 * by_series.sum(axis=1)),
            np.bincount(self.owner, by_series @ (2 * POWERS - 1)),
            squares + len(mean) - spread.sum() - self.count,
        )

    def gains(self, parameters: Parameters) -> np.ndarray:
        """The log evidence that would be lost without each local component, by the Savage–Dickey ratio."""
        is_local = np.array([each.is_local for each in self.components])
        if not is_local.any():
            return np.empty(0)
        own = np.flatnonzero(is_local[self.owner]).reshape(is_local.sum(), -1)
        factor = self.condition(parameters)[0]
        covariance = factor.covariances()[self.pattern.places(own[..., None], own[:, None])]
        variances, axes = np.linalg.eigh(covariance)
        variances = np.maximum(variances, _JITTER * variances[:, -1:])
        squares = (axes.mT @ factor.mean()[own, None])[..., 0] ** 2 / variances
        return (squares + np.log(variances * self._prior(parameters)[2][own])).sum(axis=1) / 2
