"""The prior that is uniform on B(ε), the posterior under it, and points that it allows."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.base.shapes import BoolScalar, EitherScalar, EitherVector, Number, Vector
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.priors import has_kind
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.objective import Differentiable
from gdp_jax._src.points.catalogue.matching import thin
from gdp_jax._src.points.solvers.runs import FRESH_RADIUS, polish
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.task import Task

T = TypeVar("T", jax.Array, np.ndarray)
SAME_START = 1e-3
"""Ends of runs within this share of the box are one start for a chain."""


class Samples(NamedTuple):
    """Realisations, with f and the norm of its gradient at each."""

    x: EitherVector
    value: EitherScalar
    grad_norm: EitherScalar


def gradient_bound(task: Task[Options]) -> float:
    """ε."""
    return Settings.of(task.options, task.problem.dimension).bound


def measure(objective: Differentiable, frame: Frame, x: Vector) -> Samples:
    """One sample."""
    value, gradient = objective.gradient(frame, x)
    return Samples(
        x, value, jnp.where(jnp.isfinite(value), jnp.linalg.norm(gradient / frame.width), jnp.inf)
    )


def fits(
    objective: Differentiable, frame: Frame, kind: str | int, flatness: Number, x: Vector
) -> jax.Array:
    """Whether the Hessian at x is of the kind."""
    return has_kind(
        objective.derivatives(frame, x)[2] / jnp.outer(frame.width, frame.width), kind, flatness
    )


def in_prior(
    objective: Differentiable, frame: Frame, kind: str | int, limits: jax.Array, x: Vector
) -> BoolScalar:
    """Whether the prior allows x. `limits` holds ε and the flatness."""
    return (measure(objective, frame, x).grad_norm < limits[0]) & fits(
        objective, frame, kind, limits[1], x
    )


def log_posterior(
    objective: Differentiable, frame: Frame, posterior: gp.Posterior, bound: Number, x: Vector
) -> jax.Array:
    """The printed density within the box and B(ε), before the test of the Hessian."""
    inside = ((x >= frame.walls[0]) & (x <= frame.walls[1])).all()
    allowed = inside & (measure(objective, frame, x).grad_norm < bound)
    return jnp.where(allowed, posterior.log_density_printed(x), -jnp.inf)


def cost(kind: str | int, value: T, grad_norm: T) -> T:
    """What the best sample has the least of: the value for an optimum, and else the gradient."""
    return {"minimum": value, "maximum": -value}.get(str(kind), grad_norm)


def starting_points(task: Task[Options]) -> np.ndarray:
    """Points of B(ε): the user's, or else another optimiser's answers, as the paper advises."""
    problem, x = task.problem, task.x0
    limits = problem.real([gradient_bound(task), task.options.flatness])

    def allowed(x: np.ndarray) -> np.ndarray:
        problem.meter.charge(len(problem.team.share(len(x))), 2)
        kernel = problem.objective.kernel(in_prior, problem.evaluator.lanes(2), task.goal.kind)
        return x[problem.team.spread(lambda rows: kernel((problem.frame, limits), rows), x)]

    if len(x) and len(inside := allowed(x)):
        return inside
    random = problem.random("starts")
    x = x if len(x) else scatter(problem.box, random, effort.base_runs(problem))
    ends = polish(problem, task.goal.aim(random, x, FRESH_RADIUS))
    order = np.argsort(ends.value * (-1 if task.goal.kind == "maximum" else 1), kind="stable")
    x = ends.x[order[ends.promising[order]]]
    x = allowed(x[np.sort(thin(problem.box, x, SAME_START)[0])])
    return x[:1] if task.options.single_optimum else x
