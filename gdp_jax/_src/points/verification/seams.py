"""Points on a seam, where the curvature jumps, as at a spline's knot or the edge of a penalty."""

import numpy as np

from gdp_jax._src.points.verification.probes import LocalScaling, largest, pattern

_WAYS = 8
_FARTHER = 30
"""The second ring of probes is this many times as far out as the first."""
EVALUATIONS = 2 * _WAYS
_MISS = 0.1
"""Newton's step from a probe must land within this share of the way. At x³ it misses by half."""
_STEADY, _JUMP = 0.1, 0.3
"""Shares of the curvature by which it may change along a ray, and must change between rays."""
_RING, _CLEAR = 0.55, 100
"""The first ring lies at this power of the rounding unit, and this many times the error of x."""


def _rays(dimension: int) -> np.ndarray:
    """Directions in opposite pairs, which see both sides of any one seam."""
    rays = pattern(_WAYS, dimension).copy()
    rays[[1, 1 + _WAYS // 2], ::2] *= -1
    return rays


def index_on_seam(scaling: LocalScaling, error: np.ndarray) -> np.ndarray:
    """The Morse index of each point if f is a regular quadratic of that index on every side; else -1.

    Round a degenerate point, by contrast, the curvature shrinks on the way in.
    """
    eps, d = scaling.problem.eps, scaling.problem.dimension
    near = eps**_RING + _CLEAR * (scaling.grain + error[:, None])
    rays = np.concatenate([_rays(d), _FARTHER * _rays(d)])
    offsets, gradient, hessian, _ = scaling.probe(rays * near[:, None])
    sound = np.isfinite(hessian).all(axis=(1, 2, 3)) & np.isfinite(gradient).all(axis=(1, 2))
    hessian = np.where(sound[:, None, None, None], hessian, 0)

    left, curvatures, axes = scaling.problem.field.axes(hessian)
    indices = (curvatures < 0).sum(axis=2)
    steps = np.einsum("npij,npkj,npk,npj->npi", axes, left, gradient, 1 / curvatures)
    returns = np.abs(steps - offsets).max(axis=2) < _MISS * np.abs(offsets).max(axis=2)

    left, axes = ((a / np.sqrt(np.abs(curvatures))[:, :, None])[:, :_WAYS] for a in (left, axes))

    def change(other: np.ndarray) -> np.ndarray:
        return left.mT @ (other - hessian[:, :_WAYS]) @ axes

    steady = np.abs(change(hessian[:, _WAYS:])).max(axis=(1, 2, 3)) < _STEADY
    jumps = largest(change(np.roll(hessian[:, :_WAYS], _WAYS // 2, axis=1)), (1, 2, 3)) > _JUMP / d
    agree = (indices == indices[:, :1]).all(axis=1)
    return np.where(sound & returns.all(axis=1) & steady & jumps & agree, indices[:, 0], -1)
