"""Run a population down to the stationary points, and read their number from its integral."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from gdp_jax.catalogue.catalogue import Catalogue, absorb
from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.matching import locate
from gdp_jax.local.newton import ANY
from gdp_jax.local.runs import Starts, polish
from gdp_jax.local.survey import Survey
from gdp_jax.numerics import take
from gdp_jax.problem import Problem
from gdp_jax.refinement.population import Population, Progress

_LINEAR = 0.9
"""The share of Newton-shaped moves that must meet their aim."""
_NARROW = np.log(0.02)
"""ln of the share of the box that a neighbourhood must be below. At three times that, nothing is waited for."""
_DAMPING_VARIANCE = 0.2
"""Above this, dividing the damping out would be too noisy."""
_SHORTFALL = 3
_VANISHED = -30


def has_levelled(population: Population, progress: Progress, known: int) -> bool:
    """Whether a smaller tolerance would leave the integral as it is.

    That is so once the gradient is linear over each particle's neighbourhood. A landscape can look
    like one bowl from afar, so the neighbourhoods must also be small, and the integral must not be
    well below the number of points that are `known`.
    """
    return (
        population.level.heat == 1
        and progress.linear >= _LINEAR
        and population.log_width < _NARROW
        and population.damping_variance < _DAMPING_VARIANCE
        and (
            population.log_integral > np.log(max(known, 1) / _SHORTFALL)
            or population.log_width < 3 * _NARROW
        )
    )


def stages(
    population: Population, retained: float, most: int, known: int, widest: float = np.inf
) -> Iterator[tuple[Progress, bool]]:
    """Advance until the integral levels off, at a tolerance of at most `widest`.

    Yields each stage, and whether it has.
    """
    meter, each = population.problem.meter, population.stage_cost
    reserve = meter.remaining() / 2 if meter.limit < np.inf else 0
    while population.stages < most and meter.remaining() - each >= reserve and not meter.halt():
        progress = population.advance(retained)
        if progress is None:
            return
        levelled = has_levelled(population, progress, known) and population.tolerance <= widest
        yield progress, levelled
        # An integral that has all but vanished has no points under it.
        if levelled or (
            not known and population.level.heat == 1 and population.log_integral < _VANISHED
        ):
            return


def harvest(
    problem: Problem,
    survey: Survey,
    goal: Goal,
    catalogue: Catalogue,
    population: Population,
    size: int,
    capacity: int,
) -> tuple[Catalogue, float, int]:
    """Polish `size` particles: the catalogue, the Kac–Rice count, and the number of runs.

    Each particle counts if it sits by a regular point of the wanted kind, with the GP's factor
    divided out. Part of the mass of a point by a face is outside the box, so the rest counts for
    more: double, if the point is on the face. Under a symmetry, a point's copies count as one.
    """
    box, sample = problem.box, population.sample(size)
    spreads = population.spreads(sample.x)
    ends = polish(problem, Starts.at(sample.x, 0 if goal.optimum else ANY, 1, 0.02))
    catalogue = absorb(problem, survey, goal, catalogue, ends, capacity=capacity)
    owners = np.where(np.isfinite(ends.value), locate(problem.space, catalogue.points, ends.x), -1)
    sample, spreads, x = take((sample, spreads, ends.x), np.flatnonzero(owners >= 0))
    points = take(catalogue.points, owners[owners >= 0])
    gaps = np.maximum(np.minimum(x - box.walls[0], box.walls[1] - x) / box.width, 0)
    log_inside = special.log_ndtr(gaps / spreads).sum(axis=1)
    weights = np.exp(-log_inside - sample.log_guide - sample.log_damping)
    weights /= problem.space.copies(points.x, points.radius)[0]
    share = weights[goal.wants(points) & (points.nullity == 0)].sum() / max(len(ends.x), 1)
    return catalogue, float(np.exp(min(population.log_integral, 700)) * share), len(ends.x)
