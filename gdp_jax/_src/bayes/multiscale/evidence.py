"""The log posterior of the parameters that chains move, as a JAX function.

They are the amplitude and the length scale of the finest global component, and the noise. These
decide between a smooth reading of the data and a rough one. The rest keep their most probable values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.bayes.multiscale import components as prior
from gdp_jax._src.bayes.multiscale import frontal, tuning
from gdp_jax._src.bayes.multiscale.regression import Parameters, Regression

_FEWEST_BLOCKS = 8
_NUDGE, _WIDEST = 0.01, 1.5
"""The step of the differences that give the Hessian, and the most that a standard deviation may be."""


class Evidence(NamedTuple):
    """A `Regression` as arrays, padded to one of a few shapes. z is the change in the free parameters."""

    blocks: np.ndarray
    """The number that are not padding."""
    data: np.ndarray
    entries: np.ndarray
    """For each place in the panels, its entry of the prior's band, after a 0 and a 1."""
    sources: np.ndarray
    bands: np.ndarray
    spectrum: np.ndarray
    start: np.ndarray
    """(2, coefficients): the log amplitude and the log length of each coefficient's component."""
    moved_by: np.ndarray
    """(2, coefficients, parameters): the derivatives of those by z."""
    noise: np.ndarray
    """The log of the factor on the noise, and then its derivatives by z."""
    rows: np.ndarray
    squares: np.ndarray
    prior: tuning.Prior

    def log_posterior(self, z: Array) -> Array:
        """Up to a constant."""
        amplitudes, lengths = self.start + self.moved_by @ z
        noise, series = self.noise[0] + self.noise[1:] @ z, prior.series(amplitudes, lengths)
        band = jnp.append(jnp.arange(2.0), (series[..., None] * self.bands).sum(axis=1))
        precision = jnp.exp(-2 * noise)

        def step(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            panel = precision * self.data[block] + band[self.entries[block]]
            update, share = frontal.eliminate(carry[0], panel, self.sources[block])
            return update, carry[1] + share

        slots = self.data.shape[2] - frontal.BLOCK
        update, volume = jax.lax.fori_loop(0, self.blocks, step, (jnp.zeros((slots, slots)), 0.0))
        eigenvalues = (series * self.spectrum).sum(axis=1)
        volume -= jnp.log(jnp.where(self.spectrum[:, 0] > 0, eigenvalues, 1)).sum()
        misfit = precision * self.squares + update[-1, -1]
        height = self.prior.log_density(z) - self.rows * noise - (misfit + volume) / 2
        shortest, longest = np.log(prior.LENGTHS) + [-1e-9, 1e-9]
        is_allowed = ((lengths >= shortest) & (lengths <= longest)).all() & jnp.isfinite(height)
        return jnp.where(is_allowed, height, -jnp.inf)


class FreeParameters:
    """The parameters that chains move, as changes z from the most probable ones."""

    def __init__(self, regression: Regression, noise: float, learns_noise: bool) -> None:
        parts = regression.components
        lengths = [np.inf if each.is_local else each.length for each in parts]
        finest = int(np.argmin(lengths))
        self.regression, self.best = regression, np.hstack(Parameters.of(parts, noise))
        self.which = np.array([finest, len(parts) + finest, 2 * len(parts)][: 2 + learns_noise])
        self._prior = tuning.Prior.of(regression)

    def _vector(self, z: np.ndarray) -> np.ndarray:
        return self.best + np.bincount(self.which, z, len(self.best))

    def parameters(self, z: np.ndarray) -> Parameters:
        """All the parameters, for one z."""
        return tuning.unflattened(self._vector(z))

    def length_scale(self, z: np.ndarray) -> np.ndarray:
        """For z along the last axis. The splines add their own width."""
        spacing = self.regression.components[self.which[0]].spacing
        return spacing * np.hypot(np.exp(self.best[self.which[1]] + z[..., 1:2]), 1)

    def laplace(self) -> np.ndarray:
        """A square root of the covariance of z, by Laplace's approximation."""
        points = map(self._vector, _NUDGE * np.eye(len(self.which) + 1, len(self.which), -1))
        slopes = np.array(
            [tuning.log_posterior(self.regression, self._prior, p)[1] for p in points]
        )
        hessian = (slopes[0] - slopes[1:])[:, self.which] / _NUDGE
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return axes / np.sqrt(np.maximum(curvatures, _WIDEST**-2))

    def evidence(self) -> Evidence:
        """The arrays from which JAX computes the log posterior of z."""
        fit, count = self.regression, len(self.regression.components)
        blocks = len(fit.data)
        room = max(power_of_two(blocks), _FEWEST_BLOCKS)
        entries = np.zeros(fit.data.shape, np.int32)
        entries.flat[fit.places], entries.flat[fit.pattern.dummies()] = fit.entries + 2, 1
        # Padding coefficients belong to the trend, whose parameters stay as they are.
        own = _padded(fit.owner, room * frontal.BLOCK) + count * np.arange(2)[:, None]
        return Evidence(
            blocks=np.array(blocks, np.int32),
            data=_padded(fit.data, room),
            entries=_padded(entries, room),
            sources=_padded(fit.pattern.sources, room),
            bands=_padded(fit.bands, room * frontal.BLOCK),
            spectrum=_padded(fit.spectrum, room * frontal.BLOCK),
            start=self.best[own],
            moved_by=1.0 * (own[..., None] == self.which),
            noise=np.append(self.best[-1], self.which == 2 * count),
            rows=np.array(float(fit.count)),
            squares=np.array(fit.squares),
            prior=tuning.Prior(
                (self._prior.mean - self.best)[self.which], self._prior.precision[self.which]
            ),
        )


def _padded(array: np.ndarray, rows: int) -> np.ndarray:
    return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))
