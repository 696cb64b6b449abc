"""f as a run sees it under inequalities. One that x presses on holds it as a surface does.

x is moved to a feasible place nearby before every evaluation. All is in units of the box's sides as they are
seen from x, and a condition is an equation, an inequality or the nearer wall in one coordinate.

References: Lawson and Hanson, Solving Least Squares Problems (1974), chapter 23; Nocedal and Wright,
Numerical Optimization (2006), chapter 12, for the conditions of a constrained minimum.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg

from gdp_jax._src.base.numerics import one_at_a_time, take
from gdp_jax._src.base.shapes import (
    BoolScalar,
    EitherScalar,
    EitherVector,
    IntScalar,
    Mask,
    Matrix,
    Vector,
)
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.geometry.declarations import Rigid
from gdp_jax._src.model.geometry.surface import (
    CONVERGING,
    LONGEST_RETURN,
    Holding,
    OnManifold,
    on_surface_within,
)
from gdp_jax._src.model.problem import Frame, Objective
from gdp_jax._src.model.problem.evaluator import Derivatives, Query
from gdp_jax._src.model.programs.program import Program

_RETURN_STEPS, _HELD_STEPS = 50, 8
"""The most steps to a feasible place, and how many of them keep to the boundaries along which a run has stepped."""
_ROUNDINGS = 64
"""What is left of a gradient after its projection is nothing, if it is within this many rounding units of it."""
_PIVOT_COST = 200
"""The fits of one evaluation compute about this many numbers for each pair of conditions."""
_FITTED = (32, 4)
"""A fit takes in so many conditions, and so many more for each coordinate."""


def contact(tolerances: Tolerances, unit: EitherVector) -> EitherScalar:
    """A place this near to a boundary is put on it. The probes that confirm a point go less far.

    `unit` is x over the sides, whose own rounding counts far from the origin.
    """
    return 8 * tolerances.converged + _ROUNDINGS * tolerances.eps * abs(unit).max()


class _Conditions(NamedTuple):
    distances: Vector
    """How far x is beyond each, to first order."""
    normals: Matrix
    """Unit rows that point outward."""
    lengths: Vector
    """Those of their gradients."""


def _fit(normals: Matrix, target: Vector, is_signed: Mask, may_be_used: Mask, used: Mask) -> Vector:
    """The weights w that minimise |w·normals|² / 2 - w·target, and are not negative where they are signed.

    The others are always used, and `used` is a first guess. A row that depends on those in use takes the place of one.
    """
    tolerances = Tolerances(jnp.finfo(normals.dtype).eps)
    gram, eye = normals @ normals.T, jnp.eye(len(target), dtype=normals.dtype)
    least = _ROUNDINGS * tolerances.eps * jnp.abs(jnp.where(may_be_used, target, 0)).max()

    def pivot(
        carry: tuple[Vector, Mask, BoolScalar, IntScalar],
    ) -> tuple[Vector, Mask, BoolScalar, IntScalar]:
        weights, used, _, number = carry
        matrix = jnp.where(used[:, None] & used, gram + tolerances.identical * eye, eye)
        solve = functools.partial(linalg.lu_solve, linalg.lu_factor(matrix))
        aim = solve(jnp.where(used, target, 0))
        # The ridge biases the weights, which would give a curvature where f is constant.
        aim += solve(tolerances.identical * aim)
        blocks = used & is_signed & (aim < 0)
        shares = jnp.where(blocks, weights / (weights - aim), 1)
        used &= ~(blocks & (shares == shares.min()))
        weights = jnp.where(used, weights + shares.min() * (aim - weights), 0)
        gains = jnp.where(may_be_used & ~used, target - gram @ weights, 0)
        adds = ~blocks.any() & (
            gains.max() > least + tolerances.negligible * jnp.abs(weights).max()
        )
        return weights, used | adds & (eye[gains.argmax()] > 0), adds | blocks.any(), number + 1

    start = 0 * gram[0], may_be_used & (used | ~is_signed), jnp.bool_(True), jnp.int32(0)
    return jax.lax.while_loop(lambda c: c[2] & (c[3] < 3 * len(target)), pivot, start)[0]


def _fit_nearest(
    distances: Vector, count: int, normals: Matrix, target: Vector, *masks: Mask
) -> Vector:
    """`_fit` on the `count` conditions that x is most beyond, of those that may be used. Its cost is cubic in their number."""
    if len(target) <= count:
        return _fit(normals, target, *masks)
    is_signed, may_be_used, _ = masks
    urgency = jnp.where(may_be_used, jnp.where(is_signed, distances, jnp.inf), -jnp.inf)
    rows = jax.lax.top_k(urgency, count)[1]
    return jnp.zeros_like(target).at[rows].set(_fit(*take((normals, target, *masks), rows)))


class InRegion(OnManifold):
    """The derivatives of an objective along the directions that x may take. The constraint's equations come first."""

    def __init__(
        self,
        objective: Objective,
        rigid: Rigid | None,
        shape: tuple[int, ...],
        constraint: Program | None,
        cost: int,
        sizes: tuple[int, int],
    ) -> None:
        super().__init__(objective, rigid, shape, constraint, cost, sizes)
        self._count, d = sum(sizes), len(objective.free)
        self._is_equation = np.arange(self._count + d) < sizes[0]
        self._fitted = min(self._count + d, _FITTED[0] + _FITTED[1] * d)
        cost = _PIVOT_COST * self._fitted**2 + d * (self._count + d - self._fitted) ** 2
        self.costs = dict.fromkeys((1, 2), self.costs[2] + cost)

    def _conditions(self, frame: Frame, x: Vector) -> _Conditions:
        distances, normals, lengths = self._normals(frame, x)
        # Where a gradient vanishes, only the sign of the distance says anything.
        is_flat = ~jnp.isfinite(normals).all(axis=1)
        distances = jnp.where(is_flat, jnp.sign(self.residuals(frame, x)), distances)
        below, above = (frame.walls[0] - x) / frame.width, (x - frame.walls[1]) / frame.width
        return _Conditions(
            jnp.maximum(
                jnp.concatenate([distances, jnp.maximum(below, above)]),
                jnp.where(self._is_equation, -jnp.inf, -len(x)),
            ),
            jnp.vstack(
                [
                    jnp.where(is_flat[:, None], 0, normals),
                    jnp.diag(jnp.where(above > below, 1, -1).astype(x.dtype)),
                ]
            ),
            jnp.where(is_flat, 1, lengths),
        )

    def _followed(self, frame: Frame, x: Vector, origin: Vector) -> Mask:
        """The boundaries along which the step to x began. A straight step would leave one that curves away."""
        frame = frame.seen_from(origin)
        there, step = self._conditions(frame, origin), (x - origin) / frame.width
        is_along = (
            jnp.abs(there.normals @ step) < frame.tolerances.difference_step * jnp.abs(step).max()
        )
        return is_along & (
            jnp.abs(there.distances) < contact(frame.tolerances, origin / frame.width)
        )

    def _feasible(self, whole: Frame, start: Vector, followed: Mask) -> tuple[Vector, BoolScalar]:
        """A feasible place near `start`, by the shortest steps that meet the linearised conditions, and whether it was reached."""

        def step(carry: tuple) -> tuple:
            x, used, before, _, _, number = carry
            blur, near = on_surface_within(frame := whole.seen_from(x), x)
            reach = contact(frame.tolerances, x / frame.width)
            distances, normals, _ = self._conditions(frame, x)
            excess = jnp.where(self._is_equation, jnp.abs(distances), distances).max()
            # A step that has overshot a curved boundary goes back to it.
            is_near = (distances > -reach) | used & (number < _RETURN_STEPS // 2)
            is_held = (
                self._is_equation | (excess < reach) & is_near | followed & (number < _HELD_STEPS)
            )
            distance = jnp.maximum(excess, jnp.where(is_held, jnp.abs(distances), 0).max())
            ends = ~(distance > blur) | ((distance < near) & (distance > before / CONVERGING))
            # The other conditions are so far off that their distances would swamp the rounding of these.
            horizon = jnp.maximum(distance / frame.tolerances.coarse, reach)
            matters = ~ends & (is_held | (distances > -horizon))
            target, masks = jnp.nan_to_num(distances), (~is_held, matters, used | (distances > 0))
            weights = _fit_nearest(target, self._fitted, normals, target, *masks)
            move = weights @ normals
            move *= jnp.minimum(1, LONGEST_RETURN / jnp.abs(move).max())
            onward = jnp.clip(x - move * frame.width, *frame.walls)
            return (
                jnp.where(ends, x, onward),
                weights != 0,
                distance,
                jnp.maximum(excess, distance * ~ends),
                ends,
                number + 1,
            )

        far = jnp.asarray(jnp.inf, start.dtype)
        x, _, _, excess, _, _ = jax.lax.while_loop(
            lambda carry: ~carry[4] & (carry[5] < _RETURN_STEPS),
            step,
            (start, jnp.zeros_like(followed), far, far, jnp.bool_(False), jnp.int32(0)),
        )
        near = on_surface_within(frame := whole.seen_from(x), x)[1]
        for wall in frame.walls:
            x = jnp.where(jnp.abs(x - wall) < near * frame.width, wall, x)
        return jnp.where(excess < near, x, start), excess < near

    def _projected(self, frame: Frame, query: Query) -> Derivatives:
        # Places differ greatly in the steps that they take, and in a batch each would wait for the slowest.
        # That is still better than a call of Python for each.
        followed = self._followed(frame, query.x, query.origin) & query.rests
        feasible = self._feasible if self.calls_python else one_at_a_time(self._feasible)
        x, is_on = feasible(frame, query.x, followed)
        frame = frame.seen_from(x)
        value, gradient, hessian = (
            query.sign * part for part in self.objective.derivatives(frame, x)
        )
        distances, normals, lengths = self._conditions(frame, x)
        touches = distances > -contact(frame.tolerances, x / frame.width)
        size = jnp.abs(gradient).max()
        may_hold = self._is_equation | touches & query.rests
        weights = one_at_a_time(lambda *parts: _fit_nearest(parts[0], self._fitted, *parts[1:]))(
            distances,
            normals,
            -normals @ jnp.nan_to_num(gradient),
            jnp.asarray(~self._is_equation),
            may_hold,
            may_hold,
        )
        # One that bears no more than a probe's slope is left out, so the curvature must hold across it too.
        least = (
            frame.tolerances.converged * jnp.abs(jnp.nan_to_num(hessian)).max()
            + frame.tolerances.negligible * size
        )
        holds, own = self._is_equation | (weights > least), slice(self._count)
        weights, free = jnp.where(holds, weights, 0)[own], ~holds[self._count :]
        plain = Derivatives(
            x, jnp.where(is_on & jnp.isfinite(size), value, jnp.nan), gradient, hessian
        )
        found = self._along(
            frame, plain, Holding(normals[own] * holds[own, None], lengths, -weights, free)
        )
        is_pinned = jnp.trace(found.normal) > free.sum() - 0.5
        is_nothing = free & (
            is_pinned | (jnp.abs(found.gradient * free).max() <= _ROUNDINGS * frame.eps * size)
        )
        # Between boundaries that all but touch, as in a cusp, rounding decides where x is held.
        is_wedged = jnp.abs(weights).max() * frame.tolerances.coarse > size
        hessian = jnp.where(is_pinned & (free[:, None] | free), 0, found.hessian)
        return found._replace(
            gradient=jnp.where(is_nothing, 0, found.gradient),
            hessian=jnp.where(
                is_wedged & holds[own][~self._is_equation[own]].any(), jnp.nan, hessian
            ),
            is_active=touches[own],
        )
