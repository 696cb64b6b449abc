"""Bounds on greatest entries and on sorting, where one NaN need not spoil the other entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.model.programs.program import Step, bind
from gdp_jax._src.proof.intervals.bounds import (
    PARTIAL,
    ROUGH,
    VOID,
    Bounds,
    as_bounds,
    choose,
    rearranged,
    tightened,
    whole,
)


def _ends(x: Bounds) -> tuple[Array, Array]:
    """The ends in the order that sorting gives, with NaN last."""
    if not x.is_real:
        return x.low, x.high
    return jnp.where(x.state >= VOID, np.inf, x.low), jnp.where(x.state >= PARTIAL, np.inf, x.high)


def extreme(step: Step, x: Bounds) -> Bounds:
    """A reduction or an accumulation by max or min: monotone in every entry, and NaN if one of them is."""
    x, params = tightened(x), step.params
    low, high = bind(step, x.low)[0], bind(step, x.high)[0]
    if "axes" in params:
        return Bounds(low, high, x.state.max(params["axes"], initial=0))
    return Bounds(low, high, jax.lax.cummax(x.state, params["axis"], params["reverse"]))


def _any_along(x: Bounds, axis: int) -> Bounds:
    """Bounds on an array whose entries are any of those of x along an axis."""
    is_void = x.state >= VOID
    low, high = (
        (jnp.where(is_void, np.inf, x.low), jnp.where(is_void, -np.inf, x.high))
        if x.is_real
        else x[:2]
    )
    parts = (
        low.min(axis, keepdims=True),
        high.max(axis, keepdims=True),
        x.state.max(axis, keepdims=True),
    )
    low, high, state = (jnp.broadcast_to(part, x.low.shape) for part in parts)
    return Bounds(low, high, state.clip(ROUGH, PARTIAL)) if x.is_real else whole(low, high)


def sort(axis: int, keys: Bounds, *others: Bounds) -> list[Bounds]:
    """The keys in order along an axis, and the other arrays in the same order.

    A place is settled if its key's bounds meet no other's. It then holds one entry throughout the box.
    """
    keys = tightened(keys)
    low, high = _ends(keys)
    order = jnp.argsort(low, axis)

    def in_order(part: Array) -> Array:
        return jnp.take_along_axis(part, order, axis)

    lows, highs = in_order(low), jnp.sort(high, axis)
    # The first k places hold the same k entries everywhere, if the k lowest tops are below the rest.
    is_apart = highs < jnp.roll(lows, -1, axis)
    is_apart |= jax.lax.broadcasted_iota(int, low.shape, axis) == low.shape[axis] - 1
    is_settled = is_apart & jnp.roll(is_apart, 1, axis)
    if keys.is_real:
        worst = jnp.minimum(keys.state.max(axis, keepdims=True), ROUGH)
        ranked = Bounds(lows, highs, jnp.maximum(jnp.sort(keys.state, axis), worst))
    else:
        ranked = whole(lows, highs)
    vague = [ranked, *(_any_along(as_bounds(x), axis) for x in others)]
    return [
        choose(is_settled, rearranged(in_order, x), loose)
        for x, loose in zip((keys, *others), vague, strict=True)
    ]
