"""A pool of lanes that works through a queue of Newton runs without leaving the device.

A lane whose run has ended writes down its end and takes the next start, so lanes stay full.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.numerics import select
from gdp_jax._src.base.shapes import (
    EitherMatrix,
    EitherScalar,
    EitherVector,
    IntScalar,
    LaneInts,
    Number,
)
from gdp_jax._src.model.problem.fields import GRADIENT, Field
from gdp_jax._src.model.problem.objective import Frame
from gdp_jax._src.points.solvers import newton

Table = EitherMatrix
"""One row for each run: x, and then a few numbers. One array makes one read or write a step."""


class Outcomes(NamedTuple):
    """Where runs ended."""

    x: EitherVector
    value: EitherScalar
    """Of f itself; NaN where it is undefined."""
    promising: EitherScalar
    """Whether the run looks to be near a point, and is worth examining."""
    has_arrived: EitherScalar
    """Whether its next step, or its gradient, is all but zero."""
    is_held: EitherScalar
    """Whether it is on a wall, across which f slopes."""
    unfinished: EitherScalar
    """Whether it was still making progress when it was stopped."""


class Queue(NamedTuple):
    """The starts, of which the first `size` are real, and the most steps for each."""

    starts: Table
    size: EitherScalar
    iterations: EitherScalar


class Pool(NamedTuple):
    """The runs under way, and the ends so far."""

    runs: newton.Run
    job: LaneInts
    """The row of the queue that each lane is running, or `IDLE`."""
    taken: EitherScalar
    ends: Table
    spent: IntScalar
    steps: IntScalar
    """The evaluations and the steps of the last `drain`."""


END_COLUMNS = len(Outcomes._fields) - 1
IDLE = 2**30
"""Past the end of any table, so that what an idle lane writes is dropped."""


def table_of(
    x: EitherVector, index: EitherScalar, sign: EitherScalar, radius: EitherScalar
) -> Table:
    """Starts as a table. This and the next two work on NumPy and JAX arrays."""
    xp = x.__array_namespace__()
    return xp.column_stack([x, index, sign, radius]).astype(x.dtype)


def trials_of(starts: Table) -> newton.Trial:
    """The first trial of each start."""
    index, sign, radius = starts.T[-3:]
    return newton.Trial(starts.T[:-3], index.astype("int32"), sign, radius)


def open_pool(starts: Table, lanes: int, field: Field = GRADIENT) -> Pool:
    """A pool that has taken none of the starts. A run that never begins ends unfinished."""
    xp, (x, rest) = starts.__array_namespace__(), (starts[:, :-3], starts[:, -3:])
    blank = xp.zeros((len(rest), 1), x.dtype) + xp.asarray([xp.nan, 0, 0, 0, 1], x.dtype)
    runs = newton.begin(trials_of(starts[xp.zeros(lanes, "int32")]), field)
    none = xp.zeros((), "int32")
    return Pool(runs, xp.full(lanes, IDLE, "int32"), none, xp.hstack([x, blank]), none, none)


def read_ends(ends: Table) -> Outcomes:
    """The ends in a table."""
    value, *flags = ends.T[-END_COLUMNS:]
    return Outcomes(ends[:, :-END_COLUMNS], value, *(flag > 0 for flag in flags))


def ends_of(runs: newton.Run, eps: EitherScalar) -> Table:
    """Where runs stand, as a table. Works on NumPy and JAX arrays."""
    xp, here = runs.here.x.__array_namespace__(), runs.here
    value = xp.where(xp.isfinite(here.value), runs.trial.sign * here.value, xp.nan)
    return xp.concatenate([here.x, xp.stack([value, *newton.prospects(runs, eps), ~runs.done])]).T


def _refill(pool: Pool, queue: Queue) -> Pool:
    """Give each idle lane the next start. One that gets none repeats an evaluation, and is ignored."""
    is_idle = pool.job == IDLE
    offered = pool.taken + jnp.cumsum(is_idle, dtype=jnp.int32) - 1
    fresh = trials_of(queue.starts[jnp.clip(offered, 0, jnp.maximum(queue.size - 1, 0))])
    runs = pool.runs._replace(
        trial=select(is_idle, fresh, pool.runs.trial),
        evaluations=jnp.where(is_idle, 0, pool.runs.evaluations),
    )
    job = jnp.where(is_idle & (offered < queue.size), offered, pool.job)
    return pool._replace(runs=runs, job=job, taken=jnp.minimum(offered[-1] + 1, queue.size))


def step(pool: Pool, queue: Queue, evaluate: newton.Evaluate, frame: Frame) -> Pool:
    """One Newton step in every lane."""
    pool = _refill(pool, queue)
    runs = newton.iterate(pool.runs, evaluate, frame)
    has_ended = runs.done | (runs.evaluations >= queue.iterations)
    return pool._replace(
        runs=runs,
        job=jnp.where(has_ended, IDLE, pool.job),
        ends=pool.ends.at[pool.job].set(ends_of(runs, frame.eps), mode="drop"),
        spent=pool.spent + jnp.sum(pool.job != IDLE, dtype=jnp.int32),
        steps=pool.steps + 1,
    )


def unfinished(pool: Pool, queue: Queue) -> IntScalar:
    """The number of runs that are under way or waiting."""
    return (pool.job != IDLE).sum(dtype="int32") + queue.size - pool.taken


class Limits(NamedTuple):
    """When a pool returns, if it has not run dry."""

    steps: Number = IDLE
    evaluations: Number = IDLE
    stragglers: Number = 0
    """It returns once no more than this many runs are left."""


def drain(
    pool: Pool, queue: Queue, evaluate: newton.Evaluate, frame: Frame, limits: Limits
) -> Pool:
    """Step until the queue is done, or a limit is reached."""

    def goes_on(pool: Pool) -> Array:
        left = unfinished(pool, queue)
        can_pay = pool.spent + jnp.minimum(left, len(pool.job)) <= limits.evaluations
        return (left > limits.stragglers) & can_pay & (pool.steps < limits.steps)

    pool = varying(pool._replace(spent=jnp.int32(0), steps=jnp.int32(0)))
    return jax.lax.while_loop(goes_on, lambda pool: step(pool, queue, evaluate, frame), pool)


def run_starts(
    starts: Table, evaluate: newton.Evaluate, frame: Frame, lanes: int, iterations: Number
) -> Outcomes:
    """The end of a run from every start, in one traced loop."""
    queue = Queue(starts, jnp.int32(len(starts)), jnp.asarray(iterations, jnp.int32))
    pool = open_pool(starts, lanes, frame.field)
    return read_ends(drain(pool, queue, evaluate, frame, Limits()).ends)
