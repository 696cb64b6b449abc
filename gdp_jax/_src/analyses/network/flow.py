"""Follow the gradient flow ẋ = -∇f from beside a saddle to the minimum that it reaches.

The flow is stiff, so each step solves it exactly for the quadratic model at its start. The model's
error in the gradient at its end sets the length of the next.

Reference: Page and McIver, J. Chem. Phys. 88, 922 (1988), for the local quadratic approximation.
"""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.matrices import with_fixed_sign
from gdp_jax._src.base.numerics import one_at_a_time, put, select, stack_rows, take
from gdp_jax._src.base.shapes import (
    BoolScalar,
    EitherScalar,
    EitherVector,
    IntScalar,
    PerRow,
    Rows,
    Scalar,
    Vector,
)
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Frame, Problem
from gdp_jax._src.model.problem.evaluator import Evaluator, Query
from gdp_jax._src.points.verification.tangents import stiffened

_BURST, _MOST_STEPS = 64, 20_000
_LONGEST = 0.01
"""The longest step, as a share of the box. Paths are drawn from these."""
_ERROR = 2e-4
"""The error that a step may make, as a share of its own length."""
_GROWTH, _SHRINKAGE, _SAFETY = 4.0, 0.2, 0.8
_LARGEST_EXPONENT = 2.0
"""Down a negative curvature, one step multiplies the offset by at most e to this power."""
_FARTHEST = 8
"""A path that nothing confines has gone for good once it is this many boxes from its start."""


class Fate(enum.IntEnum):
    """How a path stands."""

    GOING = 0
    ARRIVED = 1
    LEFT = 2
    """It has left the box."""
    STUCK = 3
    """It has met a kink or the edge of f's domain."""


class Walkers(NamedTuple):
    """The head of each path."""

    x: EitherVector
    time: EitherScalar
    """The duration of its next step; infinite if that is still to be found."""
    fate: EitherScalar


class Paths(NamedTuple):
    """All paths so far: their heads, and the places passed, in order, each with its path's number."""

    heads: Walkers
    places: Rows
    owners: PerRow
    steps: int


class _Place(NamedTuple):
    x: Vector
    gradient: Vector
    hessian: Array
    axes: Array
    curvatures: Vector
    is_defined: BoolScalar


def _place(evaluator: Evaluator, frame: Frame, x: Vector) -> _Place:
    derivatives = evaluator.evaluate(frame._replace(max_gap=None), Query.at(x))
    closed = (
        0
        if derivatives.normal is None
        else 2 * jnp.abs(derivatives.hessian).sum() * derivatives.normal
    )
    curvatures, axes = one_at_a_time(jnp.linalg.eigh)(derivatives.hessian + closed)
    is_defined = jnp.isfinite(derivatives.value + derivatives.gradient.sum() + curvatures.sum())
    return _Place(
        derivatives.x, derivatives.gradient, derivatives.hessian, axes, curvatures, is_defined
    )


def _flowed(curvatures: Vector, time: Scalar) -> Vector:
    """How far a unit slope moves x along each axis in this time: (1 - exp(-λt)) / λ."""
    rate = curvatures * time
    return time * jnp.where(rate == 0, 1, -jnp.expm1(-rate) / jnp.where(rate == 0, 1, rate))


def _proposal(here: _Place, time: Scalar, eps: Scalar) -> tuple[Vector, Scalar]:
    """The step, in box units, and its duration, which is cut to keep it short."""
    slopes, least = here.gradient @ here.axes, -(Tolerances(eps).negligible) * here.curvatures
    # A path that a symmetry holds to a ridge would end at a saddle. Rounding may as well tip it off.
    slopes = jnp.where(jnp.abs(slopes) < least, jnp.where(slopes < 0, -least, least), slopes)
    stiffest = jnp.abs(here.curvatures).max()
    time = jnp.minimum(time, _LARGEST_EXPONENT / jnp.maximum(-here.curvatures[0], eps * stiffest))
    time *= jnp.minimum(1, _LONGEST / jnp.linalg.norm(slopes * _flowed(here.curvatures, time)))
    return -here.axes @ (slopes * _flowed(here.curvatures, time)), time


def _has_arrived(here: _Place, eps: Scalar) -> BoolScalar:
    """Directions that are level to rounding, as along a continuum, do not count."""
    level = Tolerances(eps).negligible * jnp.abs(here.curvatures).max()
    newton = (here.gradient @ here.axes) / jnp.maximum(here.curvatures, level)
    return (here.curvatures[0] > -level) & ~(jnp.linalg.norm(newton) >= Tolerances(eps).distinct)


def _burst(
    evaluator: Evaluator, frame: Frame, _: None, head: Walkers
) -> tuple[Walkers, Array, Array]:
    """A path's head after a few more steps, the place after each, and whether it moved there."""

    def step(
        carry: tuple[_Place, Scalar, IntScalar], number: IntScalar
    ) -> tuple[tuple, tuple[Vector, BoolScalar]]:
        here, time, fate = carry
        move, duration = _proposal(here, time, frame.eps)
        trial = jnp.where(number == 0, head.x, here.x + move * frame.width)
        there = _place(evaluator, frame, jnp.clip(trial, *frame.walls))
        missed = (there.gradient - here.gradient - here.hessian @ move) @ here.axes
        length = jnp.linalg.norm(move)
        error = jnp.linalg.norm(missed * _flowed(here.curvatures, duration / 3))
        allowed = _ERROR * length + frame.tolerances.difference_error
        is_going = (fate == Fate.GOING) & (number > 0)
        moves = is_going & there.is_defined & (error <= allowed)
        factor = jnp.nan_to_num(_SAFETY * jnp.sqrt(allowed / error), nan=0).clip(
            _SHRINKAGE, _GROWTH
        )
        here = select(moves | (number == 0), there, here)
        is_outside = ((trial < frame.walls[0]) | (trial > frame.walls[1])).any()
        fates = {
            Fate.LEFT: moves & is_outside,
            Fate.ARRIVED: _has_arrived(here, frame.eps) & here.is_defined,
            Fate.STUCK: ~moves & ~(length > frame.tolerances.identical),
        }
        onward = jnp.select(list(fates.values()), list(fates), Fate.GOING).astype(fate.dtype)
        time, fate = select(is_going, (duration * factor, onward), (time, fate))
        return (here, time, fate), (here.x, moves)

    # The first pass only evaluates the head, so that f is compiled into the loop once.
    shapes = jax.eval_shape(lambda x: _place(evaluator, frame, x), head.x)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    (here, time, fate), trail = jax.lax.scan(
        step, (blank, head.time, head.fate), jnp.arange(_BURST)
    )
    return Walkers(here.x, time, fate), *trail


def begin(problem: Problem, saddles: Rows) -> Paths:
    """Two paths from each saddle, rows 2i and 2i + 1. The problem's box must have equal sides."""
    way = np.linalg.eigh(stiffened(problem.team.spread(problem.derivatives, saddles)))[1][:, :, 0]
    way = with_fixed_sign(way)
    offset = (
        problem.tolerances.difference_step
        * way[:, None]
        * [[-1], [1]]
        * np.asarray(problem.frame.width)
    )
    x = problem.box.clip((saddles[:, None] + offset).reshape(-1, problem.dimension))
    heads = Walkers(x, problem.real(np.full(len(x), np.inf)), np.full(len(x), Fate.GOING, np.int32))
    return Paths(heads, problem.real(np.repeat(saddles, 2, axis=0)), np.arange(len(x)), 0)


def follow(problem: Problem, paths: Paths) -> Iterator[Paths]:
    """The paths after each burst of steps, until none is going."""

    def advance(heads: Walkers) -> tuple[Walkers, np.ndarray, np.ndarray]:
        problem.meter.charge(len(heads.x) * _BURST, 2)
        return problem.run(_burst, None, heads, evaluations=_BURST)

    while (
        len(going := np.flatnonzero(paths.heads.fate == Fate.GOING)) and paths.steps < _MOST_STEPS
    ):
        heads, places, moved = problem.team.spread(advance, take(paths.heads, going))
        is_far = np.abs((heads.x - paths.places[going]) / problem.box.width).max(axis=1) > _FARTHEST
        heads = heads._replace(fate=np.where(is_far, Fate.LEFT, heads.fate))
        trail = (paths.places, paths.owners), (places[moved], going[np.nonzero(moved)[0]])
        paths = Paths(
            put(paths.heads, going, heads), *stack_rows(list(trail)), paths.steps + _BURST
        )
        yield paths
