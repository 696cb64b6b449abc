"""The descents that come before a proof of the best optimum, and between its rounds. They give it a value to beat."""

import itertools

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.descents import descend
from gdp_jax._src.points.catalogue.matching import apart
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.search.default.state import DESCENT_STAGE, SearchState, record
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

_STEPS, _STEPS_IN_A_PROOF = 200, 40
_BUDGET_PARTS = 4
"""A round takes at most one of this many parts of what is left of a budget."""
_PARENTS, _ANOTHER_PLACE, _REDRAWN = 8, 0.02, (0.1, 0.6)
"""So many of the lowest ends, this share of the box apart, give starts. Each has a share of its coordinates in this range drawn afresh."""


def _first_starts(task: Task[Options], survey: Survey, count: int) -> Rows:
    """The user's points and the survey's lowest, half of them from its even part."""
    order = np.argsort(survey.value)
    turns = zip(survey.x[order], survey.x[order[survey.even[order]]], strict=False)
    places = np.array([*task.x0, *itertools.chain(*turns), *survey.x[order]])
    return places[np.sort(np.unique(places, axis=0, return_index=True)[1])][: len(task.x0) + count]


def _later_starts(task: Task[Options], state: SearchState, count: int) -> tuple[Rows, Rows]:
    """Fresh ones; and the lowest ends, with some coordinates drawn afresh."""
    box, random, ends = (
        task.problem.box,
        task.problem.random("descend", len(state.ends)),
        state.catalogue.unconfirmed,
    )
    fresh, drawn = np.split(box.from_unit(random.random((count, box.dimension))), [count // 2])
    parents = ends.x[apart(task.problem.space, ends.x, _ANOTHER_PLACE)][:_PARENTS]
    if not len(parents):
        return fresh, drawn
    ranks = (len(parents) * random.random(len(drawn)) ** 2).astype(int)
    shares = random.uniform(*_REDRAWN, (len(drawn), 1))
    luck = random.random(drawn.shape)
    is_drawn = (luck < shares) | (luck == luck.min(axis=1, keepdims=True))
    return fresh, np.where(is_drawn, drawn, parents[ranks])


def descended(task: Task[Options], survey: Survey, state: SearchState) -> SearchState:
    """The state after a race of descents. Their ends are noted, and none is confirmed yet."""
    problem, count = task.problem, effort.few_runs(task.problem)
    if len(state.ends):
        starts = np.concatenate(parts := _later_starts(task, state, count))
        independent = len(parts[0])
    else:
        independent = len(starts := _first_starts(task, survey, count))
    steps = max(problem.meter.affordable(_STEPS, _BUDGET_PARTS * len(starts)), 1)
    ends = descend(problem, starts, steps, rival=state.lowest)
    noted = ends._replace(promising=np.zeros_like(ends.promising))
    catalogue = absorb(problem, survey, task.goal, state.catalogue, noted)
    return record(task, state.with_ends(ends.value[:independent]), catalogue, 0, DESCENT_STAGE)


def lowered(task: Task[Options], survey: Survey, state: SearchState) -> Catalogue:
    """The catalogue after descents from the lowest end, and from the open boxes that could hold the lowest values.

    The best of them is confirmed, if it beats every listed optimum.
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
    return absorb(problem, survey, goal, catalogue, end, capacity=task.options.max_points)
