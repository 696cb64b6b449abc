"""The size of the next round, and how often it jumps from each point."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import PerRow
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.sifting import sifts
from gdp_jax._src.search.default import stopping
from gdp_jax._src.search.default.state import SearchState
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

JUMPING = 0.75
"""The share of a round's runs that jump from known points."""
_GROWTH, _PAID_AHEAD = 0.25, 0.3
"""A round has the first share of the runs so far. Up to as many as those, it may make the second
share of the jumps that must be made some time."""
_JUMPS_PER_HIT, _JUMPS_AT_FIRST = 8, 4
"""A point loses weight as much by this many jumps as by a hit; and counts as left this often at first."""
_PER_POLISHED = 5
"""Where most descents end somewhere new, one in so many of a first round's is polished."""


class Round(NamedTuple):
    """A number of runs, and a weight for each known point."""

    runs: int
    weights: PerRow


def _weights(goal: Goal, state: SearchState) -> PerRow:
    """Jump from points that are rarely hit, from those rarely left, and from those that the goal favours."""
    points = state.catalogue.points
    rare = goal.interest(points) / (1 + points.hits + points.jumps / _JUMPS_PER_HIT) ** 2
    untried = goal.interest(points) / (_JUMPS_AT_FIRST + points.jumps) ** 2
    parts = [rare, untried, *goal.favourites(points, state.is_crowded)]
    return np.mean([part / part.sum() for part in parts], axis=0)


def most_polished(task: Task[Options], state: SearchState) -> int | None:
    """How many of a round's new ends are worth their Hessians; None if all are."""
    has_none = not (state.rounds and state.catalogue.points.size)
    if sifts(task.problem, task.goal) and (state.is_crowded or has_none):
        return effort.base_runs(task.problem) // _PER_POLISHED
    return None


def plan(task: Task[Options], state: SearchState) -> Round:
    """While points keep coming, rounds grow. After that, one round does all the work that remains."""
    problem, remaining = task.problem, stopping.remaining_work(task, state)
    least, weights = effort.least_round(problem), _weights(task.goal, state)
    # Two more, as the share of jumps is rounded down.
    for_jumps = remaining.jumps.sum() / JUMPING + 2
    if state.last_new < state.runs and remaining.is_all and not state.catalogue.overflow:
        runs = max(remaining.runs, for_jumps, least)
        weights = remaining.jumps + (runs - for_jumps + 1) * JUMPING * weights
    else:
        # The search for an optimum gains from every chance to turn to the best points.
        ahead = 0 if task.goal.descends else min(_PAID_AHEAD * for_jumps, state.runs)
        runs = max(state.runs * _GROWTH, ahead, least)
    return Round(int(min(runs, effort.largest_round(problem))), weights)
