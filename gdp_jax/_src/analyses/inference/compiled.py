"""Compiled work on a posterior in the unit cube: its stationary points, and those of its draws."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.matrices import invert_symmetric
from gdp_jax._src.base.numerics import max_abs
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.gp.draws import Chance, draw_functions
from gdp_jax._src.points.solvers.single import polish

_BLOCK = 128
_NEWTON_STEPS, _SETTLED = 4, 0.02
"""From the nearest grid point a few steps are enough: the last must be under this share of a cell."""
_MEAN_STEPS, _MEAN_CONVERGED = 20, 1e-5
"""Newton's steps on the mean, and a last step that is far below any region's size."""


def _mean(posterior: gp.Posterior, x: Array) -> Array:
    return posterior.value(x)[0]


def _mean_root(posterior: gp.Posterior, start: Array) -> tuple[Array, ...]:
    mean = functools.partial(_mean, posterior)
    x, error = polish(mean, start, 0.0, 1.0, iterations=_MEAN_STEPS)
    hessian = jax.hessian(mean)(x)
    inverse, covariance = jnp.linalg.inv(hessian), posterior.gradient(x)[1]
    variance = jnp.abs(jnp.einsum("ij,jk,ik->i", inverse, covariance, inverse))
    return (
        x,
        error < _MEAN_CONVERGED,
        hessian,
        jnp.exp(posterior.log_amplitude) * jnp.sqrt(variance),
    )


def _forecast(posterior: gp.Posterior, row: tuple[Array, Array]) -> tuple[Array, ...]:
    (value, variance), (slope, covariance) = posterior.value(row[0]), posterior.gradient(row[0])
    size, along = jnp.exp(posterior.log_amplitude), jnp.abs(row[1] @ covariance @ row[1])
    return value, size * jnp.sqrt(variance), slope @ row[1], size * jnp.sqrt(along)


mean_roots = RowMap(_mean_root, _BLOCK)
"""From each start: where Newton on the mean ends, whether it converged, the Hessian, and the standard deviations of x."""
means = RowMap(_mean, _BLOCK)
"""The posterior mean at each row of x."""
forecasts = RowMap(_forecast, _BLOCK)
"""For rows of x and of directions: the mean and the standard deviation of f, and of its slope that way."""


def _drawn_curves(grid: Array, row: tuple[gp.Posterior, Chance]) -> tuple[Array, Array]:
    draws = draw_functions(*row)
    values, slopes = jax.vmap(draws.values)(grid), jax.vmap(draws.slopes)(grid)[:, 0]
    return values @ draws.coefficients, slopes @ draws.coefficients


drawn_curves = RowMap(_drawn_curves, 1)
"""For each of several posteriors of one variable, the values and slopes of its draws on a grid."""


def _drawn_roots(
    tried: int, shared: tuple[Array, Array, Array], row: tuple[gp.Posterior, Chance]
) -> tuple[Array, Array, Array]:
    """Where Newton ends on each function drawn from one posterior, whether it converged, and the index.

    It starts from the `known` points, and from the `tried` grid points that it would move least.
    """
    (grid, spacing, known), draws = shared, draw_functions(*row)

    def derivatives(x: Array, coefficients: Array) -> tuple[Array, Array]:
        hessian, gradient = jax.jacfwd(
            lambda y: (draws.slopes(y) @ coefficients,) * 2, has_aux=True
        )(x)
        return gradient, hessian

    def newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
        inverse, pivots = invert_symmetric(hessian)
        return jnp.nan_to_num((inverse * gradient).sum(axis=1), nan=jnp.inf), (pivots < 0).sum()

    def screen(x: Array) -> Array:
        steps = jax.vmap(newton_step, (1, 1))(*derivatives(x, draws.coefficients))[0]
        return max_abs(steps / spacing, 1)

    def settle(start: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        def iterate(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            step, index = newton_step(*derivatives(x, coefficients))
            return x - jnp.clip(step, -spacing, spacing), (max_abs(step / spacing), index)

        x, (lengths, indices) = jax.lax.scan(iterate, start, length=_NEWTON_STEPS)
        return x, (lengths[-1] < _SETTLED) & ((x >= 0) & (x <= 1)).all(), indices[-1]

    nearest = jax.lax.top_k(-jax.lax.map(screen, grid, batch_size=_BLOCK).T, tried)[1]
    starts = jnp.concatenate([grid[nearest], jnp.tile(known, (len(nearest), 1, 1))], axis=1)
    return jax.vmap(jax.vmap(settle, (0, None)), (0, 1))(starts, draws.coefficients)


@functools.cache
def drawn_roots(tried: int) -> RowMap:
    """`_drawn_roots` for each of several posteriors."""
    return RowMap(functools.partial(_drawn_roots, tried), 1)
