"""Hold a proof to what the search has seen of f. One that misreads the program contradicts it.

Each check gives the reason to withdraw the proof, or an empty string.
"""

import numpy as np

from gdp_jax.catalogue.goals import Goal
from gdp_jax.numerics import ROUNDINGS, take
from gdp_jax.problem import Problem
from gdp_jax.proof import boxes
from gdp_jax.proof.bounding import BoxBounds
from gdp_jax.proof.standing import is_unique
from gdp_jax.proof.sweeps import Proof
from gdp_jax.survey.survey import Survey
from gdp_jax.tolerances import Tolerances
from gdp_jax.verification.points import Points

_EFFORT, _BUDGET_PARTS = 1e8, 20
"""The survey's boxes compute at most this many numbers, and take one of this many parts of a budget."""
_WIDE_BOXES, _WIDEST = 32, 0.1
"""So many of the survey's points also get a box of any size up to this share of the search's."""
_RADII = 8
"""A point is surely within this many of its measured error radii."""
_PAIRS_AT_ONCE = 2**20


@np.errstate(all="ignore")
def against_survey(problem: Problem, kernel: BoxBounds, survey: Survey) -> str:
    """Whether the bounds round the survey's points hold the values and gradients that JAX gave there."""
    box, count = problem.box, len(survey.x)
    rows = np.concatenate([np.arange(count)[::-1], np.arange(count)[:_WIDE_BOXES]])
    shares = np.where(np.arange(len(rows)) < count, 0, _WIDEST * 2.0 ** -(rows / 2))
    most = problem.meter.affordable(min(len(rows), int(_EFFORT / kernel.cost) + 1), _BUDGET_PARTS)
    rows, shares = rows[:most], shares[:most]
    if not most:
        return ""
    x, seen = survey.x[rows], np.column_stack([survey.value, survey.gradient / box.width])[rows]
    if problem.constraint:  # Each value is that at a feasible place nearby.
        x = problem.real(problem.team.spread(problem.without_contact().derivatives, x).x)
    reach = ROUNDINGS * problem.eps * np.abs(x) + shares[:, None] * box.width
    low, high = np.moveaxis(kernel(boxes.around(x, reach), 1, False).ranges, 1, 0)

    steepest = np.abs(survey.gradient[rows]).max(axis=1, keepdims=True)
    usual = np.column_stack(
        [np.full(most, np.median(np.abs(survey.value))), (survey.scale + steepest) / box.width]
    )
    slack = Tolerances(problem.objective.coarsest_eps).half_precision * (np.abs(seen) + usual)
    for row, column in np.argwhere((seen < low - slack) | (seen > high + slack)):
        part = f"the slope in {box.layout.names()[box.free[column - 1]]}" if column else "f"
        return f"at {box.show(x[row])} JAX gives {problem.sign * seen[row, column]:.6g} for {part}, which its bounds leave out"
    return ""


def against_values(problem: Problem, survey: Survey, proof: Proof, lowest: float) -> str:
    """Whether the bound on a minimum lies below the `lowest` value seen."""
    size = abs(lowest) + np.quantile(np.abs(survey.value), 0.25, method="lower")
    size += survey.scale.max() if problem.constraint else 0  # A place is feasible only to rounding.
    if not lowest < proof.floor - Tolerances(problem.objective.coarsest_eps).negligible * size:
        return ""
    return f"the search saw f = {problem.sign * lowest:.10g}, beyond its bound of {problem.sign * proof.floor:.10g}"


def against_points(problem: Problem, goal: Goal, proof: Proof, points: Points) -> str:
    """Whether every wanted point lies in a certificate's region, or in a box that the proof has left."""
    box, points = problem.box, take(points, goal.wants(points) & ~is_unique(proof, points))
    if not points.size:
        return ""
    blur = Tolerances(problem.objective.coarsest_eps).half_precision * box.own_scale(points.x)
    near = boxes.around(points.x, (_RADII * points.radius + blur) * box.width)
    # A point that is this near to a face may truly lie beyond it.
    strays = np.flatnonzero(goal.optimum | boxes.within(near, np.stack([box.lower, box.upper])))
    kept = np.concatenate([boxes.cover(box, proof.left.corners), proof.proved.region])
    while len(strays) and len(kept):
        some, kept = np.split(kept, [1 + _PAIRS_AT_ONCE // len(strays)])
        strays = strays[~boxes.meet(near[strays, None], some).any(axis=1)]
    if not len(strays):
        return ""
    return f"its bounds leave no room for the point that the search confirmed at {box.show(points.x[strays[0]])}"
