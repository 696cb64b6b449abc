"""Look at the derivatives round a point, to tell what f does from what rounding does."""

import functools
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.evaluator import Derivatives

_TURNED = 0.71
"""A probe that would leave the box goes this share of the way back, so that it repeats no other."""
_BISECTIONS = 5
CURVATURE_EVALUATIONS = _BISECTIONS + 4
_STRIDES, _EDGE_BISECTIONS, _PAST_EDGE = 64, 6, 1e-3
_NEAR_FACE = 1e3
"""Within this many rounding units of the box, a run cannot tell that it has left a face."""
_ALONG_FACE = np.array([0, 0.01, -0.01])
FACE_EVALUATIONS = 1 + len(_ALONG_FACE)
TAIL_EVALUATIONS = 2 * (_STRIDES + _EDGE_BISECTIONS + 1)
_UNEVEN = 0.83
"""Opposite probes differ in length, so that their errors do not cancel."""
_BENT = 0.02
"""A way whose midpoint is off by this share of its length has been turned by a face."""
_UNACCOUNTED = 0.03
"""A curvature is noise if Simpson's rule misses this share of the change in the gradient."""
_LEVEL, _RISEN = 100, 1e3
"""Slopes, over their noise, that are still level and that have plainly risen."""
_CLEAR, _VARIES = 8, 1.01
"""A valley is real if it is this many rounding units from a face, and that distance varies by this factor."""


@functools.cache
def pattern(count: int, dimension: int) -> np.ndarray:
    """Fixed, irregular directions in opposite pairs, with no small component."""
    random = np.random.default_rng(0)
    half = random.uniform(0.5, 1, (count // 2, dimension)) * random.choice(
        [-1, 1], (count // 2, dimension)
    )
    return np.concatenate([half, -_UNEVEN * half])


def crossed(dimension: int) -> np.ndarray:
    """Two fixed directions that are far from parallel."""
    return pattern(2, dimension)[0] * np.array(
        [np.ones(dimension), -((-1.0) ** np.arange(dimension))]
    )


class Probes(NamedTuple):
    """The derivatives at p places round each of n points."""

    offsets: np.ndarray
    """(n, p, d): those that were taken, which turn inward at the box's faces."""
    gradient: np.ndarray
    hessian: np.ndarray
    drift: np.ndarray
    """(n, p, d): on a surface, how far from the point each was put back, in the directions that are closed."""


class LocalScaling:
    """Points x, each seen in units of its own: the box's sides times `zoom`."""

    def __init__(self, problem: Problem, x: np.ndarray, zoom: np.ndarray | None = None) -> None:
        self.problem, self.x = problem, x
        self.zoom = problem.box.zoom(x) if zoom is None else zoom
        self.width = problem.box.width * self.zoom
        self.grain = problem.eps * np.abs(x) / self.width
        """The least change that each coordinate can make."""

    def part(self, rows: np.ndarray) -> "LocalScaling":
        """The scaling at some of the points."""
        return LocalScaling(self.problem, self.x[rows], self.zoom[rows])

    def _see(self, y: np.ndarray) -> Derivatives:
        """All that is known of f at places y (n, p, d)."""
        derivatives, zoom = self.problem.derivatives(y), self.zoom[:, None]
        hessian = derivatives.hessian * zoom[..., None] * zoom[..., None, :]
        return derivatives._replace(gradient=derivatives.gradient * zoom, hessian=hessian)

    def derivatives(self) -> Derivatives:
        """All that is known of f at each point."""
        return take(self._see(self.x[:, None]), np.s_[:, 0])

    def _places(self, offsets: np.ndarray) -> np.ndarray:
        box, x, width = self.problem.box, self.x[:, None], self.width[:, None]
        ahead = x + offsets * width
        outside = (ahead < box.walls[0]) | (ahead > box.walls[1])
        return box.clip(np.where(outside, x - _TURNED * offsets * width, ahead))

    def _probes(self, y: np.ndarray, derivatives: Derivatives) -> Probes:
        gradient = np.where(np.isfinite(derivatives.value)[..., None], derivatives.gradient, np.nan)
        offsets = (y - self.x[:, None].astype(float)) / self.width[:, None]
        drift = 0 * offsets
        if self.problem.constraint:
            returned = (derivatives.x - self.x[:, None]) / self.width[:, None]
            drift = np.einsum("npij,npj->npi", derivatives.normal, returned)
        return Probes(offsets, gradient, derivatives.hessian, drift)

    def probe(self, offsets: np.ndarray) -> Probes:
        """The derivatives at `offsets` (n, p, d) from the points."""
        y = self._places(offsets)
        return self._probes(y, self._see(y))

    def derivatives_and_probe(self, offsets: np.ndarray) -> tuple[Derivatives, Probes]:
        """Both, in one visit to the device."""
        y = self._places(offsets)
        derivatives = self._see(np.concatenate([self.x[:, None], y], axis=1))
        return take(derivatives, np.s_[:, 0]), self._probes(y, take(derivatives, np.s_[:, 1:]))


def simpson_defect(
    scaling: LocalScaling, gradient: np.ndarray, hessian: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How the gradient changes from each point to its `ends` (n, p, d), and what Simpson's rule misses.

    The second is NaN where a face has bent the way.
    """
    count = ends.shape[1]
    offsets, slopes, bends, _ = scaling.probe(np.concatenate([ends / 2, ends], axis=1))
    mean = (hessian[:, None] + 4 * bends[:, :count] + bends[:, count:]) / 6
    change = slopes[:, count:] - gradient[:, None]
    defect = change - np.einsum("npij,npj->npi", mean, offsets[:, count:])
    bend = largest(offsets[:, count:] - 2 * offsets[:, :count], 2)
    return change, np.where((bend < _BENT * largest(ends, 2))[..., None], defect, np.nan)


def largest(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The greatest size along `axis`, leaving out NaN."""
    return np.where(np.isnan(values), 0, np.abs(values)).max(axis=axis)


def curvature_is_noise(
    scaling: LocalScaling,
    gradient: np.ndarray,
    hessian: np.ndarray,
    left: np.ndarray,
    axis: np.ndarray,
) -> np.ndarray:
    """Whether the curvature along each `axis` is only what is left of terms that cancel.

    Such rounding is constant over short distances. So go as far as changes the curvature by half,
    and see whether the Hessian there still accounts for the gradient, by Simpson's rule.
    """
    curvature = np.einsum("ni,nij,nj->n", left, hessian, axis)
    farthest = _CLEAR * scaling.problem.tolerances.coarse
    near, far = (
        np.full(len(axis), scaling.problem.tolerances.negligible),
        np.full(len(axis), farthest),
    )
    for _ in range(_BISECTIONS):
        middle = np.sqrt(near * far)
        there = scaling.probe((middle[:, None] * axis)[:, None])[2][:, 0]
        holds = np.abs(np.einsum("ni,nij,nj->n", left, there, axis) / curvature - 1) < 0.5
        near, far = np.where(holds, middle, near), np.where(holds, far, middle)
    ends = np.array([[1], [-1]]) * (far[:, None] * axis)[:, None]
    defect = largest(
        np.einsum("npi,ni->np", simpson_defect(scaling, gradient, hessian, ends)[1], left), 1
    )
    return (far < farthest) & (defect > _UNACCOUNTED * np.abs(curvature) * far)


def is_tail(
    problem: Problem,
    x: np.ndarray,
    way: np.ndarray,
    left: np.ndarray,
    floor: np.ndarray,
    wide: np.ndarray,
) -> np.ndarray:
    """Whether f, which is flat at x along ±`way`, is so only because its slope has sunk into rounding.

    Past the edge of a true continuum the slope jumps or grows as a power. A tail creeps up on
    one side, and stays flat on the other. `floor` is the noise of the gradient at x. A side that
    is outside the box passes for flat only if the flat part is known to be `wide`. The slope is the
    combination `left` of the gradient's components.
    """
    box, ways = problem.box, np.stack([way, -way], axis=1)

    def slope_over_noise(distance: np.ndarray) -> np.ndarray:
        y = x[:, None, None] + distance[..., None] * ways[:, :, None] * box.width
        _, gradient, hessian = problem.evaluate(box.clip(y))
        grain = problem.eps * (1 + np.abs(x / box.width).max(axis=1))
        noise = np.einsum("nspij,ni,n->nsp", np.abs(hessian), np.abs(left), grain)
        noise += np.sum(floor * np.abs(left), axis=1)[:, None, None]
        ratio = np.abs(np.einsum("nspi,ni->nsp", gradient, left)) / noise
        return np.where(((y >= box.walls[0]) & (y <= box.walls[1])).all(axis=3), ratio, -1)

    marks = np.broadcast_to(np.arange(1, _STRIDES + 1) / _STRIDES, (len(x), 2, _STRIDES))
    ratios = slope_over_noise(marks)
    far = (np.argmax(ratios > 1, axis=2, keepdims=True) + 1) / _STRIDES
    near = far - 1 / _STRIDES
    for _ in range(_EDGE_BISECTIONS):
        middle = (near + far) / 2
        sloped = slope_over_noise(middle) > 1
        near, far = np.where(sloped, near, middle), np.where(sloped, middle, far)
    beyond = slope_over_noise(far + _PAST_EDGE)[..., 0]
    rises = largest(ratios, 2) > _RISEN
    stays_flat = ~(ratios > _LEVEL).any(axis=2) & ((ratios[..., 0] != -1) | wide[:, None])
    return (rises & (beyond < _LEVEL) & stays_flat[:, ::-1]).any(axis=1)


def falls_inward(scaling: LocalScaling, way: np.ndarray) -> np.ndarray:
    """Whether f, which looks flat along `way` on a face, has a valley just inside that face.

    The valley may be far too near and too shallow to see. But if its distance, which the slope over
    the curvature gives, changes along the face, then it is not rounding that puts it there.
    """
    box, near = scaling.problem.box, _NEAR_FACE * scaling.problem.eps * scaling.problem.box.width
    inward = np.select(
        [scaling.x - box.walls[0] <= near, box.walls[1] - scaling.x <= near], [1, -1], 0
    )
    face = LocalScaling(
        scaling.problem, np.select([inward > 0, inward < 0], [box.lower, box.upper], scaling.x)
    )
    way = np.where(inward * face.derivatives().gradient < 0, 0, way)
    way = np.nan_to_num(way / np.abs(way).max(axis=1, keepdims=True))
    _, gradient, hessian, _ = face.probe(_ALONG_FACE[:, None] * way[:, None])
    distance = -inward[:, None] * gradient / np.abs(np.diagonal(hessian, axis1=2, axis2=3))
    nearest, farthest = distance.min(axis=1), distance.max(axis=1)
    beyond_rounding = farthest > _CLEAR * scaling.problem.eps * np.abs(face.x) / box.width
    return ((nearest > 0) & (farthest > _VARIES * nearest) & beyond_rounding).any(axis=1)
