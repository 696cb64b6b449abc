"""How degenerate points, and the continua along which f is flat, enter a catalogue."""

import numpy as np

from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.matching import locate
from gdp_jax.local import degenerate
from gdp_jax.local.examine import Findings, Verdict
from gdp_jax.local.points import Points
from gdp_jax.local.survey import Survey
from gdp_jax.numerics import stack_rows, take
from gdp_jax.problem import Problem

_REPRESENTATIVES = 3
"""The most points that are listed for one continuum."""
_SHARP = 1e-3
"""A point that is more blurred than this, at the level of a continuum, is taken for part of it."""
_EXPLORED_AT_ONCE = 8
_VALUE_ROUNDING, _PLACE_ROUNDING = 1e3, 100
"""Along a continuum, f and x are taken to be exact to this many rounding units."""
_USUAL = 0.25
"""This quantile of |f| is the size of its terms, where they cancel. Walls would swell a higher one."""


def kinship(problem: Problem, survey: Survey, known: Points, new: Points) -> np.ndarray:
    """(new, known): whether both could lie on one continuum, along which f is constant."""
    if not known.size:
        return np.zeros((new.size, 0), bool)
    usual = np.quantile(np.abs(survey.value), _USUAL, method="lower")
    stiffest = np.nan_to_num(np.abs(new.eigenvalues)).max(axis=1, keepdims=True)
    slack = problem.eps * (_VALUE_ROUNDING * np.abs(known.value) + usual)
    slack = slack + stiffest * (_PLACE_ROUNDING * problem.eps * problem.box.width.min()) ** 2
    gap = np.abs(new.value[:, None] - known.value)
    return (gap <= slack) & (new.index[:, None] == known.index)


def _admitted(problem: Problem, survey: Survey, points: Points, one: Points) -> Points:
    """The points with one more, unless it is known already or its continuum has enough."""
    twin = locate(problem.space, points, one.x, one.radius)
    if twin[0] >= 0:
        return points.credited(twin, one.hits)
    kin = kinship(problem, survey, take(points, ~points.isolated), one).sum()
    stands_out = not kin or one.radius.max() < _SHARP
    is_new = stands_out if one.isolated[0] else kin < _REPRESENTATIVES
    return stack_rows([points, one]) if is_new else points


def _explored(
    problem: Problem, survey: Survey, goal: Goal, found: Findings
) -> tuple[Points, Points, Findings]:
    """After runs from all round each: those that are points, those that are not, and the tails."""
    around = problem.team.spread(
        lambda rows: degenerate.surroundings(problem, survey, rows, goal.optimum), found
    )
    radius = np.repeat(around.radius[:, None], problem.dimension, axis=1)
    explored = found.points._replace(radius=radius, isolated=around.isolated)
    kept = (around.locally_best | (not goal.optimum)) & ~around.tail
    faded = found._replace(verdict=np.full(explored.size, Verdict.FADED))
    return take(explored, kept), take(explored, ~kept), take(faded, around.tail)


def settle(
    problem: Problem, survey: Survey, goal: Goal, points: Points, found: Findings
) -> tuple[Points, Findings]:
    """Add candidates that the Hessian cannot classify. Also returns those that stay in doubt.

    Exploring is costly, so a few go first, and the others that they account for are dropped.
    """
    found, doubts = take(found, np.argsort(-found.points.hits, kind="stable")), []
    while found.points.size:
        count = min(found.points.size, _EXPLORED_AT_ONCE)
        count = problem.meter.affordable(count, degenerate.EVALUATIONS)
        if not count or problem.meter.halt():
            break
        kept, refused, tails = _explored(problem, survey, goal, take(found, slice(count)))
        found = take(found, slice(count, None))
        doubts.append(tails)
        for row in np.argsort(kept.isolated, kind="stable"):
            points = _admitted(problem, survey, points, take(kept, [row]))
        twins = locate(problem.space, points, found.points.x)
        points = points.credited(twins, found.points.hits)
        continua = stack_rows([take(points, ~points.isolated), take(refused, ~refused.isolated)])
        covered = kinship(problem, survey, continua, found.points).any(axis=1)
        covered |= locate(problem.space, refused, found.points.x) >= 0
        found = take(found, (twins < 0) & ~covered)
    left = found._replace(verdict=np.full(found.points.size, Verdict.UNSETTLED))
    return points, stack_rows([*doubts, left])
