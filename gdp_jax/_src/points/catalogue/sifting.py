"""Where Hessians are costly, descend with gradients alone, and polish only the ends that are new."""

import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.descents import can_descend, descend, polished
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.matching import distinct, locate
from gdp_jax._src.points.solvers.lbfgs import FIRST_STEP
from gdp_jax._src.points.solvers.runs import (
    FINE_RADIUS,
    Ends,
    Starts,
    descend_all,
    descends_first,
    polish,
)
from gdp_jax._src.points.verification.points import Points

_REACHED = 1e-4
"""A descent comes within this share of the box of its minimum."""
_STEPS = 100
"""The most of a descent in a trust region."""
_BUDGET_SHARE, _NO_LIMIT = 0.3, 1e18


def sifts(problem: Problem, goal: Goal) -> bool:
    """Whether all runs are descents that begin without Hessians."""
    return goal.descends and (problem.is_plain_fit or descends_first(problem))


def _descended(
    problem: Problem, starts: Starts, known: Points, is_race: bool
) -> tuple[Starts, PerRow, PerRowBools]:
    """The starts, moved to where the descents end; the values there; and which were not dropped."""
    each = _BUDGET_SHARE * min(problem.meter.remaining(), _NO_LIMIT) / len(starts.x)
    if can_descend(problem):
        rival = known.value.min(initial=np.inf) if is_race else None
        # Where all minima are wanted, a longer first step would leap out of a shallow basin.
        radius = starts.radius * (1 if is_race else FIRST_STEP)
        ends = descend(problem, starts.x, int(min(each, _STEPS)), radius=radius, rival=rival)
        moved = starts._replace(x=ends.x, radius=np.minimum(starts.radius, FINE_RADIUS))
        return moved, ends.value, ends.promising | ends.unfinished
    starts, values = problem.team.spread(
        lambda mine: descend_all(problem, mine, each * len(mine.x)), starts
    )
    return starts, values, np.ones(len(values), bool)


def polish_sparingly(
    problem: Problem,
    goal: Goal,
    starts: Starts,
    known: Points,
    most: int | None = None,
    given: int = 0,
) -> tuple[Ends, PerRow]:
    """The ends of as many runs as are worth their Hessians, and their places among `starts`.

    Descents that reach a `known` point end there, and those that reach one new place share a polish.
    Only the `most` lowest new places get one, besides those of the first `given` starts. Descents that stay far
    above the lowest are then dropped on the way.
    """
    if not sifts(problem, goal) or not len(starts.x):
        ends = polish(problem, starts)
        return ends, np.arange(len(ends.x))
    starts, values, is_kept = _descended(problem, starts, known, most is not None)
    twins = np.where(np.isfinite(values), locate(problem.space, known, starts.x, _REACHED), -1)
    old, new = (
        np.flatnonzero(twins >= 0),
        np.flatnonzero((twins < 0) & (is_kept | (np.arange(len(twins)) < given))),
    )
    yes, no = np.ones(len(old), bool), np.zeros(len(old), bool)
    at_known = Ends(known.x[twins[old]], known.value[twins[old]], yes, no, no)
    if not len(new):
        return at_known, old

    new = new[np.lexsort((values[new], new >= given))]
    first, groups = distinct(problem.space, starts.x[new], _REACHED)
    leaders = np.sort(first)[: None if most is None else most + given]
    ends = polished(problem, take(starts, new[leaders]))
    # A polish that a budget or a deadline cuts off still shows how low its descent had come.
    rows = new[leaders][: len(ends.x)]
    is_cut = ~(ends.value < np.inf)
    ends = ends._replace(
        x=np.where(is_cut[:, None], starts.x[rows], ends.x),
        value=np.where(is_cut, values[rows], ends.value),
    )
    which = np.searchsorted(leaders[: len(ends.x)], first[groups])
    is_polished = which < len(ends.x)
    return stack_rows([at_known, take(ends, which[is_polished])]), np.concatenate(
        [old, new[is_polished]]
    )
