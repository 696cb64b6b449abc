"""f as a run sees it where rigid motions or a constraint leave x only some directions to move in.

The gradient and the Hessian (of the Lagrangian) are projected onto those directions, and x is put
back on the constraint's surface before every evaluation. All is in units of the box's sides as they are
seen from x, until the derivatives are returned.

Reference: Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds (2008), chapter 6.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.matrices import symmetrised
from gdp_jax._src.base.numerics import ROUNDINGS, one_at_a_time
from gdp_jax._src.base.shapes import BoolScalar, IntScalar, Mask, Scalar, Vector
from gdp_jax._src.model.geometry import bonds
from gdp_jax._src.model.geometry.declarations import Rigid
from gdp_jax._src.model.problem import Frame, Objective
from gdp_jax._src.model.problem.evaluator import Derivatives, Evaluator, Query
from gdp_jax._src.model.problem.foreign import PYTHON_CALL
from gdp_jax._src.model.programs.lifting import Lifted
from gdp_jax._src.model.programs.program import Program

_PROJECTION_COST = 20
"""Projecting a Hessian computes about this many numbers for each of its entries."""
_RETURN_STEPS, _STEPS_ALONG_WALLS = 30, 8
"""The most steps back to the surface, and how many of them keep x on any wall that it touches."""
_USUAL_RETURN_STEPS = 8
"""In each, a NumPy constraint is called on both sides of x in every coordinate."""
LONGEST_RETURN = 0.5
_ON_SURFACE = 0.7
"""x is on the surface if it is within this power of the rounding unit of it."""
_ACTIVE_SET_STEPS = 5
_DEPENDENT = 0.5
_STRAIGHT = 0.25
"""Particles within this power of the rounding unit of a line have no spin about it. The Hessian jumps
at that border, so it must lie well beyond the probes that confirm a straight cluster."""
_RIDGE = 16
"""Rounding units added to the constraints' Gram matrix, which walls can make singular."""
CONVERGING = 4
"""Near the surface, a step that shrinks the distance less than this many times has met rounding."""


def on_surface_within(frame: Frame, x: Vector) -> tuple[Scalar, Scalar]:
    """The distance from a surface that is only the rounding of x, and that which still counts as none."""
    blur = frame.eps * (1 + jnp.abs(x / frame.width).max())
    widest = jnp.maximum(frame.tolerances.half_precision, ROUNDINGS * blur)
    return blur, jnp.minimum(blur * frame.eps ** (_ON_SURFACE - 1), widest)


def _combination(normals: Array, target: Array) -> Array:
    """The weights w for which (normals normalsᵀ) w is the target. Rows are at most of unit length."""
    ridge = _RIDGE * jnp.finfo(normals.dtype).eps * jnp.eye(len(normals), dtype=normals.dtype)
    gram = normals @ normals.T + ridge
    return target / gram[0] if len(gram) == 1 else one_at_a_time(jnp.linalg.solve)(gram, target)


def _orthonormal(rows: Array, power: float) -> Array:
    """A basis of the rows' span. One that adds less than this power of the rounding unit becomes zero."""
    least = jnp.finfo(rows.dtype).eps ** power

    def add(number: IntScalar, basis: Array) -> Array:
        row = rows[number]
        for _ in range(2):  # The second pass removes what rounding left in the first.
            row -= jnp.sum(jnp.sum(basis * row, axis=1)[:, None] * basis, axis=0)
        length = jnp.linalg.norm(row)
        return basis.at[number].set(jnp.where(length > least, row / length, 0))

    return jax.lax.fori_loop(0, len(rows), add, jnp.zeros_like(rows))


def _motions(rigid: Rigid, particles: Array, width: Vector) -> Array:
    """The velocity of x under each rigid motion, as rows of at most about unit length."""
    k, axes = particles.shape[1], jnp.eye(particles.shape[1], dtype=particles.dtype)
    arms = particles - particles.mean(axis=0) if rigid.translations else particles
    arms /= jnp.maximum(jnp.linalg.norm(arms), jnp.finfo(arms.dtype).tiny)
    motions = [jnp.broadcast_to(axis, arms.shape) for axis in axes] if rigid.translations else []
    for i in range(k):
        motions += [arms[:, i, None] * axes[j] - arms[:, j, None] * axes[i] for j in range(i)]
    motions += [arms] if rigid.scale else []
    return _orthonormal(jnp.stack(motions).reshape(len(motions), -1), _STRAIGHT) * (
        width.min() / width
    )


class Holding(NamedTuple):
    """The constraints that hold x."""

    normals: Array
    """Their gradients as unit rows; zero for one that does not hold it."""
    lengths: Array
    weights: Array
    """The multipliers of those rows."""
    free: Mask
    """The coordinates that no wall holds."""


class OnManifold(Evaluator):
    """The derivatives of an objective along the directions that x may take."""

    def __init__(
        self,
        objective: Objective,
        rigid: Rigid | None,
        shape: tuple[int, ...],
        constraint: Program | None,
        cost: int,
        sizes: tuple[int, int],
    ) -> None:
        """`cost` is the constraint's in numbers computed, and `sizes` count its equations and its inequalities."""
        super().__init__(objective)
        self.equations = sizes[0]
        self._rigid, self._shape, d = rigid, shape, len(objective.free)
        self.lifted_constraint = Lifted(constraint) if constraint else None
        if constraint and constraint.calls_python:
            self.calls_python = True
            self.costs[2] += _USUAL_RETURN_STEPS * (2 * d + 1) * PYTHON_CALL
        self.costs[2] += _PROJECTION_COST * d**2 + 4 * d * cost
        self.costs[1] = self.costs[2 if constraint else 1]

    def residuals(self, frame: Frame, x: Vector) -> Array:
        """The constraint at x."""
        assert self.lifted_constraint
        return self.lifted_constraint(frame.constraint, x, self.objective.free, frame.full)

    def _normals(self, frame: Frame, x: Vector) -> tuple[Array, Array, Array]:
        """The constraint and its gradients, both over the lengths of those gradients, and the lengths."""
        jacobian, values = jax.jacrev(lambda y: (self.residuals(frame, y),) * 2, has_aux=True)(x)
        slopes = jacobian * frame.width
        steepest = jnp.abs(slopes).max(axis=1)  # Their squares could overflow or underflow.
        shares = jnp.where(steepest[:, None] > 0, slopes / steepest[:, None], 0)
        lengths = steepest * jnp.linalg.norm(shares, axis=1)
        return values / lengths, slopes / lengths[:, None], lengths

    def _returned(self, whole: Frame, start: Vector) -> tuple[Vector, BoolScalar]:
        """A point of the surface near `start`, by Gauss–Newton steps, and whether it was reached."""

        def step(
            carry: tuple[Vector, Scalar, BoolScalar, IntScalar],
        ) -> tuple[Vector, Scalar, BoolScalar, IntScalar]:
            x, before, _, number = carry
            blur, near = on_surface_within(frame := whole.seen_from(x), x)
            distances, normals, _ = self._normals(frame, x)
            distance = jnp.abs(distances).sum()
            is_inside = (x > frame.walls[0]) & (x < frame.walls[1])
            normals *= is_inside | (number >= _STEPS_ALONG_WALLS)
            move = _combination(normals, distances) @ normals
            move *= jnp.minimum(1, LONGEST_RETURN / jnp.abs(move).max())
            ends = ~(distance > blur) | ((distance < near) & (distance > before / CONVERGING))
            onward = jnp.clip(x - move * frame.width, *frame.walls)
            return jnp.where(ends, x, onward), distance, ends, number + 1

        far = jnp.asarray(jnp.inf, start.dtype)
        x, distance, _, _ = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[3] < _RETURN_STEPS),
            step,
            (start, far, jnp.bool_(False), jnp.int32(0)),
        )
        is_on = distance < on_surface_within(whole.seen_from(x), x)[1]
        return jnp.where(is_on, x, start), is_on

    def _balance(
        self, frame: Frame, x: Vector, gradient: Vector, normals: Array, rests: BoolScalar
    ) -> tuple[Array, Mask]:
        """The multipliers of the unit normals, and the coordinates that no wall holds."""
        inward = rests * ((x <= frame.walls[0]).astype(x.dtype) - (x >= frame.walls[1]))

        def refit(_: IntScalar, carry: tuple[Array, Mask]) -> tuple[Array, Mask]:
            weights, free = carry
            weights += _combination(normals * free, normals * free @ (gradient - weights @ normals))
            return weights, ~(inward * (gradient - weights @ normals) > 0)

        start = jnp.zeros(len(normals), x.dtype), inward == 0
        return jax.lax.fori_loop(0, 2 if self._rigid else _ACTIVE_SET_STEPS, refit, start)

    def _projected(self, frame: Frame, query: Query) -> Derivatives:
        x, is_on = self._returned(frame, query.x) if self.lifted_constraint else (query.x, True)
        frame = frame.seen_from(x)
        value, gradient, hessian = (
            query.sign * part for part in self.objective.derivatives(frame, x)
        )
        holding = None
        if self.lifted_constraint:
            _, normals, lengths = self._normals(frame, x)
            holding = Holding(
                normals, lengths, *self._balance(frame, x, gradient, normals, query.rests)
            )
        return self._along(
            frame, Derivatives(x, jnp.where(is_on, value, jnp.nan), gradient, hessian), holding
        )

    def _along(self, frame: Frame, plain: Derivatives, holding: Holding | None) -> Derivatives:
        """f's own derivatives, as those of the Lagrangian along the directions that are open."""
        (x, value, gradient, hessian), closed, multipliers = plain[:4], [], None
        if holding:
            multipliers = holding.weights / holding.lengths
            bend = jax.hessian(lambda y: multipliers @ self.residuals(frame, y))(x)
            hessian -= symmetrised(bend) * frame.width * frame.width[:, None]
            gradient -= holding.weights @ holding.normals
            closed.append(holding.normals * holding.free)
        if self._rigid:
            closed.append(_motions(self._rigid, x.reshape(self._shape), frame.width))
        basis = _orthonormal(jnp.concatenate(closed), _DEPENDENT)
        across = basis @ hessian
        across = basis.T @ (across - (across @ basis.T) @ basis / 2)
        return Derivatives(
            x=x,
            value=value,
            gradient=gradient - (basis @ gradient) @ basis,
            hessian=hessian - across - across.T,
            normal=basis.T @ basis,
            multipliers=multipliers,
        )

    def _in_box_units(self, frame: Frame, query: Query) -> Derivatives:
        found = self._projected(frame, query)
        zoom = frame.zoom(found.x)
        return found._replace(
            gradient=found.gradient / zoom, hessian=found.hessian / zoom / zoom[:, None]
        )

    def evaluate(self, frame: Frame, query: Query, order: int = 2) -> Derivatives:
        x, origin, _, rests = query
        if order == 1 and self.lifted_constraint is None:
            # The gradient of a function that rigid motions do not change needs no projection.
            return super().evaluate(frame, query, 1)
        if frame.max_gap is None:
            return self._in_box_units(frame, query)
        before = origin.reshape(self._shape)
        after = bonds.swung(before, x.reshape(self._shape))
        # Below the rounding of a bond, the arc would only add noise.
        is_bent = jnp.abs((x - origin) / frame.width).max() > frame.tolerances.coarse
        after = jnp.where(is_bent, after.ravel(), x)
        gaps = bonds.widest_gap(jnp.stack([before, after.reshape(self._shape)]))
        is_lost = (gaps[1] > jnp.maximum(frame.max_gap, gaps[0])) & ~rests
        return self._projected(frame, query._replace(x=after))._replace(is_lost=is_lost)
