"""The distances between neighbouring particles, which are far stiffer than the angles between them.

These work on NumPy and JAX arrays of shape (..., n, 2 or 3).
"""

from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T", jax.Array, np.ndarray)

_FALL = 12
"""A pair counts as a bond by this power of the way to their nearest over the way between them."""
_SWEEPS, _MOMENTUM = 8, 0.35
_RELAXATION = 0.9


def _offsets(x: T) -> tuple[T, T]:
    """From each particle to each, and the lengths of those; 1 from a particle to itself."""
    xp, offsets = x.__array_namespace__(), x[..., :, None, :] - x[..., None, :, :]
    return offsets, xp.sqrt((offsets**2).sum(axis=-1) + xp.eye(x.shape[-2], dtype=x.dtype))


def nearest(x: T) -> T:
    """The distance from each particle to its nearest."""
    xp = x.__array_namespace__()
    return xp.where(xp.eye(x.shape[-2], dtype=bool), xp.inf, _offsets(x)[1]).min(axis=-1)


def widest_gap(x: T) -> T:
    """The least distance at which every particle is linked to every other, through neighbours."""
    xp, n = x.__array_namespace__(), x.shape[-2]
    links = _offsets(x)[1] * (1 - xp.eye(n, dtype=x.dtype))
    for i in range(n):
        links = xp.minimum(links, xp.maximum(links[..., i, None], links[..., None, i, :]))
    return links.max(axis=(-2, -1))


def swung(origin: T, x: T) -> T:
    """x, moved so that each bond has changed only as fast as it began to on the way from `origin`.

    A straight step that swings one particle round another stretches their bond. Steps that follow
    the arc can be several times as long.
    """
    xp, (offsets, lengths), closest = x.__array_namespace__(), _offsets(origin), nearest(origin)
    weights = (xp.maximum(closest[..., None], closest[..., None, :]) / lengths) ** _FALL
    weights = xp.where(xp.eye(x.shape[-2], dtype=bool), 0, weights)
    wanted = (offsets * _offsets(x)[0]).sum(axis=-1) / lengths
    share, move = _RELAXATION / weights.sum(axis=-1)[..., None], 0 * x
    for _ in range(_SWEEPS):
        offsets, lengths = _offsets(x)
        pull = ((weights * (wanted / lengths - 1))[..., None] * offsets).sum(axis=-2)
        move = _MOMENTUM * move + share * pull
        x = x + move
    return x
