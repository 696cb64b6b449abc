"""Runs beside a face on which f is singular, where points can lie at any tiny distance from it.

They move in the logarithm of that distance, in which such a point has a basin of ordinary size.
"""

import numpy as np

from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Frame, Problem
from gdp_jax._src.model.problem.evaluator import Derivatives
from gdp_jax._src.points.solvers import newton, pool
from gdp_jax._src.points.solvers.runs import Starts
from gdp_jax._src.points.solvers.stepping import HostLoop
from gdp_jax._src.points.survey.survey import Survey

_ITERATIONS, _FIRST_RADIUS = 40, 0.1
_NEAREST, _BELOW_THE_FACE = 0.9, 0.01
"""Runs come within this power of the rounding unit of a face, or this share of its own size."""
_DEEP = 0.45
"""Every other run comes within this power of the least number of a face at zero, where 1/x² is still finite."""
_ALSO_WARPED = 0.25
"""The chance that a run beside one singular face is also beside each other one."""
_ARRIVED = 1e-3
"""Runs whose next step is shorter than this share of the warped box are worth finishing."""
_BUDGET_PARTS = 8
"""These runs take at most one of this many parts of a budget."""


@np.errstate(all="ignore")
def _warped_runs(problem: Problem, starts: Rows, sides: Rows, is_deep: PerRow) -> Rows:
    """Where runs in the unit cube arrive. A side is -1 or 1 where the distance is to a lower or an upper face."""
    box, d = problem.box, problem.dimension
    # A face that is very near to zero, and not at it, says how small a distance can matter.
    own = _BELOW_THE_FACE * np.abs(np.where(sides > 0, box.upper, box.lower)) / box.width
    # A system has no second derivatives to overflow.
    deepest = float(np.finfo(box.lower.dtype).tiny) ** (_DEEP * (2 - problem.field.order))
    own = np.where(own > 0, own, np.where(is_deep[:, None], deepest, 1))
    decades = -np.log(np.minimum(problem.eps**_NEAREST, own))

    def place(runs: PerRow, unit: Rows) -> tuple[Rows, Rows]:
        side = sides[runs]
        gap = np.where(side == 0, unit, np.exp(-decades[runs] * unit))
        x = np.where(side > 0, box.upper - gap * box.width, box.lower + gap * box.width)
        return x, np.where(side == 0, 1, side * decades[runs] * gap)

    def answer(runs: PerRow, unit: Rows) -> Derivatives:
        x, rate = place(runs, unit)
        value, gradient, hessian = problem.evaluate(x)
        bend = np.where(sides[runs] == 0, 0, -decades[runs] * rate)
        return Derivatives(unit, value, *problem.field.warped(gradient, hessian, rate, bend))

    lower, upper = walls = problem.real([np.zeros(d), np.ones(d)])
    cube = Frame(lower, upper, walls, lower, [], problem.real(1), problem.real(problem.eps))
    cube = cube._replace(field=problem.field).without_data()
    table = pool.table_of(
        problem.real(starts), *Starts.at(starts, newton.ANY, 1, _FIRST_RADIUS)[1:]
    )
    first = newton.begin(pool.trials_of(table), problem.field)
    loop = HostLoop(problem, newton.STEPPER, (cube, np.int32(_ITERATIONS)), first)
    ends = loop.run(_ITERATIONS, answer=answer)
    arrived = np.flatnonzero(ends.length < _ARRIVED)
    return place(arrived, ends.here.x.T[arrived])[0]


def starts_by_faces(
    problem: Problem, survey: Survey, random: np.random.Generator, count: int
) -> Starts:
    """The places that up to `count` warped runs reach, as starts for ordinary ones."""
    faces = np.argwhere(survey.singular)
    count = problem.meter.affordable(count, _BUDGET_PARTS * _ITERATIONS) if len(faces) else 0
    if not count:
        return Starts.at(survey.x[:0], newton.ANY)
    side = np.zeros((count, problem.dimension))
    for upper, coordinate in faces:
        side[random.random(count) < _ALSO_WARPED, coordinate] = 2 * upper - 1
    upper, coordinate = random.choice(faces, count).T
    side[np.arange(count), coordinate] = 2 * upper - 1

    starts = random.random(side.shape), side, np.arange(count) % 2 > 0
    x = problem.team.spread(lambda rows: _warped_runs(problem, *rows), starts)
    return Starts.at(problem.box.clip(x), newton.ANY, 1, _ARRIVED)
