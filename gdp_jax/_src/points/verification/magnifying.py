"""Judge doubtful candidates again at their own scale, which can be far below the rounding of the box.

Beside such a point, a run stops short, and probes as long as the box suggests take f's own bends for noise. So
Newton's method goes on to the rounding of x itself, and ever shorter probes follow. A regular point is believed
at any of those scales. A degenerate one is not, if Newton's method has stalled where f plainly slopes.
"""

from collections.abc import Iterator

import numpy as np

from gdp_jax._src.base.numerics import put, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers.runs import ITERATIONS, nearest, run_all
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification import examine
from gdp_jax._src.points.verification.candidates import ProbedModels
from gdp_jax._src.points.verification.examine import Findings, Verdict
from gdp_jax._src.points.verification.probes import LocalScaling

_RUNGS = 4
"""Each looks closer by a quarter of the digits."""
EVALUATIONS = ITERATIONS + (_RUNGS + 2) * examine.ONE_LOOK
"""The most that one candidate costs."""


def _zooms(problem: Problem, x: Rows) -> Iterator[Rows]:
    """Scales at which to see each row: its own size, and then shares of the box that its rounding allows."""
    box, tolerances = problem.box, problem.tolerances
    size, usual = np.abs(x) / box.width, box.zoom(x)
    least = np.where(size > 0, size, 1).min(axis=1, keepdims=True)
    yield np.minimum(np.maximum(size, least), usual)
    for rung in range(1, _RUNGS + 1):
        yield np.clip(tolerances.half_precision * size, tolerances.coarse**rung * usual, usual)


@np.errstate(all="ignore")
def magnified(problem: Problem, survey: Survey, found: Findings, sides: PerRow) -> Findings:
    """This rank's findings, as a closer look corrects them.

    The run from a degenerate one begins a little to one of its `sides`, 1 or -1, as it may lie between two points.
    """
    box, old, near = problem.box, found.points.x, problem.tolerances.coarse
    radius = problem.tolerances.converged * box.zoom(old).max(axis=1)
    aside = (sides * (found.verdict != Verdict.ROUGH))[:, None] * found.soft[:, 0]
    origins = box.clip(
        old + problem.tolerances.difference_error * aside * box.zoom(old) * box.width
    )
    starts = nearest(problem, origins, radius)
    ends = run_all(problem.without_floor(), starts, ITERATIONS, ITERATIONS * len(old))
    # A run that leaves a degenerate point for another says nothing of the first.
    is_near = (np.abs(problem.space.offsets(ends.x, old)) < near * box.zoom(old)).all(axis=1)
    x = np.where((is_near | (found.verdict != Verdict.SINGULAR))[:, None], ends.x, old)
    is_left = np.ones(len(x), bool)
    for zoom in _zooms(problem, x):
        if not len(rows := np.flatnonzero(is_left)):
            break
        closer = examine.judge(ProbedModels(LocalScaling(problem, x[rows], zoom[rows]), survey))
        closer = closer._replace(points=closer.points._replace(hits=found.points.hits[rows]))
        rows, closer = take(
            (rows, closer), (closer.verdict == Verdict.REGULAR) & closer.is_resolved
        )
        found, is_left[rows] = put(found, rows, closer), False
    if (rows := found.verdict == Verdict.SINGULAR).any():
        # A degenerate point at zero is only ever neared, and has no size of its own.
        least = problem.tolerances.converged * box.zoom(x[rows])
        zoom = np.maximum(next(_zooms(problem, x[rows])), least)
        rows[rows] = is_off_zero(problem, survey, x[rows], zoom, problem.tolerances.distinct)
    return found._replace(verdict=np.where(rows, Verdict.UNSETTLED, found.verdict))


def is_off_zero(problem: Problem, survey: Survey, x: Rows, zoom: Rows, share: float) -> np.ndarray:
    """Whether the gradient at each row, seen at this zoom, is plainly not zero, nor would be within this `share` of a side."""
    at = ProbedModels(LocalScaling(problem, x, zoom), survey)
    found, bend = examine.judge(at), np.abs(at.hessian).sum(axis=2)
    is_far = (np.abs(at.gradient) > share * bend).any(axis=1)
    is_clear = found.is_resolved | ~bend.any(axis=1)
    return (found.verdict == Verdict.SLOPED) & is_far & is_clear
