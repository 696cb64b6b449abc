"""Show that a small box holds exactly one constrained point, by Krawczyk's test on x and the multipliers together.

The gradients of the active conditions must be independent, and no multiplier of an inequality may be zero. Then
every point in the box has those conditions active, and is a zero of the Lagrangian's gradient by both.
"""

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.fields import GRADIENT
from gdp_jax._src.proof.provers import boxes, certificates
from gdp_jax._src.proof.provers.bounding import BoxBounds
from gdp_jax._src.proof.provers.certificates import NEARBY, ROUNDED_UP, Certificates, Curvature
from gdp_jax._src.proof.provers.constrained import Conditions, Derivatives
from gdp_jax._src.proof.provers.feasibility import has_way_down
from gdp_jax._src.proof.provers.multipliers import Ball, exact

_MOST_CORNERS = 32
"""Each takes a linear program of its own, so the rest wait for the next attempt."""


def _lagrangian(found: Derivatives, weights: Ball, is_active: np.ndarray) -> Curvature:
    """Bounds on the gradient and the Hessian of f + weights·c, by x and the weights."""
    count, m, d = *is_active.shape, found.gradients.shape[-1]
    counts = np.pad(is_active, [(0, 0), (1, 0)], constant_values=True)
    row = Ball(
        *(
            np.pad(part, [(0, 0), (1, 0)], constant_values=v)[:, None]
            for part, v in zip(weights, (1, 0), strict=True)
        )
    )
    slope = (row @ Ball.of(found.gradients, counts[..., None])).ends[:, :, 0]
    hessian = np.zeros((count, 2, d + m, d + m))
    bends = Ball.of(found.hessians.reshape(count, 2, m + 1, d * d), counts[..., None])
    hessian[:, :, :d, :d] = (row @ bends).ends.reshape(count, 2, d, d)
    hessian[:, :, d:, :d], hessian[:, :, :d, d:] = (
        found.gradients[:, :, 1:],
        found.gradients[:, :, 1:].mT,
    )
    gradient = np.concatenate([slope, found.values[:, :, 1:]], axis=2)
    return Curvature(
        found.values[:, :, 0], gradient, hessian, None, None, np.ones(hessian[:, 0].shape, bool)
    )


def _axes(
    problem: Problem, found: Derivatives, hessian: np.ndarray, free: np.ndarray
) -> certificates.Axes:
    """Those of the Lagrangian's Hessian, found in units in which each constraint is as steep as f."""
    width = problem.box.width
    lengths = np.abs(found.gradients * width).max(axis=(1, 3))
    size = lengths[:, 0] + np.abs(
        hessian[:, : len(width), : len(width)] * width * width[:, None]
    ).max(axis=(1, 2))
    units = (
        np.hstack([np.tile(width, (len(size), 1)), size[:, None] / lengths[:, 1:]])
        / np.sqrt(size)[:, None]
    )
    units = np.where(free & np.isfinite(units) & (units > 0), units, 1)[..., None]
    left, right, signs = certificates.axes_of(units * hessian * units.mT, free, GRADIENT)
    return certificates.Axes(units * left, units * right, signs)


def _settle(
    problem: Problem, kernel: BoxBounds, z: np.ndarray, reach: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, Derivatives, Curvature, certificates.Axes]:
    """Newton's method on x and the weights: where it ends, the bounds there, and the axes of the Hessian."""
    d, limits = problem.dimension, (z - reach, z + reach)
    for last in np.arange(certificates.NEWTON_STEPS)[::-1] == 0:
        z[:, :d] = x = problem.real(z[:, :d])
        found = kernel(np.stack([x, x], axis=1), 2, False)
        bounds = _lagrangian(found, exact(z[:, d:]), free[:, d:])
        axes = _axes(problem, found, bounds.hessian.mean(axis=1), free)
        if not last:
            z = np.clip(
                z - certificates.newton_step(axes, bounds.gradient.mean(axis=1), free), *limits
            )
    return z, found, bounds, axes


@np.errstate(all="ignore")
def certify(
    problem: Problem, kernel: BoxBounds, candidates: np.ndarray, optimum: bool
) -> tuple[np.ndarray, Certificates]:
    """As `certificates.certify`. An infeasible point explains a box too, and is left out."""
    box, d, explained = problem.box, problem.dimension, np.zeros(len(candidates), bool)
    found = kernel(candidates, 2, False)
    conditions = Conditions.of(problem, optimum, candidates, found)
    weights, are_bounded, _ = conditions.multipliers(found, box)
    is_firm = ~(
        conditions.may_be_active & (np.arange(weights.centre.shape[1]) >= problem.space.equations)
    ) | (conditions.is_signed & (weights.centre > weights.radius))
    rows = np.flatnonzero(are_bounded & conditions.is_smooth & is_firm.all(axis=1))
    # Where more conditions meet than can be independent, as at some corners, a way down still rules out a minimum.
    for row in np.flatnonzero(optimum & conditions.is_smooth & ~are_bounded)[:_MOST_CORNERS]:
        explained[row] = has_way_down(
            problem, Ball.of(found.gradients[[row], :, 0]), take(conditions, row)
        )
    if not len(rows):
        return explained, Certificates.empty(box)
    candidates, active, weights = take((candidates, conditions.may_be_active, weights), rows)
    held, is_active = active[:, -d:], active[:, :-d]
    on_upper = held & (candidates[:, 1] == box.walls[1])
    x = np.where(
        held, np.where(on_upper, candidates[:, 1], candidates[:, 0]), boxes.centres(candidates)
    )
    free = np.hstack([~held, is_active])
    reach = np.hstack(
        [problem.eps**NEARBY * boxes.scales(box, candidates), np.full(is_active.shape, np.inf)]
    )
    z, centre, at_centre, axes = _settle(
        problem, kernel, np.hstack([x, weights.centre[:, :-d]]), reach, free
    )
    x, steps = problem.real(z[:, :d]), certificates.steps_along(at_centre, free, axes.left)
    grain = certificates.grain_of(np.hstack([x, problem.real(z[:, d:])]))
    around = certificates.first_region(z, steps, axes, grain)
    region = boxes.hull(boxes.around(x, np.ptp(around[:, :, :d], axis=1) / 2), candidates)
    region = np.where(held[:, None], candidates, region)

    found = kernel(region, 2, False)
    # Beyond a wall no point counts, but one on it would have a further condition active.
    conditions = Conditions.of(problem, optimum, box.clip(region), found)
    weights, are_bounded, _ = conditions.multipliers(found, box)
    is_firm = ~(active & conditions.is_signed) | (weights.centre > weights.radius)
    is_same = (conditions.may_be_active == active).all(axis=1) & conditions.is_smooth
    whole = np.concatenate([region, boxes.hull(weights.ends[:, :, :-d], around[:, :, d:])], axis=2)
    excess = certificates.excess_over(
        _lagrangian(found, Ball.of(whole[:, :, d:], is_active), is_active), free, axes
    )
    error = certificates.error_of(steps, excess, axes, grain, free)
    is_polished = (error[:, :d] <= problem.tolerances.converged * boxes.scales(box, region)).all(
        axis=1
    )
    is_sure = certificates.is_contracting(z, error, excess, whole, free) & is_polished
    explained[rows] = is_sure = is_sure & are_bounded & is_firm.all(axis=1) & is_same

    error, outer = error[:, :d], np.stack([box.lower, box.upper])
    near = boxes.around(x, error)
    is_feasible = ~(kernel(near, 2, False).values[:, 0, 1:] > 0).any(axis=1) & boxes.meet(
        near, outer
    )
    fall = (np.abs(found.gradients[:, :, 0]).max(axis=1) * error).sum(axis=1)
    proved = Certificates(
        np.clip(x, *outer),
        error + np.abs(np.clip(x, *outer) - x),
        region,
        (axes.signs < 0).sum(axis=1) - is_active.sum(axis=1),
        np.nextafter(centre.values[:, 0, 0] - ROUNDED_UP * fall, -np.inf),
    )
    return explained, take(proved, is_sure & is_feasible)
