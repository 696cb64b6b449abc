"""One box under constraints: show that it holds no feasible or no stationary place, and bound f over the rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import EitherMatrix, EitherScalar, EitherVector, Vector
from gdp_jax._src.model.geometry.surface import OnManifold
from gdp_jax._src.model.problem import Box, Frame, Problem
from gdp_jax._src.model.problem.objective import Derived
from gdp_jax._src.model.programs.program import Program
from gdp_jax._src.proof.intervals import backward
from gdp_jax._src.proof.intervals.bounds import (
    PARTIAL,
    SMOOTH,
    VOID,
    centre_and_radius,
    form_of,
    of_box,
    tightened,
)
from gdp_jax._src.proof.intervals.enclosures import bounded_program
from gdp_jax._src.proof.intervals.interpreter import Evaluated, evaluate
from gdp_jax._src.proof.intervals.stand_ins import stand_ins
from gdp_jax._src.proof.provers import boxes, multipliers, relaxation
from gdp_jax._src.proof.provers.bounding import BoxBounds
from gdp_jax._src.proof.provers.contraction import Contracted
from gdp_jax._src.proof.provers.multipliers import Ball

_HOST_COST = 60
"""The simplex method and the multipliers compute about this many numbers for each entry of the Jacobian and each constraint."""
_PARALLEL = 1 - 1e-6
"""Unit gradients whose product is above this repeat each other."""
_VAST = 1e100
"""This stands for a range without end."""
_IDLE_WEIGHT = 0.05
"""In choosing a cut, a constraint with no multiplier counts this much beside f."""


def _derive(evaluator: OnManifold, frame: Frame, order: int) -> Program:
    """The vector of f, without the search's sign, and the constraints; and its derivatives up to `order`."""
    objective, constraint = evaluator.objective, evaluator.lifted_constraint
    assert constraint

    def both(frame: Frame, x: Vector) -> list[Array]:
        value = objective.unopened(
            frame._replace(sign=np.ones((), x.dtype)), x, stand_ins(objective.fixed)
        )
        rest = constraint(
            frame.constraint, x, objective.free, frame.full, stand_ins(constraint.fixed)
        )
        return [jnp.concatenate([value[None], rest])]

    def further(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        def twice(frame: Frame, x: Vector) -> tuple[Array, list[Array]]:
            return (parts := function(frame, x))[-1], parts

        derivative = jax.jacfwd(twice, argnums=1, has_aux=True)
        return lambda *at: [*(found := derivative(*at))[1], found[0]]

    function: Callable[..., list[Array]] = both
    for _ in range(order):
        function = further(function)
    blank = jax.eval_shape(lambda: frame)
    return bounded_program(Derived(function, blank).program, blank)


def _evaluated(evaluator: OnManifold, frame: Frame, corners: Array, order: int) -> Evaluated:
    program = evaluator.keep((_derive, order), lambda: _derive(evaluator, frame, order))
    box = of_box(corners[0], corners[1], linear=not order)
    return evaluate(program, jax.tree.leaves(frame), box, sharing=True)


class Derivatives(NamedTuple):
    """Bounds over a box on f and the constraints, each with an axis for its two ends."""

    values: EitherMatrix
    gradients: EitherMatrix
    hessians: EitherMatrix
    """With no entries, unless they were asked for."""
    is_smooth: EitherVector
    """For each function, whether it and its gradient are continuous, and any Hessian is defined."""
    is_defined: EitherVector
    """Whether it is a number throughout."""


def _derivatives(evaluator: OnManifold, frame: Frame, corners: Array, order: int) -> Derivatives:
    parts = _evaluated(evaluator, frame, corners, order).outputs
    is_smooth = (parts[0].state == SMOOTH) & (parts[1].state == SMOOTH).all(axis=1)
    is_smooth &= (parts[2].state < PARTIAL).all(axis=(1, 2)) if order == 2 else True
    ends = [jnp.stack([part.low, part.high]) for part in parts]
    ends = [
        jnp.concatenate([jnp.where(frame.sign > 0, e[:, :1], -e[::-1, :1]), e[:, 1:]], 1)
        for e in ends
    ]
    return Derivatives(
        ends[0],
        ends[1],
        ends[2] if order == 2 else jnp.zeros(0),
        is_smooth,
        parts[0].state < PARTIAL,
    )


def bound_hessians(evaluator: OnManifold, frame: Frame, _: Array, corners: Array) -> Derivatives:
    """Plain intervals up to the second order."""
    return _derivatives(evaluator, frame, corners, 2)


def bound_gradients(evaluator: OnManifold, frame: Frame, _: Array, corners: Array) -> Derivatives:
    """Plain intervals up to the first order."""
    return _derivatives(evaluator, frame, corners, 1)


class _Linearised(NamedTuple):
    """f and the constraints over one box."""

    part: EitherMatrix
    """What is left of it once the constraints have been carried back to x."""
    ball: EitherMatrix
    """The centre and the radius to which the forms refer."""
    ranges: EitherMatrix
    centre: EitherVector
    slopes: EitherMatrix
    slack: EitherVector
    is_void: EitherScalar
    derivatives: Derivatives


def _linearise(evaluator: OnManifold, frame: Frame, _: Array, corners: Array) -> _Linearised:
    found = _evaluated(evaluator, frame, corners, 0)
    every = tightened(found.outputs[0])
    number, form = np.arange(len(every.low)), form_of(every)
    is_equation = (number > 0) & (number <= evaluator.equations)
    wanted = (
        jnp.where(holds, 0.0, end) for holds, end in ((is_equation, -np.inf), (number > 0, np.inf))
    )
    part = jnp.stack(backward.narrowed(found.block, found.slots, backward.Ends(*wanted)))
    sign, ranges = jnp.where(number > 0, 1, frame.sign), jnp.stack([every.low, every.high])
    assert form.slopes is not None
    return _Linearised(
        part,
        jnp.stack(centre_and_radius(corners[0], corners[1])),
        jnp.where(sign > 0, ranges, -ranges[::-1]),
        sign * form.centre,
        sign[:, None] * form.slopes,
        form.slack,
        (every.state >= VOID).any(),
        _derivatives(evaluator, frame, jnp.where((part[0] > part[1]).any(), corners, part), 1),
    )


class Conditions(NamedTuple):
    """The constraints and then the walls, over each box. Each wall is the nearer one in its coordinate."""

    normals: Ball
    """Outward gradients."""
    may_be_active: np.ndarray
    is_signed: np.ndarray
    """Whether the multiplier of an active one cannot be negative."""
    is_smooth: np.ndarray
    """For each box, whether f and all that may be active are."""

    @classmethod
    def of(
        cls, problem: Problem, optimum: bool, corners: np.ndarray, found: Derivatives
    ) -> "Conditions":
        """Only equations bear on a stationary point, unless it is an `optimum`."""
        on_wall, eye = corners == problem.box.walls, np.eye(problem.dimension)
        walls = multipliers.exact(np.where(on_wall[:, 1, :, None], eye, -eye))
        normals = Ball(*map(np.hstack, zip(Ball.of(found.gradients[:, :, 1:]), walls, strict=True)))
        is_equation = np.arange(normals.centre.shape[1]) < problem.space.equations
        may_touch = np.hstack(
            [~(found.values[:, 1, 1:] < 0) | ~found.is_defined[:, 1:], on_wall.any(axis=1)]
        )
        active = is_equation | optimum & may_touch
        is_smooth = found.is_smooth[:, 0] & (found.is_smooth[:, 1:] | ~active[:, : -len(eye)]).all(
            axis=1
        )
        is_signed = ~is_equation & ~np.pad(
            on_wall.all(axis=1), [(0, 0), (len(is_equation) - len(eye), 0)]
        )
        return cls(normals, active, is_signed, is_smooth)

    def merged(self, box: Box) -> "Conditions":
        """The conditions with each inequality that nearly repeats an earlier one made part of it.

        Any mixture of the two gradients lies in their hull, so no stationary point is lost.
        """
        lengths = np.linalg.norm(self.normals.centre * box.width, axis=2, keepdims=True)
        ends = Ball(self.normals.centre / lengths, self.normals.radius / lengths).ends
        units, active = ends.mean(axis=1) * box.width, self.may_be_active.copy()
        is_signed = active & self.is_signed
        is_twin = (
            np.tril(units @ units.mT > _PARALLEL, -1) & is_signed[:, None] & is_signed[..., None]
        )
        for later, earlier in np.argwhere(is_twin.any(axis=0))[::-1]:
            rows = is_twin[:, later, earlier] & active[:, later]
            ends[rows, :, earlier] = boxes.hull(ends[rows, :, earlier], ends[rows, :, later])
            active[rows, later] = False
        return self._replace(normals=Ball.of(ends), may_be_active=active)

    def multipliers(self, found: Derivatives, box: Box) -> multipliers.Multipliers:
        """Those of any stationary point in each box."""
        return multipliers.bounded(
            Ball.of(found.gradients[:, :, 0]), self.normals, self.may_be_active, box.width
        )


class ConstrainedBounds(BoxBounds):
    """The kernel that clears boxes under constraints. The host finishes what the program's bounds begin."""

    def __init__(self, problem: Problem, optimum: bool, *, only_infeasible: bool = False) -> None:
        super().__init__(problem, _linearise, optimum)
        self._optimum, self._only_infeasible, space = optimum, only_infeasible, problem.space
        count = space.equations + space.inequalities
        self.cost += _HOST_COST * (count + 1) * problem.dimension * (count + 2)

    def _programs(self, found: _Linearised) -> tuple[relaxation.Programs, np.ndarray]:
        """The linear programs, and the factor by which each constraint was scaled for them."""
        (centre, radius), eps = (
            np.moveaxis(found.ball, 1, 0),
            np.finfo(self._problem.box.lower.dtype).eps,
        )
        ends = np.tile([[-1.0], [1.0]], (len(centre), 1, found.slopes.shape[2]))
        shares = (found.part - centre[:, None]) / radius[:, None] + np.array([[-4], [4]]) * eps
        ends[:, :, : centre.shape[1]] = np.where(np.isfinite(shares), shares, ends[:, :, :1]).clip(
            -1, 1
        )
        size = np.abs(found.slopes).sum(axis=2)
        is_usable = np.isfinite(size + found.centre + found.slack) & (
            size > np.finfo(float).tiny / eps
        )
        slopes = np.where(is_usable[..., None], found.slopes, 0)
        scale = np.where(is_usable, np.exp2(-np.ceil(np.log2(size))), 0)[:, 1:]
        slack = (found.slack + 4 * eps * (found.slack + np.abs(found.centre)))[:, 1:]
        limits = (np.array([[-1], [1]]) * slack[:, None] - found.centre[:, None, 1:]) * scale[
            :, None
        ]
        limits[:, 0, self._problem.space.equations :] = -np.inf
        # No row can reach 2, so that limit says nothing.
        limits = np.where(is_usable[:, None, 1:], limits, [[-2], [2]]).clip(
            [[-2], [-3]], [[3], [2]]
        )
        limits[:, 0] = limits.min(axis=1)
        return relaxation.Programs(
            slopes[:, 0], ends, slopes[:, 1:] * scale[..., None], limits
        ), scale

    def _relaxed(self, found: _Linearised) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The floor of f in each box, whether none of it is feasible, and how much each function bears on that."""
        programs, scale = self._programs(found)
        weights, is_ray = relaxation.multipliers(programs)
        least = relaxation.safe_bound(
            programs._replace(cost=programs.cost * ~is_ray[:, None]), weights
        )
        terms = np.stack([found.centre[:, 0], -found.slack[:, 0], least])
        floor = terms.sum(axis=0) - 4 * np.finfo(float).eps * np.abs(terms).sum(axis=0)
        is_bound = ~is_ray & np.isfinite(floor + found.slopes[:, 0].sum(axis=1))
        idle = (
            _IDLE_WEIGHT
            * np.abs(programs.cost).sum(axis=1, keepdims=True)
            * (found.ranges[:, 1, 1:] >= 0)
        )
        bearing = np.pad((np.abs(weights) + idle) * scale, [(0, 0), (1, 0)], constant_values=1)
        return np.where(is_bound, floor, -np.inf), is_ray & (least > 0), bearing

    def _is_not_stationary(self, part: np.ndarray, found: Derivatives) -> np.ndarray:
        conditions = Conditions.of(self._problem, self._optimum, part, found).merged(
            self._problem.box
        )
        rows = conditions.is_smooth & (conditions.may_be_active.sum(axis=1) <= part.shape[2])
        conditions, found = take((conditions, found), rows)
        weights, are_bounded, is_unbalanced = conditions.multipliers(found, self._problem.box)
        pulls_away = conditions.is_signed & (weights.centre + weights.radius < 0)
        rows[rows] = is_unbalanced | are_bounded & pulls_away.any(axis=1)
        return rows

    @np.errstate(all="ignore")
    def _finished(self, corners: np.ndarray, found: _Linearised) -> Contracted:
        part, plain = found.part, found.derivatives
        found = jax.tree.map(lambda a: a if a.dtype == bool else a.astype(float), found)
        ranges = boxes.common(found.ranges, found.derivatives.values)
        cleared = found.is_void | boxes.is_empty(part) | (ranges[:, 0, 1:] > 0).any(axis=1)
        cleared |= (ranges[:, 1, 1 : 1 + self._problem.space.equations] < 0).any(axis=1)
        live, floor, smear = (
            np.flatnonzero(~cleared),
            ranges[:, 0, 0].copy(),
            np.zeros(part[:, 0].shape),
        )
        relaxed, is_empty, bearing = self._relaxed(take(found, live))
        floor[live] = np.fmax(floor[live], relaxed)
        cleared[live] = is_empty
        if not self._only_infeasible:
            cleared[live] |= self._is_not_stationary(*take((part, plain), live))
        # A side adds to the gap between a function and its form as much as the gradient varies, times its length.
        varies = np.nan_to_num(np.ptp(found.derivatives.gradients[live], axis=1), nan=np.inf).clip(
            max=_VAST
        )
        smear[live] = np.einsum("nk,nkd->nd", bearing, varies) * np.ptp(
            corners[live].astype(float), axis=1
        )
        seen = np.tile([[-np.inf], [np.inf]], (len(part), 1, 1 + part.shape[2]))
        seen[:, :, 0] = np.where(found.is_void[:, None], [np.inf, -np.inf], found.ranges[:, :, 0])
        return Contracted(
            part, cleared, floor, smear, found.slack[:, 0], np.zeros(len(part), bool), seen
        )
