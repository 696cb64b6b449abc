"""Bounds on look-ups and updates, whose indices may themselves vary over the box."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.model.programs.program import Step, bind
from gdp_jax._src.proof.intervals.arithmetic import summed
from gdp_jax._src.proof.intervals.bounds import (
    PARTIAL,
    ROUGH,
    Bounds,
    Operand,
    as_bounds,
    choose,
    hull,
    rearranged,
    unknown,
    whole,
)

_CLIP, _FILL = jax.lax.GatherScatterMode.CLIP, jax.lax.GatherScatterMode.FILL_OR_DROP


def _any_entry(x: Bounds, shape: tuple[int, ...]) -> Bounds:
    """Bounds on an array of this shape whose entries are any of those of x."""
    is_nan = jnp.isnan(x.low) | jnp.isnan(x.high)
    low = jnp.full(shape, jnp.where(is_nan, -np.inf, x.low).min() if x.is_real else x.low.min())
    high = jnp.full(shape, jnp.where(is_nan, np.inf, x.high).max() if x.is_real else x.high.max())
    state = jnp.full(shape, jnp.clip(x.state.max(), ROUGH, PARTIAL))
    return Bounds(low, high, state) if x.is_real else whole(low, high)


def _ends(indices: tuple[Operand, ...]) -> tuple[list[Array], list[Array]]:
    bounds = [as_bounds(index) for index in indices]
    return [index.low for index in bounds], [index.high for index in bounds]


def look_up(step: Step, table: Operand, *indices: Operand) -> Bounds:
    """`gather` or `dynamic_slice`."""
    table, (first, last) = as_bounds(table), _ends(indices)
    fills = step.params.get("mode") == _FILL
    clipped = step._replace(params={**step.params, "mode": _CLIP}) if fills else step
    result = rearranged(lambda part: bind(clipped, part, *first)[0], table)
    varies = any(isinstance(index, Bounds) for index in indices)
    shape, places = result.low.shape, jnp.arange(table.low.size).reshape(table.low.shape)
    if varies:
        is_settled = bind(clipped, places, *first)[0] == bind(clipped, places, *last)[0]
        result = choose(is_settled, result, _any_entry(table, shape))
    if not fills:
        return result
    marking = step._replace(params={**step.params, "fill_value": -1})
    outside, ends_outside = (bind(marking, places, *index)[0] < 0 for index in (first, last))
    fill = as_bounds(jnp.full(shape, step.params["fill_value"], table.low.dtype))
    if not varies:
        return choose(outside, fill, result)
    return choose(outside | ends_outside, hull(fill, result), result)


def update(step: Step, table: Operand, *rest: Operand) -> Bounds:
    """`scatter`, `scatter-add` or `dynamic_update_slice`."""
    is_slice = step.name == "dynamic_update_slice"
    new, indices = (rest[0], rest[1:]) if is_slice else (rest[1], rest[:1])
    (first, last), table, new = _ends(indices), as_bounds(table), as_bounds(new)

    def apply(old: Array, values: Array) -> Array:
        if is_slice:
            return bind(step, old, values, *first)[0]
        names = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
        scatter = jax.lax.scatter if step.name == "scatter" else jax.lax.scatter_add
        return scatter(old, first[0], values, **{name: step.params[name] for name in names})

    if step.name == "scatter-add":
        terms = 2 if step.params["unique_indices"] else 1 + math.prod(first[0].shape[:-1])
        result = summed(apply, terms, table, new)
    else:
        result = rearranged(apply, table, new)
    if not any(isinstance(index, Bounds) for index in indices):
        return result
    same = [jnp.all(a == b) for a, b in zip(first, last, strict=True)]
    vague = unknown(table.low.shape, table.low.dtype)
    return choose(functools.reduce(jnp.logical_and, same), result, vague)
