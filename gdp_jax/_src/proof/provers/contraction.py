"""One box: show that it holds no point, or shrink it round those that it may hold.

The signs of the gradient's bounds go first, then a pass backwards through the program, then its linear forms.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.shapes import EitherMatrix, EitherScalar, EitherVector
from gdp_jax._src.model.problem import Frame, Objective
from gdp_jax._src.model.programs.reading import kept_call
from gdp_jax._src.proof.intervals import backward
from gdp_jax._src.proof.intervals.bounds import (
    SMOOTH,
    VOID,
    Bounds,
    eps,
    form_of,
    huge,
    tiny,
    unknown,
)
from gdp_jax._src.proof.intervals.enclosures import bounds_on, derived_program, evaluated_on
from gdp_jax._src.proof.intervals.interpreter import Evaluated
from gdp_jax._src.proof.provers import linear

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


@kept_call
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
    part = jnp.stack([jnp.where(falls, upper, lower), jnp.where(rises, lower, upper)])
    return part, cleared, binds


def _propagated(
    frame: Frame, optimum: Array, corners: Array, found: Evaluated
) -> tuple[Array, ...]:
    """As `_by_signs`, once the zeros that bind have been carried back to x."""
    part, cleared, binds = _by_signs(frame.without_data(), corners, *found.outputs, optimum)
    low, high = backward.narrowed(found.block, found.slots, backward.zero_where(binds))
    return jnp.stack([jnp.maximum(part[0], low), jnp.minimum(part[1], high)]), cleared, binds


def reaches_x(objective: Objective) -> bool:
    """Whether the pass backwards through the gradient's program gets as far as x."""
    return backward.reaches_input(derived_program(objective, 1).block)


def narrow(objective: Objective, frame: Frame, optimum: Array, corners: Array) -> Array:
    """What plain intervals leave of one box, at about half the cost. Its corners cross if nothing is left."""
    found = evaluated_on(objective, frame, corners[0], corners[1], 1, linear=False)
    part, cleared, _ = _propagated(frame, optimum, corners, found)
    return jnp.stack([jnp.where(cleared, jnp.inf, part[0]), part[1]])


def contract(objective: Objective, frame: Frame, optimum: Array, corners: Array) -> Contracted:
    """Apply the signs and the forms of the gradient's bounds to one box."""
    bounds = bounds_on(objective, frame, corners[0], corners[1], 1, linear=True)
    signs = _by_signs(frame.without_data(), corners, *bounds, optimum)
    return _with_forms(linear.by_inverse)(optimum, corners, *signs, *bounds)


def contract_fully(
    objective: Objective, frame: Frame, optimum: Array, corners: Array
) -> Contracted:
    """The same with the pass backwards, shared noise symbols, and more sums of the forms."""
    found = evaluated_on(objective, frame, corners[0], corners[1], 1, linear=True, sharing=True)
    signs = _propagated(frame, optimum, corners, found)
    return _with_forms(linear.by_least_squares)(optimum, corners, *signs, *found.outputs)


@functools.cache
def _with_forms(weigh: linear.Weighing) -> Callable[..., Contracted]:
    return kept_call(lambda *arguments: _contracted(weigh, *arguments))


def _contracted(
    weigh: linear.Weighing,
    optimum: Array,
    corners: Array,
    part: Array,
    cleared: Array,
    binds: Array,
    value: Bounds,
    gradient: Bounds,
) -> Contracted:
    form, d = form_of(gradient), len(binds)
    assert form.slopes is not None
    cleared |= (part[0] > part[1]).any()
    (lower, upper), impossible = linear.narrowed(weigh, form, binds, corners, part)
    limit = _OVERFLOWED * huge()
    undefined = (value.state >= VOID) | (value.low > limit) | ~optimum & (value.high < -limit)
    is_flat = jnp.maximum(-gradient.low, gradient.high) < tiny() / eps()
    shares = abs(form.slopes[:, :d]) / (abs(form.slopes).sum(axis=1) + form.slack)[:, None]
    return Contracted(
        corners=jnp.stack([lower, upper]),
        cleared=cleared | impossible | undefined | (lower > upper).any(),
        floor=value.low,
        smear=jnp.where(jnp.isfinite(shares), shares, 0).sum(axis=0),
        surprise=form_of(value).slack + abs(form_of(value).slopes[d:]).sum(),  # type: ignore[index]
        hopeless=is_flat.all() | (gradient.state >= VOID).all(),
        ranges=_ranges(value, gradient),
    )


def bound_value(objective: Objective, frame: Frame, _: Array, corners: Array) -> Contracted:
    """Bound f alone, which costs little in any dimension, and clears nothing."""
    (value,) = bounds_on(objective, frame, corners[0], corners[1], 0, linear=False)
    no, ranges = jnp.zeros((), bool), _ranges(value, unknown(corners[0].shape, corners.dtype))
    return Contracted(corners, no, value.low, 0 * corners[0], value.high - value.low, no, ranges)
