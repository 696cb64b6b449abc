"""Hold the derivatives that JAX gives to f's own values, which a wrong custom derivative contradicts.

Round each place, the change in f along a line is compared with Simpson's rule on the gradient, over
three lengths. Rounding, kinks and ripples give each length another answer. A wrong gradient does not.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Problem

_PLACES = 12
_LENGTHS = np.array([1, 1 / 4, 1 / 16])
_STEPS = np.concatenate([[0], _LENGTHS, -_LENGTHS])
_BUDGET_PARTS = 20
"""The check takes at most one of this many parts of a budget."""
_STEADY = 0.1
"""The three lengths must agree on the error to this share of it."""
_PLAIN_SHARE, _PLAIN_SHIFT = 0.05, 1e-3
"""An error is plain if it is this share of the slope, and would move a point by this share of the box.
The gradient of an adaptive solver has smaller ones."""
_ROUNDINGS = 1e3
"""An error must also be this many rounding units of f's values, and of its usual gradient."""


class Flaws(NamedTuple):
    """A sentence on each derivative of f that cannot be trusted; empty for one that can."""

    gradient: str = ""
    hessian: str = ""


def _evaluate(problem: Problem, x: Rows) -> tuple[np.ndarray, ...]:
    """The places, which a constraint may move; the values; the gradients; whether the Hessians are NaN."""
    needs_hessians = problem.space.on_manifold or not problem.field.order
    found = problem.without_contact().derivatives(
        x, 2 if needs_hessians or problem.has_cheap_hessians else 1
    )
    return found.x, *problem.field.to_check(*found[1:4])


def _last_place(values: Rows) -> PerRow:
    """For each row, the least power of two that any of its numbers needs."""
    mantissas, exponents = np.frexp(values)
    digits = np.nan_to_num(np.ldexp(mantissas, 53), posinf=0, neginf=0).astype(np.int64)
    return np.where(digits == 0, np.inf, np.ldexp(digits & -digits, exponents - 53)).min(axis=1)


def _plain_errors(
    problem: Problem, gradients: Rows, values: Rows, ways: np.ndarray, usual: Rows
) -> Rows:
    """For each place, the slope of the values less that of the gradient if they plainly differ, or 0.

    `ways` (n, 3, d) go from the middle to the ends of each line, in units of the box.
    """
    middle, ahead, behind = np.split(gradients, [1, 1 + len(_LENGTHS)], axis=1)
    rise = (values[:, 1 : 1 + len(_LENGTHS)] - values[:, 1 + len(_LENGTHS) :]) / 2

    def along(gradient: np.ndarray) -> np.ndarray:
        return (gradient * ways).sum(axis=2) / _LENGTHS

    errors = rise / _LENGTHS - along((ahead + 4 * middle + behind) / 6)
    bends = along((ahead - behind) / 2) / _LENGTHS
    unsteady = np.ptp(errors, axis=1) + np.ptp(bends, axis=1) * _LENGTHS[-1]
    unsteady += np.abs(along(ahead + behind - 2 * middle)).max(axis=1)
    way, error = np.abs(ways[:, 0]), np.abs(errors[:, 0])
    rounding = np.abs(values[:, 0]) / _LENGTHS[-1] + way @ np.quantile(usual, 0.75, axis=0)
    # A difference of large terms has few digits, and a far tail may have lost them all.
    rounding = np.where(rise.all(axis=1), rounding + _last_place(values) / problem.eps, np.inf)
    is_plain = (
        (unsteady < _STEADY * error)
        & (error > _PLAIN_SHARE * (np.abs(middle[:, 0]) * way).sum(axis=1))
        & (error > _PLAIN_SHIFT * np.abs(bends[:, 0]) / way.max(axis=1))
        & (error > _ROUNDINGS * problem.eps * rounding)
    )
    return np.where(is_plain, errors[:, 0], 0)


@np.errstate(all="ignore")
def check(problem: Problem, x: Rows, usual: Rows) -> Flaws:
    """What is wrong with the derivatives by a few of the rows of x. `usual` holds gradients from all over the box."""
    box, count = problem.box, min(len(x), _PLACES)
    count = problem.meter.affordable(count, _BUDGET_PARTS * len(_STEPS))
    if not count or (problem.bridge and not problem.bridge.has_gradient):
        return Flaws()
    x, random = x[np.arange(count) * len(x) // count].astype(float), problem.random("consistency")
    reach = problem.tolerances.coarse * box.own_scale(x) * box.width
    way = reach * random.uniform(0.5, 1, x.shape) * random.choice([-1, 1], x.shape)
    x = np.clip(x, box.walls[0] + reach, box.walls[1] - reach)
    places = box.clip(x[:, None] + _STEPS[:, None] * way[:, None]).reshape(-1, box.dimension)
    found = problem.team.spread(lambda rows: _evaluate(problem, rows), places)
    places, values, gradients, no_hessian = take(found, np.arange(len(places)).reshape(count, -1))

    ways = np.subtract(*np.split(places[:, 1:].astype(float), 2, axis=1)) / 2 / box.width
    flaws = Flaws()
    for row in np.flatnonzero(
        errors := _plain_errors(problem, gradients, values, ways, np.abs(usual))
    )[:1]:
        claimed, length = gradients[row, 0] @ ways[row, 0], np.linalg.norm(ways[row, 0] * box.width)
        slopes = problem.sign * np.array([claimed, claimed + errors[row]]) / length
        flaws = Flaws(problem.field.mismatch(box.show(places[row, 0]), *slopes))
    is_defined = np.isfinite(values + gradients.sum(axis=2))
    for row in np.flatnonzero((no_hessian & is_defined).all(axis=1))[:1]:
        flaws = flaws._replace(
            hessian=f"JAX's Hessian is NaN round {box.show(places[row, 0])}, though the gradient is not, so no "
            "point can be confirmed there: guard any power or root of zero with jnp.where, inside and out."
        )
    return flaws
