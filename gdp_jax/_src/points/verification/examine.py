"""Check candidates against the true gradient and Hessian.

No tolerance is absolute. The rounding noise of the gradient is measured at each candidate, and the
gradient must not stand above it. Noise over curvature is the error radius. A point is regular if
the Hessian hardly changes over that radius, which is Kantorovich's condition for Newton's method.

References: Ortega, Amer. Math. Monthly 75, 658 (1968), for that condition; Moré and Wild, SIAM J. Sci.
Comput. 33, 1292 (2011), for measuring computational noise.
"""

import enum
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import ROUNDINGS, put, stack_rows, take
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import Survey, underflow
from gdp_jax._src.points.verification import candidates, probes, seams, tangents
from gdp_jax._src.points.verification.candidates import ProbedModels
from gdp_jax._src.points.verification.models import MARGIN
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.points.verification.probes import LocalScaling

ONE_LOOK = (
    1
    + 2 * candidates.NOISE_PROBES
    + candidates.SHAPE_PROBES
    + candidates.FAR_PROBES
    + probes.CURVATURE_EVALUATIONS
)
EVALUATIONS = 2 * ONE_LOOK + seams.EVALUATIONS + probes.FACE_EVALUATIONS
"""The most that one candidate costs."""
_STIFF = 1e3
"""A curvature this many times the usual gradient belongs to a feature far smaller than the box."""
_BLOCK_NUMBERS = 400_000
_NOISE_GRAINS = 100
"""At a regular point, noise over curvature is well below a difference step plus this many of the least changes of x."""


class Verdict(enum.IntEnum):
    """What a candidate turned out to be."""

    REGULAR = 0
    SINGULAR = 1
    SLOPED = 2
    """Plainly not stationary."""
    ROUGH = 3
    """A kink, a cusp or a pole."""
    FADED = 4
    """Flat because the gradient underflows."""
    UNSETTLED = 5
    """Nearly stationary, but not shown to be."""


class Findings(NamedTuple):
    """Each candidate's verdict, and its description in case it is a point."""

    verdict: np.ndarray
    points: Points
    soft: np.ndarray
    """(n, 2, d): unit directions in which the curvature is not known to be positive or negative."""
    left: np.ndarray
    """(n, d): the combination of the gradient's components that is flat along the first of those."""
    noise: np.ndarray
    """The rounding noise of each gradient component."""
    is_resolved: np.ndarray
    """Whether that noise is small beside the gradient's change over the probes."""


def judge(at: ProbedModels) -> Findings:
    """The verdicts, by the noise and the curvature that the candidates' scaling shows."""
    problem, eps, defects = at.scaling.problem, at.eps, at.defects()
    noise = np.abs(defects).max(axis=1) + at.rounding * at.free
    stationary = (np.abs(at.gradient) <= MARGIN * noise + underflow(problem)).all(axis=1)
    errors, unlocated = at.error_along_axes(defects)
    may_be_point = stationary | (at.newton_length < Tolerances(eps).half_precision)
    may_be_point |= at.is_dwarfed()
    soft = at.soft_axes(errors, unlocated, may_be_point)
    soft |= at.cancelled(at.sound & stationary & ~soft.any(axis=1))
    blur = Tolerances(eps).difference_step / ROUNDINGS + _NOISE_GRAINS * at.scaling.grain.max(
        axis=1
    )
    allowed = blur * np.abs(at.stiffened).max(axis=(1, 2))
    regular = at.sound & stationary & (noise.max(axis=1) <= allowed) & ~soft.any(axis=1)
    faded, rough = at.faults(~regular, noise.max(axis=1))
    conditions, verdicts = zip(
        (regular, Verdict.REGULAR),
        (~at.sound, Verdict.ROUGH),
        (faded, Verdict.FADED),
        (rough, Verdict.ROUGH),
        (stationary & soft.any(axis=1), Verdict.SINGULAR),
        (may_be_point, Verdict.UNSETTLED),
        strict=True,
    )

    def soft_ways(units: np.ndarray) -> np.ndarray:
        ways = np.einsum("nij,pj->npi", units * soft[:, None], probes.crossed(problem.dimension))
        ways *= (at.scaling.zoom / problem.box.zoom(at.scaling.x))[:, None]
        return np.nan_to_num(ways / np.abs(ways).max(axis=2, keepdims=True))

    return Findings(
        verdict=np.select(conditions, verdicts, Verdict.SLOPED),
        points=at.points(at.radius(errors), soft),
        soft=soft_ways(at.units),
        left=soft_ways(at.left_units)[:, 0],
        noise=noise / at.scaling.zoom,
        is_resolved=at.is_resolved(defects),
    )


def is_open(found: Findings) -> np.ndarray:
    """Whether a closer look could change the verdict."""
    return np.isin(found.verdict, [Verdict.SINGULAR, Verdict.ROUGH, Verdict.UNSETTLED])


def _look_closer(at: ProbedModels, found: Findings) -> Findings:
    """Judge doubtful candidates again, on the scale of their distance from zero or from a face.

    A box that leaves out zero says that a coordinate's own size is its scale. Elsewhere only a stiff
    curvature says so, and only a regular point is believed: a pole looks smooth from close enough.
    """
    problem, box, x = at.scaling.problem, at.scaling.problem.box, at.scaling.x
    size, by_size = np.abs(x) / box.width, box.own_scale(x)
    gap = np.minimum(size, np.minimum(x - box.walls[0], box.walls[1] - x) / box.width)
    stiff = np.abs(np.diagonal(at.hessian, axis1=1, axis2=2)) > _STIFF * at.survey.scale
    zoom = np.where(
        stiff, np.clip(gap, Tolerances(at.eps).half_precision * size + at.eps**2, by_size), by_size
    )
    rows = np.flatnonzero(
        is_open(found) & at.sound & ((zoom / at.scaling.zoom).min(axis=1) < 1 / _STIFF)
    )
    if not len(rows):
        return found
    closer = judge(ProbedModels(LocalScaling(problem, x[rows], zoom[rows]), at.survey))
    by_own_size = ((zoom == at.scaling.zoom) | box.is_one_signed)[rows].all(axis=1)
    believed = (closer.verdict == Verdict.REGULAR) | (
        by_own_size & (closer.verdict == Verdict.SLOPED)
    )
    return put(found, rows[believed], take(closer, believed))


def _accept_seams(at: ProbedModels, found: Findings) -> Findings:
    """Make regular the points whose curvature is in doubt only because it jumps there."""
    has_arrived = at.sound & at.free.all(axis=1) & (at.newton_length < Tolerances(at.eps).converged)
    rows = np.flatnonzero(is_open(found) & has_arrived)
    if not len(rows):
        return found
    index = seams.index_on_seam(at.scaling.part(rows), at.newton_length[rows])
    rows, index = rows[index >= 0], index[index >= 0]
    radius = Tolerances(at.eps).converged + ROUNDINGS * at.scaling.grain
    points = take(at.points(radius, np.zeros(radius.shape, bool)), rows)._replace(index=index)
    verdict = np.full(len(rows), Verdict.REGULAR)
    return put(found, rows, take(found, rows)._replace(verdict=verdict, points=points))


def _refuse_false_floors(at: ProbedModels, found: Findings) -> Findings:
    """A flat stretch of a face is no optimum if f falls inward from it."""
    rows = np.flatnonzero(found.verdict == Verdict.SINGULAR)
    if not len(rows):
        return found
    falls = probes.falls_inward(at.scaling.part(rows), found.soft[rows, 0])
    return found._replace(verdict=put(found.verdict, rows[falls], Verdict.SLOPED))


def _refuse_fragments(at: ProbedModels, found: Findings) -> Findings:
    if not at.scaling.problem.space.can_fall_apart:
        return found
    apart = tangents.has_fallen_apart(at.scaling.problem, at.hessian)
    apart |= (found.verdict == Verdict.ROUGH) & tangents.has_collided(
        at.scaling.problem, at.scaling.x
    )
    return found._replace(verdict=np.where(apart, Verdict.SLOPED, found.verdict))


def _examine(problem: Problem, survey: Survey, x: np.ndarray) -> Findings:
    at = ProbedModels(LocalScaling(problem, x), survey)
    if problem.space.on_manifold:
        return _refuse_fragments(at, judge(at))
    found = _accept_seams(at, _look_closer(at, judge(at)))
    return _refuse_false_floors(at, found) if problem.walls_hold else found


@np.errstate(all="ignore")
def examine(problem: Problem, survey: Survey, x: np.ndarray) -> Findings:
    """Judge this rank's candidates x."""
    block = max(1, _BLOCK_NUMBERS // problem.dimension**2)
    parts = [x[i : i + block] for i in range(0, max(len(x), 1), block)]
    return stack_rows([_examine(problem, survey, part) for part in parts])
