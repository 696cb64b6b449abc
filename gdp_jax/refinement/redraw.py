"""A move that draws a few coordinates afresh, from where other particles have them.

The population is cut in two, and each half proposes from the other: a proposal that was fitted to
the particle itself would bias the integral.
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
    """(2, d, bins + 1): equally likely bins for each coordinate of each half of the rows.

    Each value is blurred by the distance to its neighbours, or the tails of a peak would be too
    rarely proposed for a particle ever to leave them.
    """
    half, even = len(unit) // 2, even_bins(unit.shape[1])
    ordered = np.sort(np.stack([unit[:half].T, unit[-half:].T]), axis=2)
    reach = max(half // _NEIGHBOURS, 2)
    padded = np.pad(ordered, [(0, 0), (0, 0), (reach, reach)], constant_values=(-1, 2))
    blur = np.minimum(ordered - padded[..., :half], padded[..., -half:] - ordered)
    blurred = ordered[..., None] + blur[..., None] * _SPREAD
    blurred = np.sort(np.abs((blurred.reshape(2, -1, half * len(_SPREAD)) + 1) % 2 - 1), axis=2)
    edges = blurred[..., np.linspace(0, blurred.shape[2] - 1, _BINS + 1).astype(int)]
    edges[..., [0, -1]] = 0, 1
    # Copies of one particle must not make a bin of no width.
    return edges + 1e-4 * (even - edges)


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
