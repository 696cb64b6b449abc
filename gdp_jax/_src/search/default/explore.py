"""One round of exploration: jumps from known points, and fresh starts.

Reference: Wales, Energy Landscapes (2003), chapter 6, for searches that grow a database of stationary points.
"""

import numpy as np

from gdp_jax._src.base.numerics import stack_rows
from gdp_jax._src.base.shapes import PerRow
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.descents import descend, polished
from gdp_jax._src.points.catalogue.sifting import polish_sparingly
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, RUN_COST, Ends, Starts, polish
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.search.default import planning
from gdp_jax._src.search.default.explorers import explorer_of
from gdp_jax._src.search.default.faces import starts_by_faces
from gdp_jax._src.search.default.state import SearchState, record
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

_SIFTED = 128
"""Where most descents end somewhere new, a round has at least so many."""
_SIFTING_NUMBERS = 2e7
"""It has fewer if one step of them all would compute more numbers than this."""
_FOLLOWED, _FEW_POINTS = 4, 8
"""So many runs that were cut short go on: those below the median point, once there are more than a few."""
_STEPS_OF_A_FIT = 500
"""The most of such a run in least squares, whose model follows a valley far better than the Hessian does."""
_PER_FACE_RUN = 4
"""A round adds one run beside a singular face for each so many of its own."""


def _see_through(problem: Problem, catalogue: Catalogue, ends: Ends) -> Ends:
    """Long runs from the lowest ends that were cut short: narrow valleys take thousands of steps."""
    unconfirmed, best = catalogue.unconfirmed, catalogue.points.value.min(initial=np.inf)
    usual = np.median(catalogue.points.value) if catalogue.points.size > _FEW_POINTS else np.inf
    cut = np.flatnonzero(ends.unfinished & (ends.value < usual))
    cut = cut[np.unique(ends.value[cut], return_index=True)[1][:_FOLLOWED]]
    x = np.concatenate([ends.x[cut], unconfirmed.x[unconfirmed.value < best][:1]])
    kept = np.ones(len(ends.x), bool)
    steps = effort.longest_run(problem)
    if problem.is_plain_fit and len(x):
        x = descend(problem, x, problem.meter.affordable(min(steps, _STEPS_OF_A_FIT), 2 * len(x))).x
        further = polished(problem, Starts.at(x, 0, 1, FINE_RADIUS))
    else:
        further = polish(problem, Starts.at(x, 0, 1, FINE_RADIUS), steps)
    kept[cut[: len(further.x)]] = False
    return stack_rows(
        [
            ends._replace(
                value=np.where(kept, ends.value, np.nan), promising=ends.promising & kept
            ),
            further,
        ]
    )


def _starts(
    task: Task[Options], survey: Survey, state: SearchState, weights: PerRow, count: int
) -> tuple[Starts, PerRow]:
    """A round's runs, and for each the point that it jumps from, or -1."""
    explorer, points, random = (
        explorer_of(task),
        state.catalogue.points,
        task.problem.random("explore", state.rounds),
    )
    jumps = (
        int(count * planning.JUMPING) if state.rounds and points.size and task.options.jumps else 0
    )
    starts, parents = explorer.fresh(state, random, count - jumps), np.empty(0, int)
    if jumps:
        leaps, parents = explorer.jump(points, random, weights, jumps)
        starts = stack_rows([leaps, starts])
    if not state.rounds:
        starts = explorer.first(survey, random, task.x0, starts)
    if not task.goal.descends:
        starts = stack_rows(
            [starts, starts_by_faces(task.problem, survey, random, count // _PER_FACE_RUN)]
        )
    return starts, _padded(parents, len(starts.x))


def _padded(parents: PerRow, count: int) -> PerRow:
    return np.concatenate([parents, np.full(count, -1)])[:count]


def explore(task: Task[Options], survey: Survey, state: SearchState) -> SearchState:
    """The state after one more round."""
    goal, points, (count, weights) = task.goal, state.catalogue.points, planning.plan(task, state)
    problem = explorer_of(task).confined(points)
    if most := planning.most_polished(task, state):
        count = max(count, min(_SIFTED, int(_SIFTING_NUMBERS / problem.cost(1))))
    starts, parents = _starts(
        task, survey, state, weights, max(problem.meter.affordable(count, 2 * RUN_COST), 1)
    )
    ends, places = polish_sparingly(
        problem, goal, starts, points, most, 0 if state.rounds else len(task.x0)
    )
    runs = len(starts.x) if most else len(ends.x)
    if goal.descends:
        ends = _see_through(problem, state.catalogue, ends)
    parents, room = _padded(parents[places], len(ends.x)), task.options.max_points
    catalogue = absorb(
        problem,
        survey,
        goal,
        state.catalogue,
        ends,
        parents=parents,
        capacity=room,
        is_sparing=most is not None,
    )
    return record(
        task,
        state.with_ends(ends.value[: None if goal.descends else 0]),
        catalogue,
        runs,
        "explore",
    )
