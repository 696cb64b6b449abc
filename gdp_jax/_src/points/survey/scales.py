"""Scales that the box does not give: the size of each equation, the core of a very wide box, and the time that f takes."""

import time

import numpy as np

from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import scatter, underflow

_SAMPLES, _USUAL = 64, 0.25
"""An equation's size is this quantile of its sizes at so many points."""
_SHARE_OF_EXPONENTS = 0.5
"""No factor takes up more of the range of floating-point exponents."""
_RATIO, _LEVELS = 8, 15
"""The gradient is read along rays from zero, at so many distances, each this many times the last."""
_RAYS, _STEADY_LEVELS = 2, 2
"""It must grow with the distance over so many levels within a core, which rounding noise does not."""
_WIDE = (1e-3, 1e-5)
"""A larger core needs no scale of its own: in float32, and in float64."""
_COSTLY = 1e7
"""An evaluation that computes so many numbers takes some milliseconds."""
_BUDGET_PARTS = 20


def _with_like_equations(problem: Problem) -> Problem:
    """A system whose equations are scaled to a like size, by powers of two, which round nothing."""
    count = problem.meter.affordable(_SAMPLES, _BUDGET_PARTS)
    x = scatter(problem.box, np.random.default_rng(0), _SAMPLES)[: max(count, 1)]
    field, jacobian = problem.team.spread(problem.equations, x)
    sizes = np.fmax(np.abs(field), np.abs(jacobian * problem.box.width).max(axis=2))
    sound = [each[np.isfinite(each) & (each > underflow(problem))] for each in sizes.T]
    usual = [np.quantile(each, _USUAL) if len(each) else 1 for each in sound]
    most = np.finfo(x.dtype).maxexp * _SHARE_OF_EXPONENTS
    powers = np.round(np.log2(usual) + np.log2(problem.box.width))
    return problem.with_scales(np.exp2(-np.clip(powers, -most, most)))


def _core(problem: Problem) -> float:
    """The share of the box round zero beyond which a typical component of the gradient outgrows a line."""
    box, shares = problem.box, float(_RATIO) ** np.arange(-_LEVELS, 0)
    count = _RAYS * _LEVELS + 1
    if not box.has_zero.any() or problem.meter.affordable(count, _BUDGET_PARTS) < count:
        return 1.0
    random = np.random.default_rng(0)
    zero = np.where(box.has_zero, 0, box.from_unit(random.random(box.dimension)))
    ends = box.from_unit(random.random((_RAYS, box.dimension)))
    x = zero + shares[:, None, None] * ends * box.has_zero
    read = problem.gradients_together(box.clip(np.vstack([zero, *x])))[1]
    changes = (read[1:] - read[0]).reshape(_LEVELS, -1)
    near, far, at_zero = changes[:-1], changes[1:], np.tile(read[0], _RAYS)
    outgrows = np.abs(far - _RATIO * near) > np.abs(at_zero) + _RATIO * np.abs(near)
    grows = (np.abs(far) > _RATIO / 2 * np.abs(near)) & (near != 0)
    cores = [
        shares[level + 1] if grows[level - _STEADY_LEVELS : level, column].all() else 1
        for column, level in enumerate(outgrows.argmax(axis=0))
        if level >= _STEADY_LEVELS
    ]
    return float(np.quantile(cores or [1], 0.5, method="lower"))


def _set_pace(problem: Problem) -> None:
    """Time a costly f, once it is compiled, if there is a deadline."""
    if problem.meter.deadline == np.inf or problem.cost(2) < _COSTLY:
        return
    rows = problem.evaluator.lanes(1 + problem.has_cheap_hessians)
    x = problem.box.from_unit(np.full((rows, problem.dimension), 0.5))
    problem.alone().gradients(x[:1])
    start = time.monotonic()
    problem.alone().gradients(x)
    seconds = problem.team.all_gather((time.monotonic() - start) / rows)
    problem.meter.pace = max(seconds) / len(seconds)


@np.errstate(all="ignore")
def calibrated(problem: Problem) -> Problem:
    """The problem with those scales."""
    _set_pace(problem)
    if problem.frame.scales is not None:
        problem = _with_like_equations(problem)
    if problem.space.on_manifold or (core := _core(problem)) > _WIDE[bool(problem.is_double)]:
        return problem
    return problem.with_core(np.where(problem.box.has_zero, core, 1))
