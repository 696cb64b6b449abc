"""The descents that come before a proof of the best optimum, and between its rounds. They give it a value to beat."""

import itertools
import math

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.descents import descend, polished
from gdp_jax._src.points.catalogue.matching import apart
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, Starts
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.search.default.state import DESCENT_STAGE, SearchState, record
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

_STEPS, _STEPS_IN_A_PROOF = 200, 40
_BUDGET_PARTS = 4
"""A round takes at most one of this many parts of what is left of a budget."""
_FRESH, _DRAWS = 0.25, 4
"""The share of a later round's starts that are fresh, and the draws for each of the others."""
_PARENTS, _ANOTHER_PLACE, _REDRAWN = 16, 0.02, (0.1, 0.5)
"""So many of the lowest ends, this share of the box apart, give starts. Each has a share of its coordinates in this range drawn afresh."""
_ALONG_ONE = 0.5
"""In this share only one is, chosen by f's usual slope along it. A steep one, such as a frequency, has the most basins."""


def _first_starts(task: Task[Options], survey: Survey, count: int) -> Rows:
    """The user's points and the survey's lowest, half of them from its even part."""
    order = np.argsort(survey.value)
    turns = zip(survey.x[order], survey.x[order[survey.even[order]]], strict=False)
    places = np.array([*task.x0, *itertools.chain(*turns), *survey.x[order]])
    return places[np.sort(np.unique(places, axis=0, return_index=True)[1])][: len(task.x0) + count]


def _later_starts(
    task: Task[Options], survey: Survey, state: SearchState, count: int
) -> tuple[Rows, Rows]:
    """Fresh ones; and the lowest ends, with some coordinates drawn afresh. Each of those is the lowest of several draws."""
    problem, ends = task.problem, state.catalogue.unconfirmed
    random, d = problem.random("descend", len(state.ends)), problem.dimension
    fresh = problem.box.from_unit(random.random((math.ceil(_FRESH * count), d)))
    parents, count = (
        ends.x[apart(problem.space, ends.x, _ANOTHER_PLACE)][:_PARENTS],
        count - len(fresh),
    )
    draws = problem.meter.affordable(_DRAWS, _BUDGET_PARTS * count)
    if not (len(parents) and draws):
        return fresh, fresh[:0]
    luck = random.random((count, d))
    is_drawn = (luck < random.uniform(*_REDRAWN, (count, 1))) | (
        luck == luck.min(axis=1, keepdims=True)
    )
    slopes = survey.scale / survey.scale.max()
    alone = np.arange(d) == random.choice(d, (count, 1), p=slopes / slopes.sum())
    is_drawn = np.where(random.random((count, 1)) < _ALONG_ONE, alone, is_drawn)
    ranks = (len(parents) * random.random(count) ** 2).astype(int)
    x = np.where(is_drawn, problem.box.from_unit(random.random((draws, count, d))), parents[ranks])
    values = problem.gradients_together(x.reshape(-1, d))[0].reshape(draws, count)
    return fresh, x[np.nan_to_num(values, nan=np.inf).argmin(axis=0), np.arange(count)]


def descended(task: Task[Options], survey: Survey, state: SearchState) -> SearchState:
    """The state after a race of descents. Their ends are noted, and none is confirmed yet."""
    problem, count = task.problem, effort.few_runs(task.problem)
    if len(state.ends):
        starts = np.concatenate(parts := _later_starts(task, survey, state, count))
        independent = len(parts[0])
    else:
        independent = len(starts := _first_starts(task, survey, count))
    most = _STEPS_IN_A_PROOF if problem.space.on_manifold else _STEPS
    steps = max(problem.meter.affordable(most, _BUDGET_PARTS * len(starts)), 1)
    ends = descend(problem, starts, steps, rival=state.lowest)
    noted = ends._replace(promising=np.zeros_like(ends.promising))
    catalogue = absorb(problem, survey, task.goal, state.catalogue, noted)
    return record(task, state.with_ends(ends.value[:independent]), catalogue, 0, DESCENT_STAGE)


def lowered(task: Task[Options], survey: Survey, state: SearchState) -> Catalogue:
    """The catalogue after descents from the lowest end, and from the open boxes that could hold the lowest values.

    The best of them is confirmed, if it beats every listed optimum and Hessians are cheap.
    """
    problem, goal, catalogue, pile = (
        task.problem,
        task.goal,
        state.catalogue,
        state.attempt.proof.open,
    )
    count = problem.meter.affordable(effort.few_runs(problem), _BUDGET_PARTS * _STEPS_IN_A_PROOF)
    if not count:
        return catalogue
    lowest = boxes.centres(pile.corners[np.argsort(pile.floor, kind="stable")])
    turns = zip(lowest, lowest[:: 1 + len(lowest) // count], strict=False)
    starts = np.array([*catalogue.unconfirmed.x[:1], *itertools.chain(*turns)][:count])
    best = catalogue.points.value.min(initial=np.inf)
    ends = descend(problem, starts, _STEPS_IN_A_PROOF, rival=min(best, state.lowest))
    end = take(ends, np.argsort(ends.value, kind="stable")[:1])
    if not end.value[0] + goal.gap(end.value[0]) < best:
        return catalogue
    if not (problem.has_cheap_hessians or problem.space.on_manifold):
        end = end._replace(promising=np.zeros(1, bool))
    elif end.promising[0] and not problem.space.on_manifold:
        end = polished(problem, Starts.at(end.x, 0, 1, FINE_RADIUS))
    return absorb(problem, survey, goal, catalogue, end, capacity=task.options.max_points)
