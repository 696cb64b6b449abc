"""One round of exploration: jumps from known points, and fresh starts."""

from typing import NamedTuple

import numpy as np

from gdp_jax.catalogue import clusters
from gdp_jax.catalogue.catalogue import Catalogue, absorb
from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.jumps import jump
from gdp_jax.driver import effort
from gdp_jax.driver.options import Options
from gdp_jax.driver.task import Task
from gdp_jax.numerics import stack_rows, take
from gdp_jax.problem import Problem
from gdp_jax.proof import boxes
from gdp_jax.results.history import Stage
from gdp_jax.search import stopping
from gdp_jax.search.faces import starts_by_faces
from gdp_jax.search.sifting import sift
from gdp_jax.search.state import SearchState
from gdp_jax.shapes import PerRow
from gdp_jax.solvers.newton import ANY
from gdp_jax.solvers.runs import (
    FINE_RADIUS,
    FRESH_RADIUS,
    RUN_COST,
    Ends,
    Starts,
    descends_first,
    polish,
)
from gdp_jax.survey.survey import Survey, scatter

_FRESH_SHARE, _SIFTED = 0.25, 128
_GROWTH, _PAID_AHEAD = 0.25, 0.3
"""A round has the first share of the runs so far. Up to as many as those, it may make the second
share of the jumps that must be made some time."""
_PER_SIFTED = 5
"""Of this many descents by gradients alone, one goes on with Hessians."""
_OTHER_KINDS = 0.3
"""Points of a kind that is not wanted are jumped from this share as often."""
_JUMPS_PER_HIT, _JUMPS_AT_FIRST = 8, 4
"""A point loses weight as much by this many jumps as by a hit; and counts as left this often at first."""
_SAME_VALUE, _BEST_IF_CROWDED = 1e-9, 12
"""Where optima are too many to list, the best get this many times their usual weight."""
_FOLLOWED, _FEW_POINTS = 4, 8
"""So many runs that were cut short go on: those below the median point, once there are more than a few."""
_STEEPEST = 4
_LOWER = 0.4
"""A value counts as lower by this power of the rounding unit."""
_PER_FACE_RUN = 4
_MOST_FOR_CORNERS = 5
_BY_A_DEGENERATE_POINT = 0.01
"""Boxes this near to one are unresolved because of it, and runs from them would only find rounding."""


def _weights(goal: Goal, state: SearchState) -> PerRow:
    """Jump from points that are rarely hit, from those rarely left, and from the best."""
    points = state.catalogue.points
    rare, untried = (
        1 / (1 + points.hits + points.jumps / _JUMPS_PER_HIT) ** 2,
        1 / (_JUMPS_AT_FIRST + points.jumps) ** 2,
    )
    parts = [part * np.where(goal.wants(points), 1, _OTHER_KINDS) for part in (rare, untried)]
    if goal.is_cluster and not goal.optimum:
        # The lowest and the highest indices have few points, each of which leads to the others.
        parts.append(
            np.where(goal.wants(points), 1, _OTHER_KINDS) / np.bincount(points.index)[points.index]
        )
    if goal.optimum:
        ordered = np.sort(points.value)
        # Points of one value share a rank, so that each of many global optima gets its turn.
        rank = np.searchsorted(
            ordered, points.value + _SAME_VALUE * np.abs(points.value), side="right"
        )
        parts += [rank**-2.0] * (_BEST_IF_CROWDED if state.is_crowded else 1)
    return np.mean([part / part.sum() for part in parts], axis=0)


def _see_through(problem: Problem, catalogue: Catalogue, ends: Ends) -> Ends:
    """Long runs from the lowest ends that were cut short: narrow valleys take thousands of steps."""
    doubts, best = catalogue.doubts, catalogue.points.value.min(initial=np.inf)
    usual = np.median(catalogue.points.value) if catalogue.points.size > _FEW_POINTS else np.inf
    cut = np.flatnonzero(ends.unfinished & (ends.value < usual))
    cut = cut[np.argsort(ends.value[cut], kind="stable")[:_FOLLOWED]]
    x = np.concatenate([ends.x[cut], doubts.x[doubts.value < best][:1]])
    kept = np.ones(len(ends.x), bool)
    further = polish(problem, Starts.at(x, 0, 1, FINE_RADIUS), effort.longest_run(problem))
    kept[cut[: len(further.x)]] = False
    return stack_rows(
        [
            ends._replace(
                value=np.where(kept, ends.value, np.nan), promising=ends.promising & kept
            ),
            further,
        ]
    )


def _first_starts(
    task: Task[Options], survey: Survey, random: np.random.Generator, starts: Starts
) -> Starts:
    """`starts`, after the user's points and before the survey's extremes."""
    goal, steepest = task.goal, np.argsort(-np.abs(survey.gradient).max(axis=1))[:_STEEPEST]
    # The user's points get a run to whatever is nearest, as well as one aimed at the goal.
    given = [
        Starts.at(task.x0, 0 if goal.optimum else ANY, 1, FINE_RADIUS),
        goal.aim(random, task.x0, FINE_RADIUS),
    ]
    if task.problem.space.cluster_shape:
        return stack_rows([given[0], starts])  # The survey's extremes are where particles collide.
    extremes = survey.x[np.concatenate([np.argsort(survey.value)[[0, -1]], steepest])]
    extremes, box = np.repeat(extremes, 2, axis=0), task.problem.box
    if goal.optimum and box.dimension <= _MOST_FOR_CORNERS:
        # An optimum at a corner can have a basin too small for any random start.
        corners = box.from_unit(np.array(list(np.ndindex((2,) * box.dimension))))
        extremes = np.concatenate([extremes, corners])
    return stack_rows([*given, starts, goal.aim(random, extremes, FINE_RADIUS)])


def _steered(
    problem: Problem, state: SearchState, random: np.random.Generator, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fresh starts and their trust radii, with every other one moved into a box that a proof left."""
    proof = state.attempt.proof
    left, radius = proof.left, np.full(len(x), FRESH_RADIUS)
    for place in state.catalogue.points.x[state.catalogue.points.nullity > 0]:
        gaps = np.abs(boxes.centres(left.corners) - place) / problem.box.width
        left = take(left, gaps.max(axis=1) > _BY_A_DEGENERATE_POINT)
    if not proof.examined or not left.size or not problem.has_cheap_hessians:
        return x, radius
    x, chosen = x.copy(), left.corners[random.integers(left.size, size=len(x[::2]))]
    x[::2] = problem.box.clip(random.uniform(chosen[:, 0], chosen[:, 1]))
    radius[::2] = boxes.widths(problem.box, chosen).max(axis=1).clip(problem.eps, FRESH_RADIUS)
    return x, radius


def _fresh(
    task: Task[Options], state: SearchState, random: np.random.Generator, count: int
) -> Starts:
    """Runs from places that owe nothing to any one known point."""
    problem, points = task.problem, state.catalogue.points
    if problem.space.cluster_shape:
        return clusters.fresh(problem, task.goal, random, points, count)
    x, radius = _steered(problem, state, random, scatter(problem.box, random, count))
    return task.goal.aim(random, x, radius)


class _Round(NamedTuple):
    """The size of a round, and how often to jump from each point."""

    runs: int
    weights: PerRow


def _planned(task: Task[Options], state: SearchState) -> _Round:
    """While points keep coming, rounds grow. After that, one round does what is still owed."""
    problem, owed = task.problem, stopping.remaining_work(task, state)
    least, weights = effort.least_round(problem), _weights(task.goal, state)
    # Two more, as the share of jumps is rounded down.
    for_jumps = owed.jumps.sum() / (1 - _FRESH_SHARE) + 2
    if state.last_new < state.runs and owed.is_all and not state.catalogue.overflow:
        runs = max(owed.runs, for_jumps, least)
        weights = owed.jumps + (runs - for_jumps + 1) * (1 - _FRESH_SHARE) * weights
    else:
        # The search for an optimum gains from every chance to turn to the best points.
        ahead = 0 if task.goal.optimum else min(_PAID_AHEAD * for_jumps, state.runs)
        runs = max(state.runs * _GROWTH, ahead, least)
    return _Round(int(min(runs, effort.largest_round(problem))), weights)


def _jumps(
    task: Task[Options],
    state: SearchState,
    random: np.random.Generator,
    weights: PerRow,
    count: int,
) -> tuple[Starts, PerRow]:
    """Runs from beside known points, and the point that each left."""
    problem, goal, points = task.problem, task.goal, state.catalogue.points
    if problem.space.cluster_shape:
        return clusters.jump(problem, goal, random, points, weights, count)
    x, radius, parents = jump(problem, random, points, weights, count)
    return goal.aim(random, x, radius), parents


def _starts(
    task: Task[Options], survey: Survey, state: SearchState, weights: PerRow, count: int
) -> tuple[Starts, PerRow]:
    """A round's runs, and for each the point that it jumps from, or -1."""
    problem, random = task.problem, task.problem.random("explore", state.rounds)
    can_jump = state.catalogue.points.size and task.options.jumps
    jumps = int(count * (1 - _FRESH_SHARE)) if can_jump else 0
    starts, parents = _fresh(task, state, random, count - jumps), np.empty(0, int)
    if jumps:
        leaps, parents = _jumps(task, state, random, weights, jumps)
        starts = stack_rows([leaps, starts])
    if not state.rounds:
        starts = _first_starts(task, survey, random, starts)
    if not task.goal.optimum:
        by_faces = starts_by_faces(problem, survey, random, count // _PER_FACE_RUN)
        starts = stack_rows([starts, by_faces])
    return starts, _padded(parents, len(starts.x))


def _padded(parents: PerRow, count: int) -> PerRow:
    return np.concatenate([parents, np.full(count, -1)])[:count]


def explore(task: Task[Options], survey: Survey, state: SearchState) -> SearchState:
    """The ledger after one more round."""
    problem, goal, points = task.problem, task.goal, state.catalogue.points
    count, weights = _planned(task, state)
    sifts = goal.optimum and descends_first(problem) and (state.is_crowded or not points.size)
    count = problem.meter.affordable(max(count, _SIFTED) if sifts else count, 2 * RUN_COST)
    starts, parents = _starts(task, survey, state, weights, max(count, 1))
    skipped = 0
    if sifts:
        kept, given = effort.base_runs(problem) // _PER_SIFTED, 0 if state.rounds else len(task.x0)
        starts, places = sift(problem, starts, points, kept, given)
        parents, skipped = parents[places], len(parents) - len(places)
    if problem.space.can_fall_apart:
        problem = problem.with_max_gap(clusters.max_gap(problem, points))
    ends = polish(problem, starts)
    runs = len(ends.x)
    if goal.optimum:
        ends = _see_through(problem, state.catalogue, ends)
    catalogue = absorb(
        problem,
        survey,
        goal,
        state.catalogue,
        ends,
        parents=_padded(parents[:runs], len(ends.x)),
        capacity=task.options.max_points,
    )
    return record(task, state, catalogue, runs + skipped, "explore")


def record(
    task: Task[Options], state: SearchState, catalogue: Catalogue, runs: int, name: str
) -> SearchState:
    """Enter a round of `runs` runs that ended with `catalogue`."""
    problem, runs, totals = task.problem, state.runs + runs, task.problem.meter.totals()
    is_new = (
        task.goal.watches(catalogue.points).sum() > task.goal.watches(state.catalogue.points).sum()
    )
    lowest = float(
        np.concatenate([catalogue.points.value, catalogue.doubts.value]).min(initial=np.inf)
    )
    is_lower = task.goal.optimum and lowest + problem.eps**_LOWER * abs(lowest) < state.lowest
    found, none = (
        int(task.goal.wants(catalogue.points).sum()),
        problem.box.embed(catalogue.points.x[:0]),
    )
    return state._replace(
        catalogue=catalogue,
        totals=totals,
        rounds=state.rounds + 1,
        runs=runs,
        last_new=runs if is_new or is_lower else state.last_new,
        lowest=min(lowest, state.lowest),
        last_lower=runs if is_lower else state.last_lower,
        stages=(*state.stages, Stage(name, found, int(totals[0]), none)),
    )
