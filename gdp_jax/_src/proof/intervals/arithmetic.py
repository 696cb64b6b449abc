"""Bounds on sums and products."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.programs.program import Parameters
from gdp_jax._src.proof.intervals.bounds import (
    ARITHMETIC,
    PARTIAL,
    ROUGH,
    VOID,
    Bounds,
    Form,
    Operand,
    above,
    as_bounds,
    below,
    best_form,
    dimension_of,
    eps,
    form_of,
    huge,
    only_where,
    padded,
    rearranged,
    spread,
    state_if,
    tightened,
    tiny,
    with_form,
)

_EXACT_QUARTERS = 2.0**17
"""Arithmetic that leads from quarters to quarters, all below this size, has no rounding in either precision."""
T = TypeVar("T", Bounds, Array)


def negative(x: Bounds) -> Bounds:
    """-x."""
    low = -x.high
    form = x.form and x.form._replace(centre=-x.form.centre, slopes=-x.form.slopes)  # type: ignore[operator]
    return Bounds(low, low if x.low is x.high else -x.low, x.state, form)


def _keep_sign(low: Array, a: Bounds, b: Bounds) -> Array:
    """Padding must not make a sum or product of numbers that are not negative look as if it could be."""
    return jnp.where((a.low >= 0) & (b.low >= 0), jnp.maximum(low, 0), low)


def _slopes(*terms: tuple[Numbers, Form]) -> Array:
    """The sum of each factor times the slopes of its form."""
    parts = [
        form.slopes if factor is None else factor[..., None] * form.slopes
        for factor, form in terms
        if form.slopes is not None
    ]
    return functools.reduce(jnp.add, parts)


def add(a: Bounds, b: Bounds) -> Bounds:
    """a + b."""
    low, high = _keep_sign(below(a.low + b.low), a, b), above(a.high + b.high)
    state = jnp.maximum(a.state, b.state)
    if dimension_of(a, b) is None:
        return Bounds(low, high, state)
    p, q = form_of(a), form_of(b)
    slopes = _slopes((None, p), (None, q))
    form = padded(p.centre + q.centre, slopes, p.slack + q.slack, p.size + q.size)
    return Bounds(low, high, state, form)


def subtract(a: Bounds, b: Bounds) -> Bounds:
    """a - b."""
    return add(a, negative(b))


def _is_in_quarters(low: Array, high: Array) -> Array:
    return (jnp.floor(4 * low) == 4 * high) & (abs(high) < _EXACT_QUARTERS)


def _pinned(result: Bounds, is_exact: Array, value: Array) -> Bounds:
    return result._replace(
        low=jnp.where(is_exact, value, result.low), high=jnp.where(is_exact, value, result.high)
    )


def kept_exact(result: Bounds, function: Callable[..., Array], *operands: Bounds) -> Bounds:
    """The result of arithmetic, without its padding where whole numbers or quarters gave another.

    A negative base has a power only if the exponent is whole, and a median's place comes from half a count.
    """
    if result.low is result.high:
        return result
    value = function(*(x.low for x in operands))
    are_exact = [_is_in_quarters(*ends) for ends in [(value, value), *(x[:2] for x in operands)]]
    return _pinned(result, functools.reduce(jnp.logical_and, are_exact), value)


def sum_kept_exact(result: Bounds, total: Callable[[Array], Array], x: Bounds) -> Bounds:
    """As `kept_exact` for a sum of entries of x, whose partial sums must be small too."""
    sizes = jnp.where(_is_in_quarters(x.low, x.high), abs(x.low), np.inf)
    return _pinned(result, total(sizes) < _EXACT_QUARTERS, total(x.low))


def _is_one(x: Bounds) -> bool:
    return isinstance(x.low, np.ndarray) and x.low is x.high and x.low.shape == () and x.low == 1


def _ends(x: Bounds) -> tuple[Array, ...]:
    return (x.low,) if x.low is x.high else (x.low, x.high)


def multiply(a: Bounds, b: Bounds) -> Bounds:
    """a times b."""
    if _is_one(a) or _is_one(b):
        return b if _is_one(a) else a
    both_vary = a.form is not None and b.form is not None
    if both_vary:
        a, b = tightened(a), tightened(b)
    corners = [jnp.multiply(p, q) for p in _ends(a) for q in _ends(b)]
    low = _keep_sign(below(functools.reduce(jnp.minimum, corners)), a, b)
    plain = Bounds(
        low, above(functools.reduce(jnp.maximum, corners)), jnp.maximum(a.state, b.state)
    )
    if dimension_of(a, b) is None:
        return plain
    p, q = form_of(a), form_of(b)
    centre, slopes = p.centre * q.centre, _slopes((q.centre, p), (p.centre, q))
    if not both_vary:
        (p, q) = (p, q) if a.form is not None else (q, p)
        slack = p.slack * (q.size + q.slack) + q.slack * p.size
        return plain._replace(form=padded(centre, slopes, slack, p.size * q.size))
    wide, other = spread(p), spread(q)
    slack = abs(p.centre) * q.slack + abs(q.centre) * p.slack + (wide + p.slack) * (other + q.slack)
    size = (abs(p.centre) + wide) * (abs(q.centre) + other)
    return best_form(plain._replace(form=padded(centre, slopes, slack, size)))


def multiply_and_add(a: Bounds, b: Bounds, c: Bounds) -> Bounds:
    """a b + c."""
    return add(multiply(a, b), c)


def polynomial(x: Bounds, *coefficients: Bounds) -> Bounds:
    """By Horner's rule. The constant term comes first."""
    return functools.reduce(lambda total, c: multiply_and_add(total, x, c), coefficients[::-1])


def summed(function: Callable[..., Array], terms: int, *operands: Operand) -> Bounds:
    """The result of a function whose every entry is a sum of at most `terms` entries of operands.

    The terms are padded first, by enough for any order of addition.
    """
    d, ulps = dimension_of(*operands), ARITHMETIC + terms
    parts = [with_form(x, d) for x in operands]

    def lowest(ends: list[Array]) -> Array:
        def lowered(end: Array) -> Array:
            # A partial sum must not overflow upward. Only one with negative terms can underflow.
            end = jnp.minimum(end, huge() / (2 * terms + 2))
            return end - ulps * eps() * abs(end) - jnp.where(end < 0, ulps * tiny(), 0)

        total = function(*map(lowered, ends))
        return jnp.where(total > -np.inf, total, -np.inf)

    # Below this size the relative padding underflows.
    floor = ulps * tiny()
    low = lowest([x.low for x in parts])
    low = jnp.where(low >= 0, jnp.maximum(low - floor, 0), low - floor)
    high = floor - lowest([-x.high for x in parts])
    total = function(*(x.state for x in parts))
    state = functools.reduce(jnp.maximum, (state_if(total >= s, s) for s in (ROUGH, PARTIAL, VOID)))
    if d is None:
        return Bounds(low, high, state)
    centres, slopes, slacks, sizes = zip(*map(form_of, parts), strict=True)
    moved = jax.vmap(function, -1, -1)(*slopes)
    form = padded(function(*centres), moved, function(*slacks), function(*sizes), ulps)
    return Bounds(low, high, state, form._replace(slack=form.slack + d * floor))


def dot(a: Bounds, b: Bounds, dimension_numbers: jax.lax.DotDimensionNumbers) -> Bounds:
    """`lax.dot_general`, as all the products and their sums."""
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    free_a = [i for i in range(a.low.ndim) if i not in (*summed_a, *batch_a)]
    free_b = [i for i in range(b.low.ndim) if i not in (*summed_b, *batch_b)]
    first, middle = len(batch_a), len(batch_a) + len(free_a)

    def laid_out(x: Bounds, order: tuple[int, ...], new: range) -> Bounds:
        return rearranged(lambda part: jnp.expand_dims(jnp.transpose(part, order), tuple(new)), x)

    products = multiply(
        laid_out(a, (*batch_a, *free_a, *summed_a), range(middle, middle + len(free_b))),
        laid_out(b, (*batch_b, *free_b, *summed_b), range(first, middle)),
    )
    axes = tuple(range(middle + len(free_b), products.low.ndim))
    terms = math.prod(a.low.shape[i] for i in summed_a)
    return summed(lambda part: part.sum(axes), terms, products)


def fold(
    combine: Callable[[T, T], T],
    x: T,
    axes: tuple[int, ...],
    move: Callable[..., T],
) -> T:
    """Reduce over `axes` by combining halves. `move(function, *operands)` rearranges entries."""

    def flatten(part: Array) -> Array:
        part = jnp.moveaxis(part, axes, range(len(axes)))
        return part.reshape(-1, *part.shape[len(axes) :])

    def rows(x: T, start: int, stop: int) -> T:
        return move(lambda part: part[start:stop], x)

    count, x = math.prod(jax.tree.leaves(x)[0].shape[i] for i in axes), move(flatten, x)
    while count > 1:
        half = count // 2
        joined = combine(rows(x, 0, half), rows(x, half, 2 * half))
        x = move(lambda p, q: jnp.concatenate([p, q]), joined, rows(x, 2 * half, count))
        count -= half
    return move(lambda part: part[0], x)


def triangular_solve(matrix: Array, b: Bounds, params: Parameters) -> Bounds:
    """A solve with a constant triangular matrix, through bounds on its inverse."""
    order, matrix = matrix.shape[-1], as_bounds(matrix).low
    identity = jnp.broadcast_to(jnp.eye(order, dtype=matrix.dtype), matrix.shape)
    matrix = jnp.tril(matrix) if params["lower"] else jnp.triu(matrix)
    matrix = jnp.where(identity == 1, 1, matrix) if params["unit_diagonal"] else matrix
    inverse = jax.lax.linalg.triangular_solve(
        matrix, identity, left_side=True, lower=params["lower"]
    )
    # With E = I - MA, the inverse of A is M + EM + E²M + ...
    rounding = (ARITHMETIC + order) * (eps() * (abs(inverse) @ abs(matrix)) + tiny())
    residual = above((abs(identity - inverse @ matrix) + rounding).sum(-1), ARITHMETIC + order)
    worst = residual.max(-1)[..., None, None]
    error = jnp.where(worst < 0.5, 2 * worst * abs(inverse).max(-2, keepdims=True), np.inf)
    state = state_if(~jnp.isfinite(error + inverse), PARTIAL)
    bounds = Bounds(below(inverse, error=error), above(inverse, error=error), state)

    last, batch = matrix.ndim - 1, tuple(range(matrix.ndim - 2))
    if params["left_side"]:
        x = dot(bounds, b, (((last - params["transpose_a"],), (last - 1,)), (batch, batch)))
    else:
        x = dot(b, bounds, (((last,), (last - 1 + params["transpose_a"],)), (batch, batch)))
    # A NaN in b spoils every entry of this product, but substitution spares those that come before it.
    return only_where(x.state < VOID, x)
