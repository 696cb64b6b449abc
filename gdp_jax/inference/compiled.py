"""Compiled work on a posterior in the unit cube: its stationary points, and those of its draws."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gdp_jax import gp
from gdp_jax.catalogue import polish
from gdp_jax.gp.draws import Chance, draw_functions
from gdp_jax.numerics import full_precision, invert_symmetric, max_abs, stack_rows, take
from gdp_jax.parallel import RowMap

_BLOCK = 128
_NEWTON_STEPS, _SETTLED = 4, 0.02
"""From the nearest grid point a few steps are enough: the last must be under this share of a cell."""
_MEAN_STEPS, _MEAN_CONVERGED = 20, 1e-5
"""Newton's steps on the mean, and a last step that is far below any region's size."""


def _mean(posterior: gp.Posterior, x: Array) -> Array:
    return posterior.value(x)[0]


@jax.jit
@full_precision
def mean_roots(posterior: gp.Posterior, starts: Array) -> tuple[Array, ...]:
    """Where Newton on the mean ends, whether it converged, the Hessian, and the deviations of x."""
    mean = functools.partial(_mean, posterior)
    x, error = jax.vmap(lambda start: polish(mean, start, 0.0, 1.0, iterations=_MEAN_STEPS))(starts)
    converged, hessian = error < _MEAN_CONVERGED, jax.vmap(jax.hessian(mean))(x)
    inverse, covariance = jnp.linalg.inv(hessian), jax.vmap(posterior.gradient)(x)[1]
    variance = jnp.abs(jnp.einsum("nij,njk,nik->ni", inverse, covariance, inverse))
    return x, converged, hessian, jnp.exp(posterior.log_amplitude) * jnp.sqrt(variance)


@jax.jit
def means(posterior: gp.Posterior, x: Array) -> Array:
    """The posterior mean at each row of x."""
    return jax.vmap(functools.partial(_mean, posterior))(x)


@jax.jit
@full_precision
def forecasts(posterior: gp.Posterior, x: Array, ways: Array) -> tuple[Array, ...]:
    """At each row of x, the mean and the deviation of f, and of its slope along a way."""

    def forecast(row: tuple[Array, Array]) -> tuple[Array, ...]:
        (value, variance), (slope, covariance) = posterior.value(row[0]), posterior.gradient(row[0])
        size, along = jnp.exp(posterior.log_amplitude), jnp.abs(row[1] @ covariance @ row[1])
        return value, size * jnp.sqrt(variance), slope @ row[1], size * jnp.sqrt(along)

    return jax.vmap(forecast)((x, ways))


def in_blocks(
    function: Callable[..., PyTree], posterior: gp.Posterior, *rows: np.ndarray
) -> PyTree:
    """A function of a posterior and rows, applied in blocks of one size so that it compiles once."""
    count, parts = len(rows[0]), []
    rows = tuple(
        np.concatenate([a, np.ones((_BLOCK - count % _BLOCK, *a.shape[1:]))]) for a in rows
    )
    posterior = jax.device_put(posterior)
    for start in range(0, max(count, 1), _BLOCK):
        parts.append(function(posterior, *take(rows, slice(start, start + _BLOCK))))
    return take(stack_rows(jax.device_get(parts)), slice(count))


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
