"""A move that draws a few coordinates afresh, from where other particles have them.

A proposal that was fitted to the particle itself would bias the integral. So each half of the
population has its own bins, which are fitted to the other half or to another population.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.numerics import reflected
from gdp_jax._src.base.shapes import EitherMatrix

_SIDE = 16
_BINS = _SIDE**2
_EVEN = np.linspace(0, 1, _BINS + 1)
_LEAST_WIDTH = 1e-4
"""Of an even bin's. Copies of one particle must not make a bin of no width."""
_NEIGHBOURS, _PICKS = 48, 16
_SPREAD = np.tan(2.7 * (np.arange(8) / 7 - 0.5))


def even_bins(dimension: int) -> np.ndarray:
    """The bins of a uniform population."""
    return np.tile(_EVEN, (2, dimension, 1))


def fit_bins(unit: EitherMatrix) -> EitherMatrix:
    """(..., d, bins + 1): equally likely bins for each coordinate of rows (..., n, d) in the unit cube.

    Each value is blurred by the distance to its neighbours, or the tails of a peak would be too
    rarely proposed for a particle ever to leave them. Works on NumPy and JAX arrays.
    """
    xp, count = unit.__array_namespace__(), unit.shape[-2]
    ordered, reach = xp.sort(unit.mT), max(count // _NEIGHBOURS, 2)
    margin = xp.ones((*ordered.shape[:-1], reach), unit.dtype)
    padded = xp.concatenate([-margin, ordered, 2 * margin], axis=-1)
    blur = xp.minimum(ordered - padded[..., :count], padded[..., -count:] - ordered)
    blurred = ordered[..., None] + blur[..., None] * _SPREAD.astype(unit.dtype)
    folded = reflected(blurred).reshape(*ordered.shape[:-1], -1)
    edges = xp.sort(folded)[..., (_EVEN * (folded.shape[-1] - 1)).astype(int)]
    edges = xp.where(_EVEN % 1 == 0, _EVEN, edges)
    return (edges + _LEAST_WIDTH * (_EVEN - edges)).astype(unit.dtype)


def redraw(uniforms: Array, unit: Array, bins: Array, half: Array) -> tuple[Array, Array, Array]:
    """Which coordinates change, a proposal for each, and the log ratio of the proposal's densities.

    It reads the first of `uniforms`, and the last d.
    """
    d, rows = len(unit), jnp.arange(len(unit))
    # The leading digits of a coordinate's number choose a bin, the next whether it moves.
    new, rest = jnp.divmod(jnp.minimum(uniforms[-d:], 1 - 1e-7) * _BINS, 1)
    picks, place = jnp.divmod(rest * _PICKS, 1)
    chosen = picks <= jnp.maximum(picks.min(), _PICKS * d ** -uniforms[0] - 1)
    steps = np.arange(1, _SIDE)
    old = _SIDE * jnp.sum(bins[:, :, _SIDE * steps][half] < unit[:, None], axis=1)
    old += jnp.sum(bins[half, rows[:, None], old[:, None] + steps] < unit[:, None], axis=1)
    new = new.astype(old.dtype)
    left, entered = (bins[half, rows, b + 1] - bins[half, rows, b] for b in (old, new))
    log_ratio = jnp.sum(jnp.where(chosen, jnp.log(entered / left), 0))
    return chosen, bins[half, rows, new] + place * entered, log_ratio
