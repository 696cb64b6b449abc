"""Learn what the Hessian cannot say about a degenerate point, by running from all round it.

Runs start along the soft directions at several distances. If they come back, the point is
isolated. If they stay, f is flat that far. If a descent gets lower, the point is no optimum.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import ROUNDINGS, put, take
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers import runs
from gdp_jax._src.points.solvers.runs import Ends, run_all
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification import examine as checks
from gdp_jax._src.points.verification import magnifying
from gdp_jax._src.points.verification.examine import Findings, Verdict, examine
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.points.verification.probes import (
    TAIL_EVALUATIONS,
    LocalScaling,
    is_tail,
    largest,
    simpson_defect,
)

_DISTANCES = np.array([1e-6, 1e-5, 1e-4, 1e-3, 6e-3, 3e-2])
"""Shares of the box. A point that is flat as far as the last is not isolated."""
_CLOSE = np.geomspace(1e-11, 2e-6, 16)
"""Distances from which to seek a regular point beside a degenerate one."""
_FARTHEST_DECIDING = 4
"""Runs from beyond this one of the distances may belong to other points."""
_WAYS = 4
_ITERATIONS = 100
_NEAR = 4
"""A run has come back if it ends this many times nearer than it began, and left if farther."""
_CLOUD_FACTOR = 8
"""The ends of a few runs understate how widely others will scatter."""
_ACCOUNTED = 0.02
"""A change in the gradient is real if the Hessian accounts for it to within this share."""
_PER_RUN = _ITERATIONS + checks.EVALUATIONS + 3
EVALUATIONS = (
    (len(_DISTANCES) * _WAYS + 2 * len(_CLOSE)) * _PER_RUN
    + 2 * magnifying.EVALUATIONS
    + TAIL_EVALUATIONS
)
"""The most that one point costs."""
_CLEAR = 16
"""A distance or a fall in value is real if it is this many times its rounding."""
_OFF_ZERO = 0.01
"""A point is false if no zero lies within this share of the way to its regular neighbour."""
_STOP_FACTOR = 100
"""Runs that reach a continuum can stop this many of the shortest probes from it."""


class Surroundings(NamedTuple):
    """What lies round each point."""

    radius: np.ndarray
    isolated: np.ndarray
    lowest: np.ndarray
    """The least value that is surely taken close by."""
    tail: np.ndarray
    """Whether f is flat there only because its slope is lost in rounding."""
    is_tilted: np.ndarray
    """Whether runs stay along a valley whose values are not level, so that rounding hides its slope."""
    is_false: np.ndarray
    """Whether it only seemed stationary, as a regular point is close by."""
    neighbours: Points
    """(points, 2): the nearest regular point close by on each side. Its `hits` are 0 if there is none."""


class _Trips(NamedTuple):
    """(points, distances, ways): how the runs from round each point ended."""

    gone: np.ndarray
    """How far from the point."""
    value: np.ndarray
    back: np.ndarray
    stayed: np.ndarray
    """At a singular point, about as far out as they began."""


def _ways(problem: Problem, found: Findings) -> np.ndarray:
    """(points, ways, d): the soft directions. On a wall that holds the point, those that matter lead into the box."""
    box, points = problem.box, found.points
    ways = np.concatenate([found.soft, -found.soft], axis=1)
    inward = problem.holding(points.x)[:, None]
    slants = np.random.default_rng(0).uniform(-1, 1, (_WAYS, box.dimension))
    ways = np.where((points.nullity == 0)[:, None, None], slants, ways)
    return np.where(inward != 0, inward * np.abs(ways), ways)


def _are_apart(problem: Problem, regular: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether f really slopes between two points. Rounding alone makes some look regular."""
    scaling = LocalScaling(problem, regular)
    third = problem.space.offsets(other, regular)[:, None] / 3 / scaling.zoom[:, None]
    derivatives = scaling.derivatives()
    gradient, hessian = derivatives.gradient, derivatives.hessian
    change, defect = simpson_defect(scaling, gradient, hessian, third)
    return np.abs(defect).max(axis=(1, 2)) < _ACCOUNTED * largest(change, (1, 2))


def _run_round(
    problem: Problem, centres: np.ndarray, ways: np.ndarray, distances: np.ndarray
) -> tuple[Ends, np.ndarray, np.ndarray]:
    """Runs from each centre, distance and way: their ends, how far out each began, and ended."""
    box, each = problem.box, len(distances) * ways.shape[1]
    distance = np.tile(np.repeat(distances, ways.shape[1]), len(centres))
    ways = np.repeat(ways, len(distances), axis=0).reshape(-1, box.dimension)
    centres = np.repeat(centres, each, axis=0)
    zoom = box.zoom(centres)
    x = box.clip(centres + distance[:, None] * ways * zoom * box.width)
    ends = run_all(
        problem,
        runs.nearest(problem, x, distance * zoom.max(axis=1) / 2),
        _ITERATIONS,
        _ITERATIONS * len(x),
    )
    return ends, distance, np.abs(problem.space.offsets(ends.x, centres) / zoom).max(axis=1)


def _neighbours(problem: Problem, survey: Survey, found: Findings) -> tuple[np.ndarray, Points]:
    """(points, 2): the distance to the nearest regular point close by on each side, or infinity; and that point.

    From farther off the two look like one point, and runs would leap over the regular one.
    """
    box, count = problem.box, found.points.size
    centres, ways = found.points.x, np.stack([found.soft[:, 0], -found.soft[:, 0]], axis=1)
    ends, distance, gone = _run_round(problem, centres, ways, _CLOSE)
    is_closest = distance == _CLOSE[0]
    rows = np.flatnonzero(
        ((gone > distance / _NEAR) | is_closest) & (gone < _NEAR * distance) & ends.promising
    )
    distances, places = np.full(len(gone), np.inf), np.zeros(len(gone), int)
    beside, centres = found, np.repeat(centres, 2 * len(_CLOSE), axis=0)[rows]
    if len(rows):
        beside, places[rows] = examine(problem, survey, ends.x[rows]), np.arange(len(rows))
        if (closest := is_closest[rows]).any() and not problem.space.on_manifold:
            theirs = take(found, rows[closest] // (2 * len(_CLOSE)))
            closer = magnifying.magnified(problem, survey, theirs, (-1) ** rows[closest])
            beside = put(beside, closest, closer)
        x, apart = beside.points.x, beside.verdict == Verdict.REGULAR
        # A saddle on a face is explored though it is regular, and what lies within its error is itself.
        own = take(found.points, rows // (2 * len(_CLOSE)))
        apart &= (own.nullity > 0) | ~problem.space.meets(
            x, beside.points.radius, own.x, own.radius
        )
        apart[apart] = _are_apart(problem, x[apart], centres[apart])
        gone = np.abs(problem.space.offsets(x, centres) / box.zoom(centres)).max(axis=1)
        distances[rows[apart]] = gone[apart]
    by_side = distances.reshape(count, len(_CLOSE), 2)
    rungs, least = by_side.argmin(axis=1, keepdims=True), by_side.min(axis=1)
    nearest = np.take_along_axis(places.reshape(by_side.shape), rungs, axis=1)[:, 0]
    return least, take(beside.points, nearest)._replace(hits=np.isfinite(least).astype(int))


def _travel(problem: Problem, survey: Survey, found: Findings) -> _Trips:
    shape, ways = (found.points.size, len(_DISTANCES), _WAYS), _ways(problem, found)
    ends, distance, gone = _run_round(problem, found.points.x, ways, _DISTANCES)
    back = gone < distance / _NEAR
    stayed = ~back & (gone < _NEAR * distance) & ends.promising
    stayed[stayed] = examine(problem, survey, ends.x[stayed]).verdict == Verdict.SINGULAR
    return _Trips(*(part.reshape(shape) for part in (gone, ends.value, back, stayed)))


def _is_tilted(
    problem: Problem, survey: Survey, found: Findings, trips: _Trips, flat: np.ndarray
) -> np.ndarray:
    """Whether the runs that stayed, as far as f is `flat`, have values that differ more the farther they are."""
    points, stayed = found.points, trips.stayed & flat[..., None]
    rises = np.where(stayed, np.abs(trips.value - points.value[:, None, None]), 0)
    stiffest = np.nan_to_num(np.abs(points.eigenvalues)).max(axis=1)
    level = _CLEAR * rises[:, 0].max(axis=1) + survey.value_rounding(problem)
    level += problem.tolerances.half_precision * np.abs(points.value)
    level += stiffest * (_CLEAR * problem.eps * problem.box.width.min()) ** 2
    return rises.max(axis=(1, 2)) > level


def _is_in_a_valley(
    problem: Problem, points: Points, trips: _Trips, radius: np.ndarray
) -> np.ndarray:
    """Whether runs that could not be told from a point are plainly lower. In float32 the walls of a valley can hide its whole slope.

    A value that falls by half or more may be only the rounding of zero.
    """
    falls = (points.value[:, None, None] - trips.value) / np.abs(points.value)[:, None, None]
    is_same = (trips.stayed | (trips.gone < radius[:, None, None])) & (falls < 0.5)
    is_same |= ~(trips.stayed | trips.back).any(axis=(1, 2), keepdims=True)
    return (is_same & (falls > problem.tolerances.half_precision)).any(axis=(1, 2))


@np.errstate(all="ignore")
def surroundings(problem: Problem, survey: Survey, found: Findings) -> Surroundings:
    """Explore round this rank's points."""
    points, trips = found.points, _travel(problem, survey, found)
    blur = (
        ROUNDINGS
        * problem.eps
        * np.max(np.abs(points.x) / problem.box.width / problem.box.zoom(points.x), axis=1)
    )
    too_near_to_tell = _CLEAR * blur[:, None] > _DISTANCES
    flat = np.logical_and.accumulate(trips.stayed.any(axis=2) | too_near_to_tell, axis=1)
    # The nearest distance at which nothing stayed decides; the farther ones see other points.
    steps, first_sloped = np.arange(len(_DISTANCES)), flat.sum(axis=1, keepdims=True)
    deciding = (steps <= np.minimum(first_sloped, _FARTHEST_DECIDING))[..., None]
    # Runs that neither stay nor come back have slid along a valley that is level to rounding.
    returns = (trips.back.any(axis=2) & (steps <= first_sloped + 1)).any(axis=1)
    isolated = ~flat[:, -1] & (returns | (points.nullity == 0))

    tail = points.nullity > 0
    flat_ways = points.x, found.soft[:, 0], found.left, found.noise, ~isolated
    tail[tail] = is_tail(problem, *take(flat_ways, tail))

    distances, neighbours = _neighbours(problem.without_holding(), survey, found)
    nearest, beside = distances.min(axis=1), np.where(neighbours.hits, neighbours.value, np.inf)
    is_false = np.isfinite(nearest) & (not problem.space.on_manifold)
    if is_false.any():
        x = points.x[is_false]
        zoom = nearest[is_false, None] * problem.box.zoom(x)
        is_false[is_false] = magnifying.is_off_zero(problem, survey, x, zoom, _OFF_ZERO)
    cloud = np.where(deciding & (trips.stayed | trips.back), trips.gone, 0).max((1, 2), initial=0)
    radius = np.where(isolated, _CLOUD_FACTOR * cloud + _DISTANCES[0] / _NEAR, 0)
    radius += _STOP_FACTOR * problem.tolerances.difference_error
    radius = np.minimum(radius, nearest / 2) + blur

    is_tilted = _is_tilted(problem, survey, found, trips, flat)
    # Round a value of zero, any rounding would seem to be a tilt.
    is_tilted &= np.abs(points.value) > problem.eps * np.abs(survey.value).min()
    if not problem.is_double:
        is_tilted |= _is_in_a_valley(problem, points, trips, radius)

    escaped = np.where(deciding & ~trips.stayed & ~trips.back, trips.value, np.inf)
    lowest = np.fmin(np.fmin.reduce(escaped, axis=(1, 2), initial=np.inf), beside.min(axis=1))
    lowest += _CLEAR * problem.eps * np.abs(points.value)
    return Surroundings(radius, isolated, lowest, tail, is_tilted, is_false, neighbours)
