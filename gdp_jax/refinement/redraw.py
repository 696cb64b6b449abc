"""A move that draws a few coordinates afresh, from where other particles have them.

A proposal that was fitted to the particle itself would bias the integral. So each half of the
population has its own bins, which are fitted to the other half or to another population.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

_SIDE = 16
_BINS = _SIDE**2
_NEIGHBOURS, _PICKS = 48, 16
_SPREAD = np.tan(2.7 * (np.arange(8) / 7 - 0.5))


def even_bins(dimension: int) -> np.ndarray:
    """The bins of a uniform population."""
    return np.tile(np.linspace(0, 1, _BINS + 1), (2, dimension, 1))


def fit_bins(unit: np.ndarray) -> np.ndarray:
    """(d, bins + 1): equally likely bins for each coordinate of rows in the unit cube.

    Each value is blurred by the distance to its neighbours, or the tails of a peak would be too
    rarely proposed for a particle ever to leave them.
    """
    ordered, count = np.sort(unit.T), len(unit)
    reach = max(count // _NEIGHBOURS, 2)
    padded = np.pad(ordered, [(0, 0), (reach, reach)], constant_values=(-1, 2))
    blur = np.minimum(ordered - padded[:, :count], padded[:, -count:] - ordered)
    blurred = (ordered[..., None] + blur[..., None] * _SPREAD).reshape(len(ordered), -1)
    blurred = np.sort(np.abs((blurred + 1) % 2 - 1))
    edges = blurred[:, np.linspace(0, blurred.shape[1] - 1, _BINS + 1).astype(int)]
    edges[:, [0, -1]] = 0, 1
    # Copies of one particle must not make a bin of no width.
    return edges + 1e-4 * (np.linspace(0, 1, _BINS + 1) - edges)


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
