"""Prove that nothing fits within a threshold while one coordinate is in a range.

f is least in such a slab at a local minimum of the slab, so the proof for optima, with the threshold as its ceiling,
must clear every box.
"""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.descents import descend
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.proof.kernel.records import CANDIDATE, OPEN
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.forecasts import forecast
from gdp_jax._src.proof.prover.machines import MOST_IN_TURN
from gdp_jax._src.proof.prover.statement import Statement, Strength
from gdp_jax._src.proof.prover.sweeps import Pile, Prover

# Effort is as in `Proof.effort`.
_FIRST_SWEEP, _LONGEST_SWEEP, _BOXES = 2e6, 5e8, 64
_FIRST_LOOK, _LOOK_GROWTH = 2e7, 4
"""Descents look for a counterexample once a slab has cost the first, and again each time that has grown by the second."""
_PILOT, _SAMPLE = 2e8, 16
"""Past the first, each look also forecasts the rest, from so many boxes."""
_DESCENTS, _STEPS = 16, 60


class Verdict(NamedTuple):
    """What became of a slab."""

    is_cleared: bool
    witnesses: Rows
    """Places in it that do fit within the threshold."""
    effort: float


def _slab(problem: Problem, axis: int, ends: np.ndarray) -> Problem:
    """The problem with other walls. Its derivatives stay in units of the whole box, so it serves only for bounds."""
    box, space = problem.box, copy.copy(problem.space)
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[axis], upper[axis] = ends
    core = np.minimum(box.core * box.width / (upper.astype(float) - lower), 1)
    space.box = dataclasses.replace(
        box, lower=lower, upper=upper, core=np.where(box.has_core, core, 1)
    )
    return dataclasses.replace(problem, box=space.box, space=space)


def _witnesses(problem: Problem, pile: Pile, axis: int, threshold: float) -> Rows:
    count = problem.meter.affordable(_DESCENTS, _STEPS)
    order = np.lexsort((pile.floor, boxes.widths(problem.box, pile.corners).max(axis=1)))
    starts = boxes.centres(
        pile.corners[np.append(order[: count // 2], order[:: -1 - 2 * len(order) // _DESCENTS])][
            :count
        ]
    )
    if not len(starts):
        return starts
    ends = descend(problem, starts, _STEPS, is_fixed=np.arange(problem.dimension) == axis)
    return ends.x[ends.value <= threshold]


def cleared(
    problem: Problem,
    goal: Goal,
    statement: Statement,
    axis: int,
    ends: np.ndarray,
    threshold: float,
    most: float,
) -> Verdict:
    """For the slab between two `ends` of an axis, with at most so much effort."""
    slab, nothing = _slab(problem, axis, ends), np.empty((0, 2, problem.dimension))
    prover = Prover(
        slab, goal, statement, Strength.PROGRAMS, nothing, ceiling=threshold, enough=threshold
    )
    pile, effort, next_look, is_stuck = Pile.whole(slab.box), 0.0, _FIRST_LOOK, False
    while pile.size:
        affordable = problem.meter.affordable(MOST_IN_TURN, 2 * _BOXES)
        is_over = is_stuck or effort > most or not affordable or problem.meter.halt()
        if is_over or effort > next_look:
            if effort > _PILOT and not is_over:
                is_over = forecast(prover, pile, _SAMPLE, (np.inf, most - effort)).more[1] == np.inf
            next_look = _LOOK_GROWTH * effort
            if len(found := _witnesses(problem, pile, axis, threshold)) or is_over:
                return Verdict(False, found, effort)
        chosen = take(pile, slice(-_BOXES, None))
        quota = np.clip(effort, _FIRST_SWEEP, _LONGEST_SWEEP) / chosen.size
        left = prover.explore(chosen, quota, affordable)
        pile, effort = stack_rows([take(pile, slice(-_BOXES)), left.pile]), effort + left.effort
        # A box that has shrunk onto a corner was last bounded before it got there.
        stuck = take(left.pile, ~np.isin(left.fate, [OPEN, CANDIDATE]))
        is_stuck = bool(stuck.size and prover.explore(stuck).pile.size)
    return Verdict(True, nothing[:, 0], effort)
