"""Choose the doubtful findings that are worth a closer look, within the budget."""

import numpy as np

from gdp_jax._src.base.numerics import put, take
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification import examine
from gdp_jax._src.points.verification.examine import Findings, Verdict
from gdp_jax._src.points.verification.magnifying import EVALUATIONS, magnified

_AT_ONCE = 8
"""If none of so many is judged otherwise, the other candidates are left as they are."""
_BUDGET_PARTS = 4


def with_closer_looks(problem: Problem, survey: Survey, found: Findings) -> Findings:
    """The findings, which all ranks hold, after `magnified` has been tried for as long as it helps."""
    if problem.space.on_manifold:
        return found
    points = found.points
    is_blurred = (points.radius > problem.tolerances.converged * problem.box.zoom(points.x)).any(1)
    # In a fit that is the mark of correlated parameters, not of a tiny feature.
    is_blurred &= not problem.is_plain_fit
    rows = np.flatnonzero(examine.is_open(found) | (found.verdict == Verdict.REGULAR) & is_blurred)
    luck = problem.random("closer").random(len(rows))
    rows, size = rows[np.lexsort((luck, found.verdict[rows] != Verdict.SINGULAR))], _AT_ONCE
    while count := problem.meter.affordable(min(len(rows), size), _BUDGET_PARTS * EVALUATIONS):
        if problem.meter.halt():
            break
        (some, rows), size = np.split(rows, [count]), 2 * size
        before = take(found, some)
        after = problem.team.spread(
            lambda mine: magnified(problem, survey, mine[0], mine[1]),
            (before, (-1) ** (np.arange(count) + before.points.hits)),
        )
        found = put(found, some, after)
        if (after.verdict == before.verdict).all():
            break
    return found
