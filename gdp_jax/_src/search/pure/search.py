"""`pure.find` and `pure.roots`: rounds of Newton runs that fill a catalogue of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base import checks
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.mapping import held_fixed, varying
from gdp_jax._src.base.matrices import count_growing
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import (
    Arguments,
    Bools,
    BoolScalar,
    Function,
    Ints,
    IntScalar,
    Key,
    Number,
    Point,
    Scalar,
    Scalars,
    Vectors,
)
from gdp_jax._src.model.problem.system import System
from gdp_jax._src.points.catalogue.goals import Goal, Roots
from gdp_jax._src.points.solvers import newton
from gdp_jax._src.points.solvers.runs import FRESH_RADIUS
from gdp_jax._src.search.default.topology import face_degrees
from gdp_jax._src.search.pure.traced import Traced, as_key, as_one_program

_FEWEST_RUNS = 64
_MOST_RUNS = 16_384
"""A round compares each of its ends with every other."""
_JUMP_LENGTHS = (0.3, 4.0)
"""Most new points lie within these multiples of the way from a known point to its nearest."""
_LONGEST_GAP = 0.2
_CROSSOVERS = 0.3
_FACE_SAMPLES = 16


class Found(NamedTuple):
    """A catalogue of fixed size, best first. Empty rows repeat the first, and have no derivative."""

    x: Point
    """The points, shaped like the bounds with a leading axis of length `capacity`."""
    fun: Scalars
    """f at each; from `roots`, the norm of F. If there is no point, all are NaN."""
    index: Ints  # type: ignore[assignment]
    """The Morse index of each, or from `roots` its eigenvalues with a positive real part; -1 in an empty row."""
    valid: Bools
    """Which rows are filled."""
    count: IntScalar  # type: ignore[assignment]
    """How many are."""
    overflow: BoolScalar
    """Whether more points were found than fit. Those with the worst values were left out."""


class _Catalogue(NamedTuple):
    """Points, of which those with a finite `cost` are real. The least cost is the best."""

    x: Vectors
    cost: Scalars
    index: Ints  # type: ignore[assignment]


class _Rounds(NamedTuple):
    table: _Catalogue
    overflow: BoolScalar
    rounds: IntScalar
    quiet: IntScalar
    """The rounds since one that changed the table."""


def _distances(problem: Traced, a: Vectors, b: Vectors) -> Array:
    """From each row of a to each of b, as a share of the box."""
    return jnp.abs((a[:, None] - b) / problem.frame.width).max(axis=2)


def _jumps(key: Array, problem: Traced, table: _Catalogue, count: int) -> tuple[Vectors, Scalars]:
    """Starts beside known points, or crossed between two of them, and their trust radii."""
    is_real, d = jnp.isfinite(table.cost), problem.dimension
    uniforms = jax.random.uniform(key, (count, 2 * d + 4))
    (first, second, style, spread), ways, picks = uniforms.T[:4], *jnp.hsplit(uniforms[:, 4:], 2)
    x, partner = (table.x[(draw * is_real.sum()).astype(int)] for draw in (first, second))
    gaps = _distances(problem, x, table.x)
    gap = jnp.where(is_real & (gaps > 0), gaps, _LONGEST_GAP).min(axis=1).clip(max=_LONGEST_GAP)
    length = gap * _JUMP_LENGTHS[0] * (_JUMP_LENGTHS[1] / _JUMP_LENGTHS[0]) ** spread
    # Moving only some coordinates suits functions that are nearly a sum over them.
    moves = picks <= jnp.maximum(picks.min(axis=1, keepdims=True), 0.5)
    aside = x + (2 * ways - 1) * length[:, None] * problem.frame.width
    crosses = (style < _CROSSOVERS) & ~moves.all(axis=1) & (x != partner).any(axis=1)
    y = jnp.where(moves, jnp.where(crosses[:, None], partner, aside), x)
    return jnp.clip(y, *problem.frame.walls), jnp.minimum(length / 3, FRESH_RADIUS)


def _wanted(problem: Traced, goal: Goal, ends: newton.Arrival) -> _Catalogue:
    """The ends as a table in which only regular points of the wanted kind are real."""
    top = problem.free.sum()
    is_kind = {
        "all": True,
        "minimum": ends.index == 0,
        "maximum": ends.index == top,
        "saddle": (ends.index > 0) & (ends.index < top),
    }
    is_point = (
        ends.is_regular & (ends.length < problem.frame.tolerances.half_precision) & problem.is_sound
    )
    is_point &= ends.index == goal.kind if isinstance(goal.kind, int) else is_kind[goal.kind]
    cost = goal.rank(ends.x, ends.value)
    return _Catalogue(ends.x, jnp.where(is_point, cost, jnp.inf), ends.index)


def _absorb(problem: Traced, state: _Rounds, ends: _Catalogue) -> _Rounds:
    """The state with the new points among the ends, as far as there is room."""
    capacity = len(state.table.cost)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), state.table, ends)
    is_earlier = jnp.tri(len(ends.cost), len(both.cost), capacity - 1, bool)
    # Far from zero, x itself is rounded more coarsely than the box.
    blur = (
        1
        + jnp.abs(ends.x / problem.frame.width).max(axis=1)
        * problem.frame.tolerances.half_precision
    )
    is_near = (
        _distances(problem, ends.x, both.x) < problem.frame.tolerances.distinct * blur[:, None]
    )
    is_repeat = (is_near & is_earlier & jnp.isfinite(both.cost)).any(axis=1)
    cost = both.cost.at[capacity:].set(jnp.where(is_repeat, jnp.inf, ends.cost))
    kept = jnp.argsort(cost, stable=True)[:capacity]
    return _Rounds(
        table=take(both._replace(cost=cost), kept),
        overflow=state.overflow | (jnp.isfinite(cost).sum() > capacity),
        rounds=state.rounds + 1,
        quiet=jnp.where((kept >= capacity).any(), 0, state.quiet + 1),
    )


def _round(
    key: Array, state: _Rounds, problem: Traced, goal: Goal, runs: int, iterations: int
) -> _Rounds:
    """Half of the runs start afresh, and the rest jump from known points if there are any."""
    fresh_key, jump_key, run_key = jax.random.split(key, 3)
    x, radius = problem.scatter(fresh_key, runs), jnp.full(runs, FRESH_RADIUS)
    jumped, reach = _jumps(jump_key, problem, state.table, runs)
    jumps = jnp.isfinite(state.table.cost[0]) & (2 * jnp.arange(runs) >= runs)
    x, radius = jnp.where(jumps[:, None], jumped, x), jnp.where(jumps, reach, radius)
    ends = problem.run_from(run_key, goal, x, radius, iterations)
    return _absorb(problem, state, _wanted(problem, goal, ends))


def _degree(key: Array, problem: Traced) -> Scalar:
    """The sum of (-1)^index that the faces demand, or NaN if they demand none."""
    d, frame = problem.dimension, problem.frame
    x = problem.scatter(key, _FACE_SAMPLES if d > 1 else 1)

    def slopes(axis: IntScalar, place: Scalar) -> Scalars:
        value, gradient = jax.vmap(problem.gradient, (None, 0))(frame, x.at[:, axis].set(place))
        return jnp.where(jnp.isfinite(value), gradient[:, axis], jnp.nan)

    faces = jax.lax.map(
        lambda face: slopes(*face), (jnp.tile(jnp.arange(d), 2), frame.walls.ravel())
    )
    return jnp.where(problem.free, face_degrees(faces.reshape(2, d, -1)), 1).prod()


def _contradicts(state: _Rounds, degree: Number) -> BoolScalar:
    """Whether a point must be missing. A table that has overflowed lacks some anyway."""
    total = jnp.where(jnp.isfinite(state.table.cost), 1 - 2 * (state.table.index % 2), 0).sum()
    return (jnp.abs(total - degree) > 0) & ~state.overflow


def _found(problem: Traced, state: _Rounds) -> Found:
    valid = jnp.isfinite(state.table.cost)
    x, fun = jax.vmap(problem.as_point)(state.table.x, valid)
    return _table(problem, state, x, fun, state.table.index)


def _equilibria(problem: Traced, state: _Rounds) -> Found:
    """Roots, with the norm of F and the number of eigenvalues that have a positive real part."""
    x, field = jax.vmap(problem.as_point)(state.table.x, jnp.isfinite(state.table.cost))
    norm = jnp.linalg.norm(jax.lax.stop_gradient(field) * problem.free, axis=1)
    lean = problem.frame.tolerances.half_precision
    index = jax.vmap(lambda x: count_growing(problem.jacobian(x), lean))(state.table.x)
    return _table(problem, state, x, norm, index)


def _table(problem: Traced, state: _Rounds, x: Array, fun: Array, index: Array) -> Found:
    valid = jnp.isfinite(state.table.cost)
    first_x, first_fun = jax.lax.stop_gradient((x[0], jnp.where(valid[0], fun[0], jnp.nan)))
    return Found(
        x=problem.layout.unflatten(jnp.where(valid[:, None], x, first_x)),
        fun=jnp.where(valid, fun, first_fun),
        index=jnp.where(valid, index, -1),
        valid=valid,
        count=valid.sum(),
        overflow=state.overflow,
    )


def _search(
    problem: Traced,
    goal: Goal,
    key: Key,
    capacity: int,
    runs: int | None,
    rounds: int,
    patience: int,
    iterations: int,
) -> _Rounds:
    checks.check_integer("capacity", capacity, 1, _MOST_RUNS)
    runs = max(capacity, _FEWEST_RUNS) if runs is None else runs
    checks.check_integer("runs", runs, 1, _MOST_RUNS)
    for name, value in {"rounds": rounds, "patience": patience, "iterations": iterations}.items():
        checks.check_integer(name, value, 1)
    seed, d = as_key(key), problem.dimension

    def search() -> _Rounds:
        centre = problem.from_unit(jnp.full((capacity, d), 0.5))
        empty = _Catalogue(centre, jnp.full(capacity, jnp.inf, float), jnp.zeros(capacity, "int32"))
        # A filter on the kind leaves out points that the sum needs.
        is_all = goal.kind == "all"
        degree = _degree(jax.random.fold_in(seed, rounds), problem) if is_all else jnp.nan
        last = jax.lax.while_loop(
            lambda s: (s.rounds < rounds) & ((s.quiet < patience) | _contradicts(s, degree)),
            lambda s: _round(
                jax.random.fold_in(seed, s.rounds), s, problem, goal, runs, iterations
            ),
            varying(_Rounds(empty, jnp.bool_(False), jnp.int32(0), jnp.int32(0))),
        )
        x = jnp.where(jnp.isfinite(last.table.cost)[:, None], last.table.x, last.table.x[0])
        return last._replace(table=last.table._replace(x=x))

    # Each end has a Hessian, and a distance from each other end and each known point.
    size = runs * (problem.lane_bytes(2) + (runs + capacity) * problem.frame.lower.nbytes)
    return held_fixed(search, Hardware.current().lanes_that_fit(size))


@as_one_program
def find(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "all",
    args: Arguments = (),
    key: Key = 0,
    capacity: int = 64,
    *,
    runs: int | None = None,
    rounds: int = 32,
    patience: int = 3,
    iterations: int = 60,
) -> Found:
    """Find the regular stationary points of `f(x, *args)` in a box, inside `jit`, `vmap` or `grad`.

    The points and their values are differentiable in `args`, and in whatever f captures. Nothing is
    proved, and nothing says that no point is left: docs/pure.md lists what is not checked.

    Args:
        f, lower, upper, args, key: As in `gdp_jax.find`, but they may be traced.
        kind: `"all"`, `"minimum"`, `"maximum"`, `"saddle"` or a Morse index. The best value is the
            highest for `"maximum"`, and else the lowest.
        capacity: The number of rows.
        runs: The Newton runs of one round; by default `capacity`, and at least 64.
        rounds: The most rounds.
        patience: The search ends once this many rounds in a row have found nothing, unless the
            indices of all the points cannot have the sum that the faces demand.
        iterations: The most steps of one run.

    Returns:
        The catalogue.

    >>> def lowest(tilt):
    ...     return find(lambda x: x**4 / 4 - x**2 / 2 + tilt * x, -2, 2, capacity=4).fun[0]
    >>> round(float(jax.jit(jax.grad(lowest))(0.375)), 4)
    -1.1514
    """
    problem = Traced(f, lower, upper, args)
    goal = Goal(checks.check_kind(kind, problem.dimension), problem.dimension)
    if goal.kind == "degenerate":
        raise ValueError("pure.find lists regular points only: use gdp_jax.find for the degenerate")
    state = _search(problem, goal, key, capacity, runs, rounds, patience, iterations)
    return _found(problem, state)


@as_one_program
def roots(
    f: Function,
    lower: Point,
    upper: Point,
    args: Arguments = (),
    key: Key = 0,
    capacity: int = 64,
    *,
    runs: int | None = None,
    rounds: int = 32,
    patience: int = 3,
    iterations: int = 60,
) -> Found:
    """Find the simple roots of `f(x, *args)` in a box, inside `jit`, `vmap` or `grad`.

    f returns numbers shaped like x, and the other arguments are those of `pure.find`. The roots come in the
    order of their first coordinates, and are differentiable in `args`.

    >>> def largest(a):
    ...     return roots(lambda x: x**2 - a, -3, 3, capacity=2).x[1]
    >>> round(float(jax.grad(largest)(4.0)), 6)
    0.25
    """
    problem = Traced(f, lower, upper, args, System)
    goal = Roots("all", problem.dimension)
    state = _search(problem, goal, key, capacity, runs, rounds, patience, iterations)
    return _equilibria(problem, state)
