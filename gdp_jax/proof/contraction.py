"""One box: show that it holds no point, or shrink it round those that it may hold.

References: Neumaier, Interval Methods for Systems of Equations (1990), chapter 5; de Figueiredo and
Stolfi, Numerical Algorithms 37, 147 (2004), for affine arithmetic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdp_jax.intervals.bounds import (
    SMOOTH,
    VOID,
    Bounds,
    above,
    below,
    centre_and_radius,
    eps,
    form_of,
    huge,
    tiny,
    unknown,
)
from gdp_jax.intervals.enclosures import bounds_on
from gdp_jax.problem import Frame, Objective
from gdp_jax.programs.reading import kept_call
from gdp_jax.shapes import EitherMatrix, EitherScalar, EitherVector

_OVERFLOWED = 0.99
"""Past this share of the greatest number f overflows, and counts as undefined."""


class Contracted(NamedTuple):
    """What is left of a box, and what its bounds said."""

    corners: EitherMatrix
    """(2, d)."""
    cleared: EitherScalar
    floor: EitherScalar
    """f is nowhere below it in the box."""
    smear: EitherVector
    """(d,): how much each side adds to the range of the gradient."""
    surprise: EitherScalar
    """How far f may depart from a plane in the box."""
    hopeless: EitherScalar
    """Whether the gradient underflows or is NaN throughout, so that no cut can help."""
    ranges: EitherMatrix
    """(2, 1 + d): the ends of the bounds on f and on the gradient, for the audit."""


def _ranges(value: Bounds, gradient: Bounds) -> Array:
    """An undefined f has an empty range. Nothing rests on an undefined gradient, so it has any."""
    whole_line = jnp.array([[-jnp.inf], [jnp.inf]], value.low.dtype)
    of_value = jnp.where(value.state < VOID, jnp.stack(value[:2])[:, None], -whole_line)
    return jnp.hstack(
        [of_value, jnp.where(gradient.state < VOID, jnp.stack(gradient[:2]), whole_line)]
    )


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan with partial pivoting. Errors cost only sharpness, as any matrix will do."""
    d = len(matrix)
    table, unused = jnp.hstack([matrix, jnp.eye(d, dtype=matrix.dtype)]), jnp.ones(d, bool)
    for _ in range(d):
        column, table = table[:, 0], table[:, 1:]
        is_pivot = jnp.arange(d) == jnp.argmax(jnp.where(unused, abs(column), -1))
        row = (jnp.where(is_pivot, 1 / column, 0)[:, None] * table).sum(axis=0)
        table = table - (column - is_pivot)[:, None] * row
        unused &= ~is_pivot
    # The rows come out in the order of the pivots, which does not matter here.
    return table


def _with_combinations(
    centre: Array, slopes: Array, slack: Array, binds: Array
) -> tuple[Array, ...]:
    """The conditions |centre + slopes · e| ≤ slack, and sums of them in which one side stands out."""
    d, size = len(centre), abs(slopes).sum(axis=1)
    usable = binds & jnp.isfinite(centre + size + slack) & (size > 0)
    scale = jnp.where(usable, 1 / size, 0)
    weights = _inverse(jnp.where(usable[:, None], slopes * scale[:, None], jnp.eye(d))) * scale
    weights = jnp.vstack([jnp.diag(jnp.where(usable, 1.0, 0.0)), weights])
    slack = above(slack + (d + 4) * eps() * (abs(centre) + size + slack))
    centre, slack = jnp.where(usable, centre, 0), jnp.where(usable, slack, 0)
    slopes = jnp.where(usable[:, None], slopes, 0)
    return (
        (weights * centre).sum(axis=1),
        (weights[:, :, None] * slopes).sum(axis=1),
        (abs(weights) * slack).sum(axis=1) + 4 * (d + 2) ** 2 * tiny(),
    )


def _allowed(centre: Array, slopes: Array, slack: Array) -> tuple[Array, Array, Array]:
    """The range of each e that the conditions leave, and whether one of them can never hold."""
    total = above(slack + abs(slopes).sum(axis=1), 4 + len(centre))
    is_sound = jnp.isfinite(total + centre)
    others = (total + 4 * eps() * (total + abs(centre)))[:, None] - abs(slopes)
    aim, tells = -centre[:, None] * jnp.sign(slopes), is_sound[:, None] & (slopes != 0)
    least = jnp.where(tells, below((aim - others) / abs(slopes)), -1).max(axis=0)
    most = jnp.where(tells, above((aim + others) / abs(slopes)), 1).min(axis=0)
    return jnp.maximum(least, -1), jnp.minimum(most, 1), (is_sound & (abs(centre) > total)).any()


def _by_signs(
    frame: Frame, corners: Array, value: Bounds, slope: Bounds, optimum: Array
) -> tuple[Array, ...]:
    """The corners, whether the box is cleared, and which components of the gradient must vanish.

    A minimum may rest on a face instead, or lie at a kink or a jump.
    """
    lower, upper = corners
    tells = (slope.state < VOID) & (~optimum | (value.state == SMOOTH))
    rises, falls = tells & (slope.low > 0), tells & (slope.high < 0)
    at_lower, at_upper = optimum & (lower == frame.walls[0]), optimum & (upper == frame.walls[1])
    cleared = (rises & ~at_lower | falls & ~at_upper).any()
    may_rest = at_lower & ~falls | at_upper & ~rises
    binds = tells & ~may_rest & (~optimum | (slope.state == SMOOTH).all())
    return jnp.where(falls, upper, lower), jnp.where(rises, lower, upper), cleared, binds


def contract(objective: Objective, frame: Frame, optimum: Array, corners: Array) -> Contracted:
    """Apply the bounds on the gradient to one box."""
    value, gradient = bounds_on(objective, frame, corners[0], corners[1], 1, linear=True)
    return _contracted(frame.without_data(), optimum, corners, value, gradient)


@kept_call
def _contracted(
    frame: Frame, optimum: Array, corners: Array, value: Bounds, gradient: Bounds
) -> Contracted:
    lower, upper, cleared, binds = _by_signs(frame, corners, value, gradient, optimum)
    form, (centre, radius) = form_of(gradient), centre_and_radius(corners[0], corners[1])
    assert form.slopes is not None
    conditions = _with_combinations(form.centre, form.slopes, form.slack, binds)
    least, most, impossible = _allowed(*conditions)
    error = 4 * eps() * radius
    lower = jnp.maximum(lower, below(centre + radius * least, error=error))
    upper = jnp.minimum(upper, above(centre + radius * most, error=error))

    limit = _OVERFLOWED * huge()
    undefined = (value.state >= VOID) | (value.low > limit) | ~optimum & (value.high < -limit)
    is_flat = jnp.maximum(-gradient.low, gradient.high) < tiny() / eps()
    shares = abs(form.slopes) / (abs(form.slopes).sum(axis=1) + form.slack)[:, None]
    return Contracted(
        corners=jnp.stack([lower, upper]),
        cleared=cleared | impossible | undefined | (lower > upper).any(),
        floor=value.low,
        smear=jnp.where(jnp.isfinite(shares), shares, 0).sum(axis=0),
        surprise=form_of(value).slack,
        hopeless=is_flat.all() | (gradient.state >= VOID).all(),
        ranges=_ranges(value, gradient),
    )


def bound_value(objective: Objective, frame: Frame, _: Array, corners: Array) -> Contracted:
    """Bound f alone, which costs little in any dimension, and clears nothing."""
    (value,) = bounds_on(objective, frame, corners[0], corners[1], 0, linear=False)
    no, ranges = jnp.zeros((), bool), _ranges(value, unknown(corners[0].shape, corners.dtype))
    return Contracted(corners, no, value.low, 0 * corners[0], value.high - value.low, no, ranges)
