"""Run a program in which some coordinates are fixed, so that no derivative is taken by them.

JAX would give each fixed entry of x a tangent of zero, and multiply that by the derivative. Where
that is NaN, as for the exponent of a negative base or the root of zero, all derivatives would be.
So the fixed entries are followed through the program, and computed again from constants.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.shapes import Numbers, Vector
from gdp_jax._src.model.programs.program import MOVES, Overrides, Step, bind

_LOOK_UPS = ("gather", "dynamic_slice")
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min")
_ENTRYWISE = (
    "add", "sub", "mul", "div", "neg", "abs", "max", "min", "pow", "integer_pow", "square", "sqrt",
    "rsqrt", "cbrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "logistic", "asin",
    "acos", "acosh", "atanh", "atan2", "lgamma", "erf_inv", "copy", "convert_element_type",
)  # fmt: skip
"""The outputs of any other operation count as free, unless all its inputs are constants."""


class _Parts(NamedTuple):
    """An array, some of whose entries do not depend on the free coordinates."""

    array: Numbers
    is_free: Numbers
    """A NumPy array, unless it depends on an index that is traced."""
    fixed: Numbers
    """The other entries' values, with no derivative."""


def _apply_to_flags(function: Callable[..., list[Numbers]], *inputs: Numbers) -> list[Numbers]:
    """At once and on the host, if nothing is traced."""
    if any(isinstance(each, jax.core.Tracer) for each in inputs):
        return function(*inputs)
    with jax.ensure_compile_time_eval():
        return [np.asarray(flags) for flags in function(*inputs)]


def _split_power(step: Step, base: _Parts, exponent: _Parts) -> jax.Array:
    """A power whose entries with a fixed exponent take no logarithm of their base."""
    is_free = exponent.is_free
    (by_free,) = bind(step, jnp.where(is_free, base.array, 1), exponent.array)
    (by_fixed,) = bind(step, jnp.where(is_free, 1, base.array), exponent.fixed)
    return jnp.where(is_free, by_free, by_fixed)


class Fixed:
    """One run of a program: `x` is its input, and `overrides` keeps track of the fixed entries."""

    def __init__(
        self,
        x: Vector,
        is_free: np.ndarray,
        values: Vector,
        constants: frozenset[int],
        inner: Overrides,
    ) -> None:
        """`constants` are the program's fixed slots, and `inner` any other overrides."""
        self._constants, self._inner, self._known = constants, inner, dict[int, _Parts]()
        self.x = self._remember(x, is_free, values)
        followed = (*MOVES, *_LOOK_UPS, *_REDUCTIONS, *_ENTRYWISE)
        self.overrides: Overrides = {**inner, **dict.fromkeys(followed, self._apply)}

    def _remember(self, array: Numbers, is_free: Numbers, fixed: Numbers) -> Numbers:
        if isinstance(is_free, np.ndarray) and is_free.all():
            return array
        if isinstance(is_free, np.ndarray) and not is_free.any():
            array = fixed
        self._known[id(array)] = _Parts(array, is_free, fixed)
        return array

    def _parts(self, slot: int, array: Numbers) -> _Parts:
        if id(array) in self._known:
            return self._known[id(array)]
        if slot in self._constants or not jnp.issubdtype(array.dtype, jnp.inexact):
            return _Parts(array, np.full(array.shape, slot not in self._constants), array)
        return _Parts(array, np.ones(array.shape, bool), np.ones(array.shape, array.dtype))

    def _free_entries(self, step: Step, parts: Sequence[_Parts]) -> list[Numbers]:
        flags = [part.is_free for part in parts]
        if step.name in MOVES:
            return _apply_to_flags(functools.partial(bind, step), *flags)
        if step.name in _LOOK_UPS:
            filled = {**step.params, "fill_value": False} if step.name == "gather" else step.params
            look_up = functools.partial(bind, step._replace(params=filled))
            return _apply_to_flags(look_up, flags[0], *(index.array for index in parts[1:]))
        if step.name in _REDUCTIONS:
            return [flags[0].any(axis=step.params["axes"])[...]]
        return [functools.reduce(lambda a, b: a | b, flags)[...]]

    def _apply(self, step: Step, *operands: Numbers) -> list[Numbers]:
        apply = functools.partial(self._inner.get(step.name, bind), step)
        if not any(id(operand) in self._known for operand in operands):
            return apply(*operands)
        parts = list(map(self._parts, step.inputs, operands))
        flags, fixed = self._free_entries(step, parts), apply(*(part.fixed for part in parts))
        is_split = step.name == "pow" and parts[1].fixed is not operands[1]
        is_split &= id(operands[-1]) in self._known
        outputs = [_split_power(step, *parts)] if is_split else apply(*operands)
        if step.name in _ENTRYWISE and not (isinstance(flags[0], np.ndarray) and flags[0].all()):
            outputs = [jnp.where(flags[0], outputs[0], fixed[0])]
        return list(map(self._remember, outputs, flags, fixed))
