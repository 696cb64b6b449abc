"""Runs beside a face on which f is singular, where points can lie at any tiny distance from it.

They move in the logarithm of that distance, in which such a point has a basin of ordinary size.
"""

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax.local import newton
from gdp_jax.local.runs import Starts
from gdp_jax.local.single import run_one
from gdp_jax.local.survey import Survey
from gdp_jax.problem import Frame, Objective, Problem
from gdp_jax.problem.objective import Sight
from gdp_jax.shapes import Rows, Scalar, Vector, Whole

_ITERATIONS, _FIRST_RADIUS = 40, 0.1
_NEAREST, _BELOW_THE_FACE = 0.9, 0.01
"""Runs come within this power of the rounding unit of a face, or this share of its own size."""
_ALSO_WARPED = 0.25
"""The chance that a run beside one singular face is also beside each other one."""
_ARRIVED = 1e-3
"""Runs whose next step is shorter than this share of the warped box are worth finishing."""
_BUDGET_PARTS = 8
"""These runs take at most one of this many parts of a budget."""


def _run(
    objective: Objective, frame: Frame, _: None, row: tuple[Vector, Vector]
) -> tuple[Vector, Scalar, Whole]:
    """One run in the unit cube. `side` is -1 or 1 where the distance is to a lower or an upper face."""
    start, side = row
    # A face that is very near to zero, and not at it, says how small a distance can matter.
    own = _BELOW_THE_FACE * jnp.abs(jnp.where(side > 0, frame.upper, frame.lower)) / frame.width
    decades = -jnp.log(jnp.minimum(frame.eps**_NEAREST, jnp.where(own > 0, own, 1)))

    def place(unit: Vector) -> tuple[Vector, Vector]:
        gap = jnp.where(side == 0, unit, jnp.exp(-decades * unit))
        x = jnp.where(side > 0, frame.upper - gap * frame.width, frame.lower + gap * frame.width)
        return x, jnp.where(side == 0, 1, side * decades * gap)

    def look(unit: Vector, *_: jax.Array) -> Sight:
        x, rate = place(unit)
        value, gradient, hessian = objective.derivatives(frame, x)
        bend = jnp.where(side == 0, 0, -decades * rate * gradient)
        return Sight(unit, value, rate * gradient, rate[:, None] * hessian * rate + jnp.diag(bend))

    cube = Frame.of(jnp.zeros_like(start), jnp.ones_like(start))._replace(eps=frame.eps)
    run = run_one(look, cube, start, newton.ANY, _FIRST_RADIUS, _ITERATIONS)
    return place(run.here.x)[0], run.length, run.evaluations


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

    def run(rows: tuple[Rows, Rows]) -> Rows:
        x, length, evaluations = problem.run(_run, None, rows, evaluations=_ITERATIONS)
        problem.meter.charge(int(evaluations.sum()), 2)
        return x[length < _ARRIVED]

    x = problem.team.spread(run, (problem.real(random.random(side.shape)), problem.real(side)))
    return Starts.at(problem.box.clip(x), newton.ANY, 1, _ARRIVED)
