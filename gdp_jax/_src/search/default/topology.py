"""Hold a catalogue to what topology says of it, and look where it falls short.

On a line, the slope keeps its sign between two points. In more dimensions, if the gradient crosses
each face in one direction, those directions fix the sum of (-1)^index over all points.

Reference: Milnor, Topology from the Differentiable Viewpoint (1965), section 6, for the Poincaré–Hopf theorem.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import EitherMatrix, EitherVector
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.catalogue import STEPPING_STONES, Catalogue, absorb
from gdp_jax._src.points.solvers.newton import ANY
from gdp_jax._src.points.solvers.runs import Starts, polish
from gdp_jax._src.points.survey.survey import Survey, on_faces, underflow
from gdp_jax._src.points.verification.examine import Verdict
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

_CLEAR = 4
"""The slope's sign is read this many error radii from a point."""
_HALVINGS = 64
_PASSES = 8
"""Each pass finds one point in each gap, which may leave smaller gaps."""
_SHRUNK = 1e-2
"""Towards a true zero the slope falls below this share of what it was a few halvings before."""
_FACE_SAMPLES = (16, 2_048)
"""A first look at each face, and the one that must bear out a contradiction."""
_SHRUNK_POWER = 0.2
"""Of the rounding unit, by which that share is smaller still."""
_BUDGET_PARTS = 4
"""A look at the gaps or the faces takes at most one of this many parts of a budget."""


class Gaps(NamedTuple):
    """Stretches of a line over which the slope changes sign, with no known point."""

    left: np.ndarray
    right: np.ndarray
    rising: np.ndarray
    """Whether the slope is positive at the left end."""


def _slopes(problem: Problem, x: np.ndarray) -> np.ndarray:
    """NaN where f is undefined or the slope has underflowed."""
    value, gradient = problem.gradients_together(problem.real(x)[:, None])
    return np.where(
        np.isfinite(value) & (np.abs(gradient.T[0]) > underflow(problem)), gradient.T[0], np.nan
    )


def _gaps(problem: Problem, points: Points) -> Gaps:
    box, points = problem.box, take(points, np.argsort(points.x[:, 0]))
    x, reach = points.x[:, 0].astype(float), _CLEAR * points.radius[:, 0] * box.width
    left, right = np.append(box.lower, x + reach), np.append(x - reach, box.upper)
    after, before = np.split(_slopes(problem, box.clip(np.append(left, right))), 2)
    regular, curvature = points.nullity == 0, 1.0 - 2 * points.index
    after[1:][regular], before[:-1][regular] = curvature[regular], -curvature[regular]
    return take(Gaps(left, right, after > 0), (left < right) & (np.sign(after) == -np.sign(before)))


def _zeros(problem: Problem, gaps: Gaps) -> np.ndarray:
    """Where the slope passes through zero in the gaps. A kink, a pole or a hole explains the rest."""
    left, right, sizes = gaps.left, gaps.right, []
    for _ in range(_HALVINGS):
        # Halving the ratio of the ends, where they have one sign, reaches any scale in time.
        geometric = np.sign(left) * np.sqrt(np.abs(left)) * np.sqrt(np.abs(right))
        middle = np.where(np.sign(left) == np.sign(right), geometric, (left + right) / 2)
        value, gradient = problem.gradients_together(problem.real(middle)[:, None])
        slope = np.where(np.isfinite(value), gradient[:, 0], np.nan)
        is_left = np.where(gaps.rising, slope > 0, slope < 0)
        left, right = np.where(is_left, middle, left), np.where(is_left, right, middle)
        sizes.append(np.abs(slope))
    # At a kink the slope's size tends to a limit, and at a pole it grows.
    typical = np.fmax.reduce(sizes, axis=0)
    value, gradient = problem.gradients_together(problem.real(np.append(left, right))[:, None])
    last = np.where(np.isfinite(value), np.abs(gradient[:, 0]), np.nan).reshape(2, -1).max(axis=0)
    return middle[last <= _SHRUNK * problem.eps**_SHRUNK_POWER * typical]


def _mend_line(task: Task[Options], survey: Survey, catalogue: Catalogue) -> tuple[Catalogue, bool]:
    problem, zeros = task.problem, np.empty(0)
    for _ in range(_PASSES):
        size = catalogue.points.size
        if problem.meter.affordable(1, (size + 1) * _BUDGET_PARTS) < 1 or problem.meter.halt():
            return catalogue, True
        gaps = _gaps(problem, catalogue.points)
        if problem.meter.affordable(len(gaps.left), 2 * _HALVINGS) < len(gaps.left):
            return catalogue, True
        zeros = _zeros(problem, gaps) if len(gaps.left) else gaps.left
        if not len(zeros):
            break
        starts = Starts.at(
            problem.box.clip(zeros[:, None]), ANY, 1, problem.tolerances.half_precision
        )
        ends, room = polish(problem, starts), task.options.max_points
        catalogue = absorb(problem, survey, task.goal, catalogue, ends, capacity=room)
        if catalogue.points.size == size:
            break
    return catalogue, len(zeros) > 0


def face_degrees(slopes: EitherMatrix) -> EitherVector:
    """Each coordinate's factor in the sum of (-1)^index, or NaN if its slope changes sign on a face.

    `slopes` (2, d, samples) are those across each lower and upper face, as NumPy or JAX arrays.
    """
    xp = slopes.__array_namespace__()
    signs = xp.where((slopes > 0).all(axis=2), 1, xp.where((slopes < 0).all(axis=2), -1, xp.nan))
    return (signs[1] - signs[0]) / 2


def _degree(problem: Problem, samples: int) -> int | None:
    """The sum of (-1)^index that the faces demand, if the gradient crosses each in one direction."""
    d = problem.dimension
    if problem.meter.affordable(samples, 2 * d * _BUDGET_PARTS) < samples:
        return None
    x = on_faces(problem.box, problem.random("degree", samples), samples)
    value, gradient = problem.gradients_together(x.reshape(-1, d))
    gradient = np.where(np.isfinite(value)[:, None], gradient, np.nan).reshape(x.shape)
    degree = np.prod(face_degrees(np.einsum("sipi->sip", gradient)))
    return None if np.isnan(degree) else int(degree)


@np.errstate(all="ignore")
def reconcile(task: Task[Options], survey: Survey, catalogue: Catalogue) -> tuple[Catalogue, bool]:
    """The catalogue with the points that its gaps held, and whether it still contradicts itself."""
    problem, goal, points = task.problem, task.goal, catalogue.points
    is_partial = catalogue.overflow or (~goal.wants(points)).sum() >= STEPPING_STONES
    is_plain = not (problem.space.symmetry or problem.space.on_manifold)
    if problem.walls_hold or is_partial or not is_plain or not points.isolated.all():
        return catalogue, False
    if problem.dimension == 1:
        return _mend_line(task, survey, catalogue)
    is_smooth = not catalogue.tally[[Verdict.ROUGH, Verdict.FADED]].any() and survey.is_whole
    if goal.kind != "all" or points.nullity.any() or not is_smooth:
        return catalogue, False
    total = int(np.sum((-1) ** points.index))
    samples = _FACE_SAMPLES if problem.has_cheap_hessians else _FACE_SAMPLES[:1]
    return catalogue, all(_degree(problem, count) not in (None, total) for count in samples)
