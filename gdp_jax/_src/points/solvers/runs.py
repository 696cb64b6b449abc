"""Newton runs for a search: shared out among ranks, devices and cores, and held to its budget."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers import lbfgs, newton, pool, resident
from gdp_jax._src.points.solvers.stepping import TABLE_NUMBERS, HostLoop, repays_fusing

_LARGE_CLUSTER = 64
"""Up to this dimension a cluster descends by Newton steps, which follow arcs and so are far fewer than those of L-BFGS."""
RUN_COST = 60
"""Evaluations set aside for one run and for checking its end."""
ITERATIONS = 200
"""The most steps of an ordinary run."""
_SHARE_FOR_RUNS = 0.7
"""Of the evaluations that are left. The rest is for checking the ends."""
_DESCENT_STEPS = (8, 1000)
"""With room for fewer steps L-BFGS is left out, and it never takes more."""
_DESCENTS_AT_ONCE = 32
"""On each worker, between two looks at the clock."""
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


def nearest(problem: Problem, x: Rows, radius: PerRow | float) -> Starts:
    """Runs from x to whichever of the problem's points is nearest."""
    return Starts.at(x, 0 if problem.walls_hold else newton.ANY, 1, radius)


class Ends(NamedTuple):
    """Where runs ended."""

    x: Rows
    value: PerRow
    promising: PerRowBools
    """Whether the run looks to have arrived somewhere, and is worth examining."""
    is_held: PerRowBools
    """Whether it is on a wall across which f slopes, where f can be least but not stationary."""
    unfinished: PerRowBools
    """Whether it was still making progress when it was stopped."""


def descends_first(problem: Problem) -> bool:
    """Whether descents begin with L-BFGS, which cannot keep to a constraint."""
    if problem.space.is_constrained:
        return False
    if problem.space.can_fall_apart:
        return problem.dimension > _LARGE_CLUSTER
    return not problem.has_cheap_hessians


def _parts(rows: PerRow, size: float) -> list[PerRow]:
    return np.split(rows, np.arange(size := max(int(size), 1), len(rows), size))


def descend_all(problem: Problem, starts: Starts, allowance: float) -> tuple[Starts, PerRow]:
    """Move the starts of descents to where L-BFGS takes them. Also returns the values there."""
    which, values = np.flatnonzero(starts.index == 0), np.full(len(starts.x), np.inf)
    iterations = np.int32(min(_DESCENT_STEPS[1], allowance / max(len(which), 1)))
    if not descends_first(problem) or not len(which) or iterations < _DESCENT_STEPS[0]:
        return starts, values
    x, sign, radius = (problem.real(a).copy() for a in (starts.x, starts.sign, starts.radius))
    numbers = lbfgs.NUMBERS_PER_COORDINATE * problem.dimension
    if not repays_fusing(problem, 1, numbers):
        shared = problem.frame.without_data(), iterations
        for part in _parts(which, TABLE_NUMBERS / numbers):
            first = lbfgs.begin(x[part].T, sign[part], radius[part])
            end = HostLoop(problem, lbfgs.STEPPER, shared, first).run(int(iterations))
            x[part], values[part] = end.x.T, end.value
        return starts._replace(x=x), values
    group = (
        max(_DESCENTS_AT_ONCE, problem.evaluator.lanes(1))
        * problem.workers
        * Hardware.current().width
    )
    for part in _parts(which, group):
        if not problem.meter.is_late():
            rows = x[part], sign[part], radius[part]
            x[part], values[part], used = problem.run(
                lbfgs.descend, iterations, rows, order=1, evaluations=int(iterations)
            )
            problem.meter.charge(int(used.sum()), 1)
    return starts._replace(x=x), values


def _newton(problem: Problem, table: np.ndarray, iterations: int, allowance: float) -> np.ndarray:
    """The table of ends for a table of starts."""
    numbers, ceiling = (
        newton.numbers_in_a_run(problem.dimension),
        problem.meter.local[0] + allowance,
    )
    if repays_fusing(problem, 2, numbers):
        return resident.run(problem, table, iterations, allowance)
    shared, ends = (problem.frame.without_data(), np.int32(iterations)), []
    for part in _parts(np.arange(len(table)), TABLE_NUMBERS / numbers):
        first = newton.begin(pool.trials_of(table[part]), problem.field)
        loop = HostLoop(problem, newton.STEPPER, shared, first)
        runs = loop.run(iterations, ceiling - problem.meter.local[0])
        ends.append(pool.ends_of(runs, problem.real(problem.eps)))
    return np.concatenate(ends)


@np.errstate(all="ignore")
def run_all(
    problem: Problem, starts: Starts, iterations: int = ITERATIONS, allowance: float = np.inf
) -> Ends:
    """Run from this rank's `starts`, making at most `allowance` evaluations in all."""
    ceiling = problem.meter.local[0] + allowance
    starts = descend_all(problem, starts, allowance / 2)[0]
    # A descent makes every lane beside it wait for exact eigenvectors, so descents go together.
    order = np.argsort(starts.index != 0, kind="stable")
    table = pool.table_of(problem.real(starts.x), *starts[1:])[order]
    table = _newton(problem, table, iterations, ceiling - problem.meter.local[0])
    found = pool.read_ends(table[np.argsort(order)])
    promising = found.has_arrived if problem.space.on_manifold else found.promising
    x, value = problem.space.settle(found.x), found.value.astype(float)
    return Ends(x, value, promising, found.is_held, found.unfinished)


def polish(problem: Problem, starts: Starts, iterations: int = ITERATIONS) -> Ends:
    """Run from as many of `starts` as the budget allows. All ranks hold the starts and get the ends."""
    count, team = problem.meter.affordable(len(starts.x), RUN_COST), problem.team
    each = _SHARE_FOR_RUNS * max(problem.meter.remaining(), 0) / max(count, 1)
    # Ranks are dealt the starts in turn, as runs of one sort lie together and differ in length.
    mine = np.arange(team.rank, count, team.size)
    ends = run_all(problem, take(starts, mine), iterations, each * len(mine) if len(mine) else 0)
    numbers, ends = stack_rows(team.all_gather((mine, ends)))
    return take(ends, np.argsort(numbers))
