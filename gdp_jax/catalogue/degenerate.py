"""Learn what the Hessian cannot say about a degenerate point, by running from all round it.

Runs start along the soft directions at several distances. If they come back, the point is
isolated. If they stay, f is flat that far. If a descent gets lower, the point is no optimum.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax.catalogue import examine as checks
from gdp_jax.catalogue.examine import Findings, Verdict, examine
from gdp_jax.catalogue.newton import ANY
from gdp_jax.catalogue.probes import TAIL_EVALUATIONS, is_tail
from gdp_jax.catalogue.runs import Starts, run_all
from gdp_jax.catalogue.survey import Survey
from gdp_jax.numerics import take
from gdp_jax.problem import Problem

_DISTANCES = np.array([1e-6, 1e-5, 1e-4, 1e-3, 6e-3, 3e-2])
_WAYS = 4
_ITERATIONS = 100
EVALUATIONS = len(_DISTANCES) * _WAYS * (_ITERATIONS + checks.EVALUATIONS) + TAIL_EVALUATIONS
"""The most that one point costs."""


class Surroundings(NamedTuple):
    """What lies round each point."""

    radius: np.ndarray
    isolated: np.ndarray
    locally_best: np.ndarray
    tail: np.ndarray
    """Whether f is flat there only because its slope is lost in rounding."""


@np.errstate(all="ignore")
def surroundings(problem: Problem, survey: Survey, found: Findings, optimum: bool) -> Surroundings:
    """Explore round this rank's points."""
    box, points, d = problem.box, found.points, problem.dimension
    shape = (points.size, len(_DISTANCES), _WAYS)
    ways = np.concatenate([found.soft, -found.soft], axis=1)
    if optimum:
        # On a face, the ways that matter are those into the box.
        inward = np.select([points.x <= box.lower, points.x >= box.upper], [1, -1], 0)[:, None]
        slants = np.random.default_rng(0).uniform(-1, 1, (_WAYS, d))
        ways = np.where((points.nullity == 0)[:, None, None], slants, ways)
        ways = np.where(inward != 0, inward * np.abs(ways), ways)
    distance = np.broadcast_to(_DISTANCES[:, None], shape)
    x = box.clip(points.x[:, None, None] + distance[..., None] * ways[:, None] * box.width)
    starts = Starts.at(x.reshape(-1, d), 0 if optimum else ANY, 1, distance.ravel() / 2)
    ends = run_all(problem, starts, _ITERATIONS, _ITERATIONS * len(starts.x))

    gone = np.abs(
        box.to_unit(ends.x).reshape(*shape, d) - box.to_unit(points.x)[:, None, None]
    ).max(axis=3)
    back = gone < distance / 4
    stayed = ~back & (gone < 4 * distance) & ends.promising.reshape(shape)
    stayed[stayed] = (
        examine(problem, survey, ends.x[stayed.ravel()], optimum).verdict == Verdict.SINGULAR
    )
    blur = 4 * problem.eps * np.max(np.abs(points.x) / box.width, axis=1)[:, None]
    flat = np.logical_and.accumulate(stayed.any(axis=2) | (16 * blur > _DISTANCES), axis=1)
    # Runs that neither stay nor come back have slid along a valley that is level to rounding.
    returns = back.any(axis=2) & (np.arange(len(_DISTANCES)) <= flat.sum(axis=1)[:, None] + 1)
    isolated = ~flat[:, -1] & (returns.any(axis=1) | (points.nullity == 0))
    # The nearest distance at which nothing stayed decides; the farther ones see other points.
    nearby = np.arange(len(_DISTANCES))[:, None] <= np.minimum(flat.sum(axis=1), 4)[:, None, None]
    cloud = np.where(nearby & (stayed | back), gone, 0).max(axis=(1, 2), initial=0)
    tolerance = 16 * problem.eps * np.abs(points.value)[:, None, None]
    lower = ends.value.reshape(shape) < points.value[:, None, None] - tolerance
    radius = np.where(isolated, 8 * cloud + _DISTANCES[0] / 4, 0)
    radius += 100 * problem.eps ** (2 / 3) + blur[:, 0]
    tail = points.nullity > 0
    tail[tail] = is_tail(problem, *take((points.x, found.soft[:, 0], found.noise, ~isolated), tail))
    locally_best = ~(nearby & lower & ~stayed & ~back).any(axis=(1, 2))
    return Surroundings(radius, isolated, locally_best, tail)
