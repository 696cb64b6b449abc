"""Which bound belongs to which of JAX's primitives."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.model.programs.program import HELD, MOVES, SEAMLESS, SHIFT, Step, bind
from gdp_jax._src.proof.intervals import (
    arithmetic,
    decisions,
    functions,
    indexing,
    ordering,
    powers,
    templates,
)
from gdp_jax._src.proof.intervals.bounds import (
    ROUGH,
    Bounds,
    Dependence,
    NoRule,
    Operand,
    as_bounds,
    huge,
    rearranged,
    tightened,
)
from gdp_jax._src.proof.intervals.decisions import Cases

_OF_BOUNDS: dict[str, Callable[..., Bounds]] = {
    **functions.CURVES,
    "tan": functions.tan,
    "lgamma": functions.lgamma,
    "digamma": functions.digamma,
    "neg": arithmetic.negative,
    "add": arithmetic.add,
    "add_any": arithmetic.add,
    "sub": arithmetic.subtract,
    "mul": lambda a, b: powers.integer_power(a, 2) if a is b else arithmetic.multiply(a, b),
    "div": powers.divide,
    "square": lambda x: powers.integer_power(x, 2),
    "abs": decisions.absolute,
    "sign": functools.partial(decisions.staircase, jnp.sign),
    "atan2": decisions.angle,
    # JAX has these as primitives from version 0.11 or 0.12.
    "fma": arithmetic.multiply_and_add,
    "fmuladd": arithmetic.multiply_and_add,
    "polynomial": arithmetic.polynomial,
    "one_minus_square": lambda x: arithmetic.subtract(
        as_bounds(np.ones(())), powers.integer_power(x, 2)
    ),
}
"""Rules on real operands that need nothing else."""
_EXACT_ON_WHOLE_NUMBERS: dict[str, Callable[..., Array]] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
}
_COMPARISONS: dict[str, Callable[..., Bounds]] = {
    "lt": lambda a, b: decisions.less(a, b, True),
    "le": lambda a, b: decisions.less(a, b, False),
    "gt": lambda a, b: decisions.less(b, a, True),
    "ge": lambda a, b: decisions.less(b, a, False),
    "eq": decisions.equal,
    "ne": lambda a, b: decisions.opposite(decisions.equal(a, b)),
    "not": decisions.opposite,
    "is_finite": decisions.is_finite,
    "select_n": decisions.select,
}
_IDENTITIES = ("copy", "stop_gradient", "optimization_barrier", "reduce_precision", "real", "conj")
_ROUNDED = (
    *(_OF_BOUNDS.keys() - {"neg", "abs", "sign"}),
    *("pow", "integer_pow", "dot_general", "reduce_sum", "cumsum", "scatter-add", "reduce_prod"),
)
"""On constants these are bounded too. Any other operation on constants is taken as computed."""


def _is_real(x: Operand) -> bool:
    return bool(jnp.issubdtype((x.low if isinstance(x, Bounds) else x).dtype, jnp.floating))


def _marked(step: Step, x: Bounds) -> Bounds:
    if step.params["name"] == SHIFT and x.is_real:
        # Any constant will do, and this one keeps the exponentials from overflowing.
        high = tightened(x).high
        return as_bounds(jnp.where(abs(high) < huge(), high, 0))
    if step.params["name"] == SEAMLESS:
        return decisions.Seam(x.low, x.high, x.state)
    if step.params["name"] == HELD:
        # JAX's Hessian then need not be the derivative of its gradient, so nothing may rest on it.
        return x._replace(state=jnp.maximum(x.state, ROUGH))
    return x


def _on_reals(
    step: Step, operands: list[Operand], cases: Cases, varies: list[Dependence]
) -> Bounds:
    name, params, bounds = step.name, step.params, [as_bounds(x) for x in operands]
    x, one = bounds[0], lambda part: bind(step, part)[0]
    may_be_exact = Dependence.GRADUAL not in varies
    if name in _EXACT_ON_WHOLE_NUMBERS and may_be_exact:
        result = _OF_BOUNDS[name](*bounds)
        return arithmetic.kept_exact(result, _EXACT_ON_WHOLE_NUMBERS[name], *bounds)
    if name in _OF_BOUNDS:
        return _OF_BOUNDS[name](*bounds)
    match name:
        case "integer_pow":
            return powers.integer_power(x, params["y"])
        case "pow":
            return powers.power(
                x, decisions.convert(bounds[1], x.low.dtype, cases), bool(varies[1])
            )
        case "polygamma" if not varies[0]:
            return functions.polygamma(x.low / 2 + x.high / 2, bounds[1])
        case "max" | "min":
            return (decisions.maximum if name == "max" else decisions.minimum)(*operands)
        case "clamp":
            return decisions.minimum(decisions.maximum(*operands[:2]), operands[2])
        case "floor" | "ceil" | "round":
            return decisions.staircase(one, x, cases)
        case "rem":
            return decisions.remainder(x, bounds[1], cases)
        case "dot_general":
            a, b = (decisions.convert(part, float, cases) for part in bounds)
            return arithmetic.dot(a, b, params["dimension_numbers"])
        case "reduce_sum" | "cumsum":
            axes = params["axes"] if name == "reduce_sum" else [params["axis"]]
            total = arithmetic.summed(one, math.prod(x.low.shape[i] for i in axes), x)
            return arithmetic.sum_kept_exact(total, one, x) if may_be_exact else total
        case "reduce_prod" if x.low.size:
            return arithmetic.fold(arithmetic.multiply, x, params["axes"], rearranged)
        case "reduce_max" | "reduce_min" | "cummax" | "cummin":
            return ordering.extreme(step, x)
        case "argmax" | "argmin":
            x = x if name == "argmax" else arithmetic.negative(x)
            return decisions.place_of_maximum(x, params["axes"][0], params["index_dtype"])
        case "triangular_solve" if not isinstance(operands[0], Bounds):
            return arithmetic.triangular_solve(operands[0], bounds[1], params)
    raise NoRule(name)


def apply(
    step: Step, operands: list[Operand], cases: Cases, varies: list[Dependence]
) -> list[Operand]:
    """The outputs of one primitive: constants or bounds. `varies` tells how each operand depends on x."""
    is_rounded = step.name in _ROUNDED and any(map(_is_real, operands))
    if not (is_rounded or any(isinstance(x, Bounds) for x in operands)):
        return bind(step, *operands)
    if step.name in _IDENTITIES:
        return operands
    return templates.apply(_bounded, step, operands, cases, varies)


def _bounded(
    step: Step, operands: list[Operand], cases: Cases, varies: list[Dependence]
) -> list[Operand]:
    name, is_real = step.name, any(map(_is_real, operands))
    if name == "name":
        return [_marked(step, operands[0])]
    if name in _COMPARISONS:
        return [_COMPARISONS[name](*operands)]
    if name in MOVES:
        parts = range(len(step.outputs))
        moved = [rearranged(lambda *x, i=i: bind(step, *x)[i], *operands) for i in parts]
        is_seam = all(isinstance(x, decisions.Seam) for x in operands)
        return [decisions.Seam(*x) for x in moved] if is_seam else moved
    if name in ("gather", "dynamic_slice"):
        return [indexing.look_up(step, *operands)]
    if name in ("scatter", "dynamic_update_slice") or (name == "scatter-add" and is_real):
        return [indexing.update(step, *operands)]
    if name == "sort" and is_real and step.params["num_keys"] == 1:
        return [*ordering.sort(step.params["dimension"], *map(as_bounds, operands))]
    if name == "convert_element_type":
        dtype = step.params["new_dtype"]
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise NoRule("complex arithmetic")
        return [decisions.convert(operands[0], dtype, cases)]
    if is_real:
        return [_on_reals(step, operands, cases, varies)]
    if name.endswith("callback"):
        raise NoRule(name)
    return decisions.on_integers(name, functools.partial(bind, step), *operands)
