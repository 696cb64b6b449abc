"""How well some calls foresee each call, under an exact GP with given settings.

Reference: Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), section 5.4.2.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from gdp_jax._src.analyses.expensive.warps import Warp
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.gp.bases import KernelBasis, design_matrix
from gdp_jax._src.bayes.gp.kernels import Parted

PRIOR = gp.Prior(1e-3, 1e-3)
"""A vague one, for warped values in the unit cube."""
JITTER = 1e-11
_ANY_SIZE = 2.5
"""The log of the number of sizes of error that can be told apart, from the jitter to the whole range."""
MOST_ROWS = 512
"""A check sees at most this many numbers, as it costs their cube."""


@functools.partial(jax.jit, static_argnames="with_gradients")
def _gram(kernel: Parted, x: jax.Array, scales: jax.Array, with_gradients: bool) -> jax.Array:
    basis = KernelBasis(scales, jnp.eye(x.shape[1] + 1), x, kernel, with_gradients)
    return design_matrix(basis, x, with_gradients)


def most_calls(data: gp.Observations) -> int:
    """The number that give `MOST_ROWS` numbers."""
    return max(MOST_ROWS // (1 + data.inputs.shape[1] * (data.gradients is not None)), 8)


class Forecasts(NamedTuple):
    """Of each call, from the kept calls other than itself."""

    errors: np.ndarray
    """In the warped value."""
    squares: np.ndarray
    """The mean square of the errors in its value and its gradient, in standard deviations."""
    log_densities: np.ndarray
    loose_densities: np.ndarray
    """The same if the error may be of any larger size, with each decade as likely as another."""
    chances: np.ndarray
    """Of an error so large."""
    evidence: float
    """The log density of all the kept calls."""


class Validation:
    """The covariance of some calls, with the numbers of each call together."""

    def __init__(
        self, data: gp.Observations, warp: Warp, kernel: gp.Kernel, scales: np.ndarray
    ) -> None:
        padded, (count, d) = warp.observations(data), data.inputs.shape
        gram = _gram(
            Parted.of(kernel), np.nan_to_num(padded.inputs), scales, padded.gradients is not None
        )
        y, rows, own = padded.values[:count, None], np.arange(count)[:, None], np.ones(1)
        if padded.gradients is not None:
            y = np.hstack([y, padded.gradients[:count]])
            rows = np.hstack([rows, len(padded.values) + d * rows + np.arange(d)])
            own = np.append(1, np.asarray(gram).diagonal()[-d:])
        # In these units each row has a variance of about 1, and a missing number is an independent 0.
        self._is_known = np.isfinite(y)
        factors = (self._is_known / np.sqrt(own)).ravel()
        self._gram = (
            np.asarray(gram)[np.ix_(rows.ravel(), rows.ravel())] * factors * factors[:, None]
        )
        self._gram += np.diag(~self._is_known.ravel())
        self._y = np.nan_to_num(y) * factors.reshape(y.shape)
        self._jacobians = warp.log_jacobians(data) - self._is_known @ np.log(own) / 2

    @staticmethod
    def _log_t(squares: np.ndarray, count: np.ndarray, shape: float, rate: float) -> np.ndarray:
        """Student's density of `count` numbers, but for the determinant, if σ⁻² ~ Gamma(shape, rate)."""
        total = shape + count / 2
        constant = (
            special.gammaln(total) - special.gammaln(shape) - count / 2 * np.log(2 * np.pi * rate)
        )
        return constant - total * np.log1p(squares / 2 / rate)

    def evidences(self, noises: np.ndarray) -> np.ndarray:
        """The log density of all the calls, with each of these shares of the kernel's variance as noise."""
        spectrum, axes = np.linalg.eigh(self._gram)
        variances = np.maximum(spectrum, 0) + noises[:, None]
        squares = ((self._y.ravel() @ axes) ** 2 / variances).sum(axis=1)
        volume = np.log(variances).sum(axis=1) - (~self._is_known).sum() * np.log1p(noises)
        density = self._log_t(squares, self._is_known.sum(), PRIOR.shape, PRIOR.rate)
        return density - volume / 2 + self._jacobians.sum()

    def forecasts(self, noise: float, is_kept: np.ndarray | None = None) -> Forecasts:
        """With this share of the kernel's variance as noise. By default all the calls are kept."""
        (count, each), counts = self._y.shape, self._is_known.sum(axis=1)
        is_kept = np.ones(count, bool) if is_kept is None else is_kept
        kept, out = np.flatnonzero(np.repeat(is_kept, each)), np.flatnonzero(~is_kept)
        gram = self._gram + np.diag(noise * self._is_known.ravel())
        factor = np.linalg.cholesky(gram[np.ix_(kept, kept)])
        inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
        white = inverse @ self._y[is_kept].ravel()

        covariances, errors = np.empty((count, each, each)), np.empty((count, each))
        columns = inverse.T.reshape(-1, each, len(kept))
        covariances[is_kept] = np.linalg.inv(columns @ columns.mT)
        errors[is_kept] = (covariances[is_kept] @ (columns @ white)[..., None])[..., 0]
        blocks = gram.reshape(count, each, -1)[out]
        across = linalg.solve_triangular(
            factor, blocks[..., kept].reshape(-1, len(kept)).T, lower=True
        )
        across = across.T.reshape(len(out), each, len(kept))
        own = gram.reshape(count, each, count, each)[out, :, out]
        covariances[out], errors[out] = own - across @ across.mT, self._y[out] - across @ white

        variances, axes = np.linalg.eigh(covariances)
        variances = np.maximum(variances, noise)
        squares = ((errors[:, None] @ axes)[:, 0] ** 2 / variances).sum(axis=1)
        # σ too is learnt without the call itself.
        shape = PRIOR.shape + (counts[is_kept].sum() - counts * is_kept) / 2
        rate = PRIOR.rate + np.maximum(white @ white - squares * is_kept, 0) / 2
        scores = squares / counts * shape / rate
        volumes = self._jacobians - np.log(variances).sum(axis=1) / 2
        sizes = np.maximum(scores, 1) * rate / shape
        loose = -(counts * np.log(2 * np.pi * sizes) + squares / sizes) / 2 - _ANY_SIZE
        evidence = self._log_t(white @ white, counts[is_kept].sum(), PRIOR.shape, PRIOR.rate)
        return Forecasts(
            errors[:, 0],
            scores,
            volumes + self._log_t(squares, counts, shape, rate),
            volumes + loose,
            special.fdtrc(counts, 2 * shape, scores),
            float(evidence - np.log(factor.diagonal()).sum() + self._jacobians[is_kept].sum()),
        )
