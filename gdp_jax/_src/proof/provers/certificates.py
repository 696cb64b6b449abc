"""Show that a small box holds exactly one stationary point, and of which index.

In axes U and V that make the Hessian at the centre z a matrix S of signs, let E bound |UᵀHV - S| over
a region. If the rows of E sum to less than 1, the gradient is one-to-one there. Unless H is the Jacobian
of a system, U is V, and every Hessian there has the inertia of S. A Newton step then contracts, which puts a zero within a known distance of z.
This is Krawczyk's test.

Reference: Krawczyk, Computing 4, 187 (1969).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import EitherMatrix, EitherScalar
from gdp_jax._src.model.problem import Box, Frame, Objective, Problem
from gdp_jax._src.model.problem.fields import Field
from gdp_jax._src.proof.intervals.bounds import PARTIAL, SMOOTH, VOID
from gdp_jax._src.proof.intervals.enclosures import bounds_on
from gdp_jax._src.proof.provers import boxes
from gdp_jax._src.proof.provers.bounding import BoxBounds
from gdp_jax._src.proof.provers.multipliers import Ball

NEWTON_STEPS = 5
EVALUATIONS = NEWTON_STEPS + 2
"""What one attempt costs."""
_ROOM = 8
"""The region of uniqueness reaches this many errors, so that it holds any other estimate's."""
_EPS, _TINY = np.finfo(float).eps, np.finfo(float).tiny
ROUNDED_UP = 1.001
"""This factor covers the rounding of the few plain operations that turn one bound into another."""
NEARBY = 0.2
"""A candidate is a box below this power of the rounding unit, and Newton's method may move it as far."""
_CONVERGED = 0.55
"""A step below this power of the rounding unit leaves only rounding."""


class Certificates(NamedTuple):
    """One row a proved point."""

    x: np.ndarray
    error: np.ndarray
    """The point is within this of x, in the units of x."""
    region: np.ndarray
    """(n, 2, d): there is no other here."""
    index: np.ndarray  # type: ignore[assignment]
    floor: np.ndarray
    """f at the point is not below this."""

    @classmethod
    def empty(cls, box: Box) -> "Certificates":
        """A table with no rows."""
        x = np.empty((0, box.dimension), box.lower.dtype)
        return cls(x, x.astype(float), np.stack([x, x], axis=1), np.empty(0, int), np.empty(0))


class Curvature(NamedTuple):
    """Bounds over a box, each with an axis for its two ends."""

    value: EitherScalar
    gradient: EitherMatrix
    hessian: EitherMatrix
    is_continuous: EitherScalar
    """Whether f is."""
    slope_states: EitherScalar
    is_bent: EitherMatrix
    """For each entry of the Hessian, whether it is defined throughout."""


def bound_curvature(objective: Objective, frame: Frame, _: Array, corners: Array) -> Curvature:
    """Plain intervals are sharp enough, as the boxes are tiny."""
    value, slope, bend = bounds_on(objective, frame, corners[0], corners[1], 2, linear=False)
    ends = (jnp.stack([part.low, part.high]) for part in (value, slope, bend))
    return Curvature(*ends, value.state == SMOOTH, slope.state, bend.state < PARTIAL)  # type: ignore[call-arg]


class Axes(NamedTuple):
    """U, V and the diagonal of S."""

    left: np.ndarray
    right: np.ndarray
    signs: np.ndarray


def axes_of(hessian: np.ndarray, free: np.ndarray, field: Field) -> Axes:
    """A coordinate that is held has an axis of its own, with sign 1."""
    pairs = free[:, :, None] & free[:, None]
    hessian = (
        np.where(pairs & np.isfinite(hessian), hessian, 0) + np.eye(free.shape[1]) * ~free[:, None]
    )
    left, curvatures, right = field.axes(hessian)
    size = np.sqrt(np.abs(curvatures))[:, None]
    return Axes(left / size, right / size, np.sign(curvatures))


def newton_step(axes: Axes, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """What Newton's method takes from each place."""
    along = np.einsum("nij,ni->nj", axes.left, np.where(free, gradient, 0))
    step = np.einsum("nij,nj->ni", axes.right, axes.signs * along)
    return np.nan_to_num(step, posinf=0, neginf=0) * free


def _settle(
    problem: Problem, candidates: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, Axes, np.ndarray]:
    """Newton's method from the middle of each box: z, the axes of the Hessian there, and the last step.

    A step that is short enough to leave only rounding counts as zero.
    """
    x, width = boxes.centres(candidates), problem.box.width
    reach = problem.eps**NEARBY * boxes.scales(problem.box, candidates)
    limits = x - reach, x + reach
    for _ in range(NEWTON_STEPS):
        _, gradient, hessian = problem.team.spread(problem.evaluate, x)
        axes = axes_of(hessian / width / width[:, None], free, problem.field)
        step = newton_step(axes, gradient / width, free)
        x = problem.real(np.clip(x - step, *limits))
        scale = np.minimum(np.abs(x) + np.ptp(candidates, axis=1), width)
        last = np.where(np.abs(step) <= problem.eps**_CONVERGED * scale, 0, np.abs(step))
        if not last.any():
            break
    return x, axes, last


def _blur(bounds: Curvature, free: np.ndarray, axes: Axes) -> np.ndarray:
    """How far the rounding of the gradient could move a Newton step."""
    return np.einsum(
        "nij,nkj,nk->ni", np.abs(axes.right), np.abs(axes.left), Ball.of(bounds.gradient, free)[1]
    )


def excess_over(bounds: Curvature, free: np.ndarray, axes: Axes) -> np.ndarray:
    """Upper bounds on the row sums of E."""
    d, pairs = free.shape[1], free[:, :, None] & free[:, None]
    centre, radius = Ball.of(bounds.hessian, pairs)
    centre, (left, right, signs) = centre + np.eye(d) * ~free[:, None], axes
    radius = radius + 4 * (d + 1) * _EPS * (np.abs(centre) + radius)
    departure = np.abs(left.mT @ centre @ right - np.eye(d) * signs[:, None]) + np.abs(
        left.mT
    ) @ radius @ np.abs(right)
    sums = departure.sum(axis=2) * (1 + 4 * (d + 2) * _EPS) + _EPS
    is_defined = (bounds.is_bent | ~pairs).all(axis=(1, 2))
    return np.where(is_defined[:, None], sums, np.inf)


def steps_along(bounds: Curvature, free: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Upper bounds on |Uᵀ gradient|, for these `axes` U."""
    d, (centre, radius) = free.shape[1], Ball.of(bounds.gradient, free)
    radius = radius + 4 * (d + 1) * _EPS * (np.abs(centre) + radius)
    along = np.abs(np.einsum("nij,ni->nj", axes, centre))
    return along + np.einsum("nij,ni->nj", np.abs(axes), radius) + d * _TINY


def grain_of(x: np.ndarray) -> np.ndarray:
    """At least the spacing of the numbers round x."""
    return 2 * np.finfo(x.dtype).eps * np.abs(x) + 4 * np.finfo(x.dtype).tiny


def first_region(x: np.ndarray, steps: np.ndarray, axes: Axes, grain: np.ndarray) -> np.ndarray:
    """Boxes round x that leave room for the errors to come."""
    rough = np.einsum("nij,nj->ni", np.abs(axes.right), steps + steps.max(axis=1, keepdims=True))
    return boxes.around(x, np.nan_to_num(2 * _ROOM * (rough + grain)))


def error_of(
    steps: np.ndarray, excess: np.ndarray, axes: Axes, grain: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """How far the zero can be from the centre, if the test holds."""
    longest = steps.max(axis=1) / (1 - excess.max(axis=1))
    error = np.einsum("nij,nj->ni", np.abs(axes.right), steps + excess * longest[:, None])
    return np.where(free, ROUNDED_UP * error + grain, 0)


def is_contracting(
    x: np.ndarray, error: np.ndarray, excess: np.ndarray, region: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Whether the test holds, with room to spare in the region."""
    reached = np.where(free[:, None], boxes.around(x, _ROOM * error), region)
    return (excess.max(axis=1) < 0.5) & boxes.within(reached, region)


def _holds_on_faces(
    box: Box, candidates: np.ndarray, bounds: Curvature, free: np.ndarray, is_convex: np.ndarray
) -> np.ndarray:
    """For minima in a box: whether faces hold what is held, and can hold nothing else."""
    presses = np.where(
        candidates[:, 0] == box.walls[0], bounds.gradient[:, 0] > 0, bounds.gradient[:, 1] < 0
    )
    touches = (
        free & ((candidates[:, 0] == box.walls[0]) | (candidates[:, 1] == box.walls[1]))
    ).any(axis=1)
    return (free | presses & (bounds.slope_states < VOID)).all(axis=1) & (is_convex | ~touches)


@np.errstate(all="ignore")
def certify(
    problem: Problem, kernel: BoxBounds, candidates: np.ndarray, optimum: bool
) -> tuple[np.ndarray, Certificates]:
    """Which boxes are explained, each by the one point in a region that holds it, and those points.

    A point that is outside the search's box by more than its error explains a box, and is left out.
    """
    box, outer = problem.box, np.stack([problem.box.lower, problem.box.upper])
    is_on_face = (candidates[:, 1] == box.walls[0]) | (candidates[:, 0] == box.walls[1])
    free = ~(optimum & is_on_face)
    x, axes, last_step = _settle(problem, candidates, free)
    centre = kernel(np.stack([x, x], axis=1), 2, False)
    steps = steps_along(centre, free, axes.left)
    grain = grain_of(x)
    region = boxes.hull(first_region(x, steps, axes, grain), candidates)
    region = np.where(free[:, None], region, candidates)

    bounds = kernel(region, 2, False)
    excess = excess_over(bounds, free, axes)
    error = error_of(steps, excess, axes, grain, free)
    is_smooth = bounds.is_continuous & ((bounds.slope_states == SMOOTH) | ~free).all(axis=1)
    index = (axes.signs < 0).sum(axis=1)
    # A point that Newton's method has not reached is left to a box that lies nearer to it.
    coarser = problem.objective.coarsest_eps / np.finfo(x.dtype).eps
    is_polished = (last_step <= coarser * (_blur(centre, free, axes) + grain)).all(axis=1)
    is_polished &= (error <= problem.tolerances.coarse * box.width).all(axis=1)
    explained = is_contracting(x, error, excess, region, free) & is_smooth & is_polished

    fall = np.where(free, np.abs(bounds.gradient).max(axis=1) * error, 0).sum(axis=1)
    floor = np.nextafter(centre.value[:, 0] - ROUNDED_UP * fall, -np.inf)
    is_inside = boxes.meet(boxes.around(x, error), outer)
    if optimum:
        explained &= _holds_on_faces(box, candidates, bounds, free, index == 0) & is_inside
    proved = Certificates(
        np.clip(x, *outer),
        error + np.abs(np.clip(x, *outer) - x),
        region,
        index,
        floor,
    )
    return explained, take(proved, explained & is_inside)
