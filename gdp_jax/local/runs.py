"""Newton runs for a search: shared out among ranks, devices and cores, and held to its budget."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from gdp_jax.hardware import Hardware
from gdp_jax.local import pool as pools
from gdp_jax.local.descent import descend
from gdp_jax.local.pool import Limits, Pool, Queue
from gdp_jax.numerics import stack_rows, take
from gdp_jax.parallel.workers import BURST_NUMBERS, ShareMap, usage, widenings
from gdp_jax.problem import Frame, Objective, Problem
from gdp_jax.shapes import PerRow, PerRowFlags, Rows, Scalar, Vector, Whole

LARGE_DIMENSION = 24
"""Above this, Hessians are put off until a descent has nearly ended."""
_LARGE_CLUSTER = 64
"""The same for particles, whose Newton steps follow arcs and so are far fewer than those of L-BFGS."""
RUN_COST = 60
"""Evaluations set aside for one run and for checking its end."""
ITERATIONS = 200
"""The most steps of an ordinary run."""
RUNS_PER_LANE = 4
"""With fewer, lanes would stand idle for most of the time that the slowest runs take."""
_SHARE_FOR_RUNS = 0.7
"""Of the evaluations that are left. The rest is for checking the ends."""
_MOST_LANES = 64
_QUEUE_PER_LANE = 128
_SHORTEST_BURST = 8
_DESCENT_STEPS, _DESCENTS_AT_ONCE = (8, 1000), 32
FINE_RADIUS, FRESH_RADIUS = 0.01, 0.1
"""First trust radii: from a place that was chosen with care, and from a random one."""


class Starts(NamedTuple):
    """Where runs begin, what each heads for (see `newton`), and its first trust radius."""

    x: Rows
    index: PerRow  # type: ignore[assignment]
    sign: PerRow
    radius: PerRow

    @classmethod
    def at(
        cls,
        x: Rows,
        index: PerRow | int,
        sign: PerRow | int = 1,
        radius: PerRow | float = FRESH_RADIUS,
    ) -> "Starts":
        """Starts at the rows of x; the rest may be given once for all."""
        count = len(x)
        return cls(x, np.full(count, index, int), np.full(count, sign, int), np.full(count, radius))


class Ends(NamedTuple):
    """Where runs ended."""

    x: Rows
    value: PerRow
    promising: PerRowFlags
    """Whether the run looks to have arrived somewhere, and is worth examining."""
    is_held: PerRowFlags
    """Whether it is on a wall across which f slopes, where f can be least but not stationary."""
    unfinished: PerRowFlags
    """Whether it was still making progress when it was stopped."""


def _descend(
    objective: Objective, frame: Frame, iterations: Whole, row: tuple[Vector, Scalar, Scalar]
) -> tuple[Vector, Scalar, Whole]:
    x, sign, radius = row

    def signed(y: Vector) -> tuple[Array, Array]:
        value, gradient = objective.gradient(frame, y)
        return sign * value, sign * gradient

    return descend(signed, x, frame, radius, iterations)


def descends_first(problem: Problem) -> bool:
    """Whether descents begin with L-BFGS, which cannot keep to a constraint."""
    large = _LARGE_CLUSTER if problem.space.can_fall_apart else LARGE_DIMENSION
    return problem.dimension > large and problem.space.constraint is None


def descend_all(problem: Problem, starts: Starts, allowance: float) -> tuple[Starts, PerRow]:
    """Move the starts of descents to where L-BFGS takes them. Also returns the values there."""
    which, values = np.flatnonzero(starts.index == 0), np.full(len(starts.x), np.inf)
    iterations = min(_DESCENT_STEPS[1], allowance / max(len(which), 1) - 1)
    if not descends_first(problem) or not len(which) or iterations < _DESCENT_STEPS[0]:
        return starts, values
    x = problem.real(starts.x).copy()
    group = max(_DESCENTS_AT_ONCE, problem.lanes(1)) * problem.workers * widenings()[-1]
    for part in np.split(which, np.arange(group, len(which), group)):
        if not problem.meter.is_late():
            rows = (x[part], problem.real(starts.sign[part]), problem.real(starts.radius[part]))
            x[part], values[part], used = problem.run(
                _descend, np.int32(iterations), rows, order=1, evaluations=iterations
            )
            problem.meter.charge(int(used.sum()), 1)
    return starts._replace(x=x), values


def pool_lanes(problem: Problem) -> list[int]:
    """The widths of a pool on one device, narrowest first."""
    return [min(problem.lanes(2), _MOST_LANES) * widening for widening in widenings()]


def _drain(objective: Objective, frame: Frame, _: None, share: tuple[Pool, Queue, Limits]) -> Pool:
    pool, queue, limits = share
    return pools.drain(pool, queue, functools.partial(objective.look, frame), frame, limits)


def _narrowed(pool: Pool, lanes: int) -> Pool:
    """The pool with its busy lanes among the first few, and without the rest."""
    runs, job = take((pool.runs, pool.job), (..., np.argsort(pool.job)[:lanes]))
    return pool._replace(runs=runs, job=job)


def _queues(problem: Problem, table: np.ndarray, count: int, iterations: int) -> list[Queue]:
    """The starts dealt out in turn, so that every queue gets the same mixture."""
    queues, room = [], _QUEUE_PER_LANE * pool_lanes(problem)[-1]
    for first in range(count):
        own, padded = table[first::count], np.zeros((room, table.shape[1]), table.dtype)
        padded[: max(len(own), 1)] = own if len(own) else table[0]
        queues.append(Queue(padded, np.int32(len(own)), np.int32(iterations)))
    return queues


def _run_queues(problem: Problem, queues: list[Queue], allowance: float) -> list[Pool]:
    """Drain each queue on its own device or core. Its last few runs move to narrower pools."""
    objective, widths = problem.objective, pool_lanes(problem)
    kernel = objective.keep(_drain, lambda: ShareMap(objective.of_row(_drain)))
    burst = max(BURST_NUMBERS / objective.cost / widths[0], _SHORTEST_BURST)
    widths = widths[:1] + [lanes for lanes in widths[1:] if lanes <= queues[0].size]
    state = [pools.open_pool(queue.starts, widths[-1]) for queue in queues]
    while not problem.meter.is_late():
        left = max(map(pools.unfinished, state, queues))
        while len(widths) > 1 and left <= widths[-2]:
            widths.pop()
            state = [_narrowed(pool, widths[-1]) for pool in state]
        if not left:
            break
        most = min(allowance / len(queues), pools.IDLE)
        limits = Limits(*map(np.int32, (burst, most, widths[-2] if len(widths) > 1 else 0)))
        shares = [(pool, queue, limits) for pool, queue in zip(state, queues, strict=True)]
        state = kernel((problem.frame, None), shares, len(queues))
        problem.raise_failure()
        spent = [int(pool.spent) for pool in state]
        usage.add(spent, max(int(pool.steps) for pool in state) * widths[-1] * len(state))
        problem.meter.charge(sum(spent), 2)
        allowance -= sum(spent)
        if not any(spent):
            break
    return state


def _run_block(problem: Problem, starts: Starts, iterations: int, allowance: float) -> Ends:
    # A descent makes every lane beside it wait for exact eigenvectors, so descents go together.
    count, order = len(starts.x), np.argsort(starts.index != 0, kind="stable")
    table = pools.table_of(problem.real(starts.x), *starts[1:])[order]
    shares = Hardware.current().size
    # How a tight budget is spent must not depend on the number of cores.
    if shares == 1 and allowance >= count * iterations:
        shares = int(np.clip(count // (2 * pool_lanes(problem)[0]), 1, problem.workers))
    ends = np.empty((count, problem.dimension + pools.END_COLUMNS), table.dtype)
    room = _QUEUE_PER_LANE * pool_lanes(problem)[-1] * shares
    for start in range(0, count, room):
        before, part = problem.meter.local[0], slice(start, start + room)
        queues = _queues(problem, table[part], shares, iterations)
        for first, pool in enumerate(_run_queues(problem, queues, allowance)):
            ends[order[part][first::shares]] = pool.ends[: queues[first].size]
        allowance -= problem.meter.local[0] - before
    found = pools.read_ends(ends)
    promising = found.has_arrived if problem.space.is_curved else found.promising
    x, value = problem.space.settle(found.x), found.value.astype(float)
    return Ends(x, value, promising, found.is_held, found.unfinished)


@np.errstate(all="ignore")
def run_all(
    problem: Problem, starts: Starts, iterations: int = ITERATIONS, allowance: float = np.inf
) -> Ends:
    """Run from this rank's `starts`, making at most `allowance` evaluations in all."""
    ceiling = problem.meter.local[0] + allowance
    starts = descend_all(problem, starts, allowance / 2)[0]
    return _run_block(problem, starts, iterations, ceiling - problem.meter.local[0])


def polish(problem: Problem, starts: Starts, iterations: int = ITERATIONS) -> Ends:
    """Run from as many of `starts` as the budget allows. All ranks hold the starts and get the ends."""
    count, team = problem.meter.affordable(len(starts.x), RUN_COST), problem.team
    each = _SHARE_FOR_RUNS * max(problem.meter.remaining(), 0) / max(count, 1)
    # Ranks are dealt the starts in turn, as runs of one sort lie together and differ in length.
    mine = np.arange(team.rank, count, team.size)
    ends = run_all(problem, take(starts, mine), iterations, each * len(mine) if len(mine) else 0)
    numbers, ends = stack_rows(team.all_gather((mine, ends)))
    return take(ends, np.argsort(numbers))
