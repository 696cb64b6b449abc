"""A few runs of Newton's method in NumPy. They need f's own derivatives, and nothing else to be compiled.

They audit a proof, with which they share no code.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import ROUNDINGS, put, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.solvers.runs import FRESH_RADIUS, Ends
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.models import Models
from gdp_jax._src.points.verification.probes import LocalScaling

STEPS, _STRAGGLERS = 12, 1 / 3
"""An audit needs only most of its runs to arrive, so it does not wait for this share of them."""
_WIDEST_RADIUS, _GROWTH, _SHRINKAGE = 0.5, 2, 4
"""A trust radius grows after a step that is taken, and shrinks after one that is not."""


class _Sight(NamedTuple):
    """f's quadratic model at each of some places."""

    x: Rows
    value: PerRow
    """NaN where the model is not finite."""
    index: PerRow  # type: ignore[assignment]
    axes: np.ndarray
    """(n, d, d): its axes as columns, in the units of x."""
    moves: Rows
    """Newton's step along each, in shares of the box. For minima it goes downhill."""


def _look(problem: Problem, survey: Survey, x: Rows) -> _Sight:
    lens = LocalScaling(problem, x)
    models = Models(lens, found := lens.derivatives(), survey)
    curvatures = models.size if problem.walls_hold else models.curvatures
    moves = -np.vecmat(models.gradient, models.left) * models.span / curvatures
    return _Sight(
        problem.real(found.x),
        np.where(models.sound, models.value, np.nan),
        (models.curvatures < 0).sum(axis=1),
        lens.width[..., None] * models.units,
        np.nan_to_num(moves),
    )


def _is_wanted(goal: Goal, index: PerRow) -> PerRowBools:
    return (index >= goal.indices[0]) & (index <= goal.indices[1]) & (goal.kind != "degenerate")


@np.errstate(all="ignore")
def scout(problem: Problem, survey: Survey, goal: Goal, starts: Rows) -> Ends:
    """The runs that converge to a point of a wanted index are `promising`."""
    # The last step needs no check, as it leaves the square of its length.
    box, converged = problem.box, problem.tolerances.distinct

    def look(x: Rows) -> _Sight:
        return problem.team.spread(lambda rows: _look(problem, survey, rows), box.clip(x))

    here, radius = look(starts), np.full(len(starts), FRESH_RADIUS)
    for _ in range(STEPS - 1):
        length = np.minimum(np.abs(here.moves).max(axis=1), radius)
        rows = np.flatnonzero((length > converged) & np.isfinite(here.value))
        if len(rows) <= _STRAGGLERS * len(starts):
            break
        old, reach = take(here, rows), radius[rows, None]
        new = look(old.x + np.matvec(old.axes, np.clip(old.moves, -reach, reach)))
        is_higher = new.value > old.value + ROUNDINGS * problem.eps * np.abs(old.value)
        is_taken = np.isfinite(new.value) & ~(is_higher & problem.walls_hold)
        wider = np.minimum(_GROWTH * radius[rows], _WIDEST_RADIUS)
        radius[rows] = np.where(is_taken, wider, length[rows] / _SHRINKAGE)
        radius[rows[(new.x == old.x).all(axis=1)]] = 0
        here = put(here, rows[is_taken], take(new, is_taken))
    has_arrived = (np.abs(here.moves).max(axis=1) <= converged) & np.isfinite(here.value)
    never = np.zeros(len(starts), bool)
    promising = has_arrived & _is_wanted(goal, here.index)
    x = box.clip(here.x + np.matvec(here.axes, here.moves * has_arrived[:, None]))
    return Ends(problem.space.settle(x), here.value, promising, never, never)
