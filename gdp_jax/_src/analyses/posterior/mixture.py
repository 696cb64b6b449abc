"""The proposal: a mixture of normal densities with heavy tails, each of which belongs to a mode.

References: Cappé, Douc, Guillin, Marin and Robert, Statistics and Computing 18, 447 (2008), for
fitting it to weighted draws; Hesterberg, Technometrics 37, 185 (1995), for the defensive tails.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gdp_jax._src.base.numerics import NEVER_ZERO, power_of_two, stack_rows, take
from gdp_jax._src.base.shapes import Numbers, PerRow, Rows
from gdp_jax._src.base.weights import effective_sample_size, log_sum

TAIL_SHARE, TAIL_FREEDOM = 0.1, 3
"""This share of each component is Student's t with so many degrees of freedom, on the same axes."""
_ROWS_PER_COORDINATE = 8
"""A component is fitted only to at least this many effective draws for each coordinate."""
_LEAST_EFFICIENCY = 0.2
"""Weights are flattened for a fit until the effective size is this share of the draws."""
_EM_STEPS, _MOST_TO_SPLIT = 12, 50
"""Above so many dimensions a mode keeps one component, as third moments cost too much."""
_WORTH_SPLITTING = 0.02
"""The gain in the mean log density of held-out draws for which the components are doubled."""


class Mixture(NamedTuple):
    """One row a component."""

    log_weights: Numbers
    means: Numbers
    roots: Numbers
    """(components, d, d): lower Cholesky factors of the covariances."""
    inverse_roots: Numbers
    owners: Numbers
    """The number of each one's mode."""

    @classmethod
    def of(cls, weights: PerRow, means: Rows, covariances: np.ndarray, owners: PerRow) -> "Mixture":
        """The mixture of these normal laws."""
        jitter = np.finfo(float).eps * (
            1e3 * covariances + means[:, None] ** 2 * np.finfo(float).eps
        )
        roots = np.linalg.cholesky(covariances + (jitter + NEVER_ZERO) * np.eye(means.shape[1]))
        return cls(np.log(weights + NEVER_ZERO), means, roots, np.linalg.inv(roots), owners)

    def padded(self, least: int) -> "Mixture":
        """With components of no weight added, so that few shapes are compiled."""
        count = len(self.means)
        rows = np.arange(power_of_two(max(count, least)))
        whole = take(self, rows.clip(max=count - 1))
        return whole._replace(log_weights=np.where(rows < count, whole.log_weights, -np.inf))

    def whitened(self, u: Numbers) -> Numbers:
        """(..., components, d): u in each component's own axes. Works on NumPy and JAX arrays."""
        count, d = self.means.shape
        # One product of matrices serves all components.
        centres = (self.inverse_roots * self.means[:, None]).sum(axis=2)
        return (u @ self.inverse_roots.reshape(-1, d).T).reshape(*u.shape[:-1], count, d) - centres

    def log_parts(self, u: Numbers) -> Numbers:
        """(..., components): the log of each one's weight times its density at u."""
        xp, d = u.__array_namespace__(), self.means.shape[1]
        squares, power = (self.whitened(u) ** 2).sum(axis=-1), (TAIL_FREEDOM + d) / 2
        body = math.log(1 - TAIL_SHARE) - d / 2 * math.log(2 * math.pi)
        tail = math.log(TAIL_SHARE) - d / 2 * math.log(TAIL_FREEDOM * math.pi)
        tail += math.lgamma(power) - math.lgamma(TAIL_FREEDOM / 2)
        shape = xp.logaddexp(body - squares / 2, tail - power * xp.log1p(squares / TAIL_FREEDOM))
        volumes = xp.log(xp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return self.log_weights - volumes + shape


def _em(u: Rows, weights: PerRow, shares: np.ndarray, owner: int) -> tuple[Mixture, np.ndarray]:
    """Expectation–maximisation from each draw's `shares` in the components: the fit, and its shares."""
    d, size = u.shape[1], 1 / (weights @ weights)
    for _ in range(_EM_STEPS if shares.shape[1] > 1 else 1):
        masses = weights @ shares
        is_kept = masses >= min(_ROWS_PER_COORDINATE * d / size, masses.max())
        parts = (weights[:, None] * shares[:, is_kept] / masses[is_kept]).T
        means = parts @ u
        covariances = np.array([(u - m).T * w @ (u - m) for m, w in zip(means, parts, strict=True)])
        fit = Mixture.of(masses[is_kept], means, covariances, np.full(len(means), owner))
        shares = special.softmax(fit.log_parts(u), axis=1)
    return fit._replace(log_weights=special.log_softmax(fit.log_weights)), shares


def _halved(u: Rows, weights: PerRow, fit: Mixture, shares: np.ndarray) -> np.ndarray:
    """The shares, with each component cut in two across the plane in which it is most skewed, as by a bend."""
    halves = []
    for white, share in zip(fit.whitened(u).swapaxes(0, 1), shares.T, strict=True):
        moments = np.array([white.T * (weights * share * column) @ white for column in white.T])
        bends = np.einsum("ijk,ljk->il", moments, moments)
        is_ahead = white @ np.linalg.eigh(bends)[1][:, -2:].sum(axis=1) > 0
        halves += [share * is_ahead, share * ~is_ahead]
    return np.transpose(halves)


def _flattened(log_weights: PerRow) -> PerRow:
    """Weights that sum to 1, raised to the greatest power that leaves enough draws to fit to."""

    def excess(power: float) -> float:
        return effective_sample_size(power * log_weights) - _LEAST_EFFICIENCY * len(log_weights)

    power = (
        1
        if excess(1) >= 0
        else optimize.brentq(excess, 0, 1, xtol=NEVER_ZERO, rtol=0.01, disp=False)
    )
    return special.softmax(power * log_weights)


def fit_mode(u: Rows, log_weights: PerRow, owner: int, most: int) -> Mixture | None:
    """At most `most` components for one mode's draws, or None if those are too few.

    Their number is doubled for as long as that suits draws that were held out.
    """
    if len(u) < _ROWS_PER_COORDINATE * u.shape[1] / _LEAST_EFFICIENCY / 2:
        return None
    weights, is_held = _flattened(log_weights), np.arange(len(u)) % 4 == 0
    rest, own = u[~is_held], weights[~is_held] / weights[~is_held].sum()
    shares, best, height = np.ones((len(rest), 1)), None, -np.inf
    while True:
        fit, shares = _em(rest, own, shares, owner)
        held_out = log_sum(fit.log_parts(u[is_held]).T)
        score = np.average(held_out, weights=weights[is_held])
        if best is not None and not score > height + _WORTH_SPLITTING:
            break
        best, height = fit, score
        if 2 * len(fit.means) > most or u.shape[1] > _MOST_TO_SPLIT:
            break
        shares = _halved(rest, own, fit, shares)
    return _em(u, weights, special.softmax(best.log_parts(u), axis=1), owner)[0]


def joined(parts: list[Mixture], shares: PerRow) -> Mixture:
    """One mixture, in which each part has its share of the weight."""
    return stack_rows(
        [
            part._replace(log_weights=special.log_softmax(part.log_weights) + np.log(share))
            for part, share in zip(parts, shares / shares.sum(), strict=True)
        ]
    )
