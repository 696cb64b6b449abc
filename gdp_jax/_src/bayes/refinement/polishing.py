"""Polish a population, and read the number of stationary points from its integral."""

import numpy as np
from scipy import special

from gdp_jax._src.base.numerics import LARGEST_LOG, take
from gdp_jax._src.bayes.refinement.population import Population
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.matching import locate
from gdp_jax._src.points.catalogue.sifting import polish_sparingly
from gdp_jax._src.points.solvers.runs import nearest
from gdp_jax._src.points.survey.survey import Survey

_RADIUS = 0.02
"""The first trust radius of a run from a particle, which lies by its point already."""


def polish_population(
    problem: Problem,
    survey: Survey,
    goal: Goal,
    catalogue: Catalogue,
    population: Population,
    size: int,
    capacity: int,
    most: int | None = None,
) -> tuple[Catalogue, float, int]:
    """Polish `size` particles: the catalogue, the Kac–Rice count, and the number of runs.

    Each particle counts if it sits by a regular point of the wanted kind, with the GP's factor
    divided out. Part of the mass of a point by a face is outside the box, so the rest counts for
    more: double, if the point is on the face. Under a symmetry, a point's copies count as one.
    If only the `most` lowest new ends are to be polished, the count means nothing.
    """
    box, sample = problem.box, population.sample(size)
    spreads = population.spreads(sample.x)
    ends, places = polish_sparingly(
        problem, goal, nearest(problem, sample.x, _RADIUS), catalogue.points, most
    )
    catalogue = absorb(
        problem, survey, goal, catalogue, ends, capacity=capacity, is_sparing=most is not None
    )
    owners = np.where(np.isfinite(ends.value), locate(problem.space, catalogue.points, ends.x), -1)
    sample, spreads, x = take((*take((sample, spreads), places), ends.x), owners >= 0)
    points = take(catalogue.points, owners[owners >= 0])
    gaps = np.maximum(np.minimum(x - box.walls[0], box.walls[1] - x) / box.width, 0)
    log_inside = special.log_ndtr(gaps / spreads).sum(axis=1)
    weights = np.exp(-log_inside - sample.log_guide - sample.log_damping)
    weights /= problem.space.copies(points.x, points.radius)[0]
    share = weights[goal.wants(points) & (points.nullity == 0)].sum() / max(len(ends.x), 1)
    integral = np.exp(min(float(population.state.log_integral), LARGEST_LOG))
    return catalogue, float(integral * share), len(ends.x)
