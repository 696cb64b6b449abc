"""Cancel exponentials where a log link leaves them: in log(exp(t)), and in exp(t) / (exp(t) + b).

Bounds forget that two occurrences of a number are the same, and an exponential makes that loss vast.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdp_jax._src.model.programs.program import Overrides, Step, bind


class _Source(NamedTuple):
    """How an array was made. Holding the array keeps its `id` from being reused."""

    array: Array
    operands: tuple[Array, ...]


class Exponentials:
    """One run of a program, in which `overrides` remember the exponentials and the sums."""

    def __init__(self) -> None:
        self._exponentials, self._sums = dict[int, _Source](), dict[int, _Source]()
        self.overrides: Overrides = {
            "exp": lambda *call: _remembered(self._exponentials, *call),
            "add": lambda *call: _remembered(self._sums, *call),
            "log": self._log,
            "div": self._divide,
        }

    def _exponent(self, x: Array) -> Array | None:
        source = self._exponentials.get(id(x))
        return source.operands[0] if source and jnp.issubdtype(x.dtype, jnp.floating) else None

    def _log(self, step: Step, x: Array) -> list[Array]:
        exponent = self._exponent(x)
        return bind(step, x) if exponent is None else [exponent]

    def _divide(self, step: Step, top: Array, bottom: Array) -> list[Array]:
        exponent, total = self._exponent(top), self._sums.get(id(bottom))
        for first, second in (total.operands, total.operands[::-1]) if total else ():
            if exponent is not None and self._exponent(first) is exponent:
                other = self._exponent(second)
                ratio = second * jnp.exp(-exponent) if other is None else jnp.exp(other - exponent)
                return [1 / (1 + ratio)]
        return bind(step, top, bottom)


def _remembered(sources: dict[int, _Source], step: Step, *operands: Array) -> list[Array]:
    (result,) = bind(step, *operands)
    sources[id(result)] = _Source(result, operands)
    return [result]
