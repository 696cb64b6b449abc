"""Read the first and the last tolerance of a refinement from the points that are already known."""

import numpy as np

from gdp_jax._src.base.matrices import invert_rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.points import Points

_SAMPLED_POINTS = 64
_STEPS = np.geomspace(0.1, 1e-8, 24)
_BEND, _NEGLECTED = 0.2, 0.05
_HELD = (1e-3, 0.3)
"""The first tolerance lies between the gradients at these shares of the box from a typical known point and the stiffest."""
_BUDGET_PARTS = 8, 20
"""The first and the last tolerance each take at most one of this many parts of a budget."""


def _some_regular(problem: Problem, points: Points, most: int, cost: int) -> np.ndarray:
    regular = points.x[points.nullity == 0]
    regular = regular[:: max(1, -(-len(regular) // most))]
    return regular[: problem.meter.affordable(len(regular), cost)]


def gradient_scale(problem: Problem, survey: Survey, points: Points) -> np.ndarray:
    """The first tolerance for each gradient component.

    It is the survey's, held near the gradients round known points: exponential walls and flat
    tails would otherwise put it off by many decades.
    """
    x = _some_regular(problem, points, _SAMPLED_POINTS, _BUDGET_PARTS[0])
    if not len(x):
        return survey.scale
    hessians = problem.team.spread(problem.evaluate, x)[2]
    rows = np.where(np.isfinite(hessians), np.abs(hessians), 0).max(axis=2)
    scale = np.clip(survey.scale, _HELD[0] * np.median(rows, axis=0), _HELD[1] * rows.max(axis=0))
    return np.where(scale > 0, scale, survey.scale)


@np.errstate(all="ignore")
def resolving_tolerance(problem: Problem, points: Points, scale: np.ndarray) -> tuple[float, bool]:
    """A tolerance at which nearly all of `points` have their full mass, and whether they all can.

    A point has it once the gradient is linear for two tolerances round it. Until then a shallow
    point draws next to no particles, so the particles cannot tell that it is missing.
    """
    box, spread = problem.box, problem.team.spread
    x = _some_regular(problem, points, 2 * _SAMPLED_POINTS, _BUDGET_PARTS[1] * len(_STEPS))
    if not len(x):
        return np.inf, True
    _, gradients, hessians = spread(problem.evaluate, x)
    aims = 2 * scale * problem.random("resolve").choice([-1, 1], x.shape)
    inverses = invert_rows(hessians)
    ways = np.einsum("pij,pj->pi", inverses, aims)
    tolerances = np.nan_to_num(_STEPS / np.abs(ways).max(axis=1, keepdims=True), posinf=0)
    steps = tolerances[..., None] * np.nan_to_num(ways)[:, None]
    probes = problem.real(box.clip(x[:, None] + steps * box.width))
    slopes = problem.gradients_together(probes)[1] - gradients[:, None]
    linear = np.einsum("pij,psj->psi", hessians, (probes - x[:, None]) / box.width)
    errors = np.abs((slopes - linear) / aims[:, None]).max(axis=2)
    widest = np.where(errors < _BEND * tolerances, tolerances, 0).max(axis=1)
    if not widest.any():
        return np.inf, False
    enough = np.quantile(widest[widest > 0], _NEGLECTED, method="lower")
    # What the shallow points need may leave the steep ones narrower than the rounding of x.
    spreads = enough * np.linalg.norm(inverses * scale, axis=2)
    lost = (widest == 0) | (spreads < problem.eps * np.abs(x) / box.width).any(axis=1)
    return float(enough), bool(lost.mean() <= _NEGLECTED)
