"""Write a program's complex arithmetic again in real numbers, for which there are bounds.

Each complex result is remembered with its two parts, and later steps read those. The complex steps then feed
nothing, and are pruned. One that has no formula here stays, and the program has no bound.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.model.programs.program import MOVES, Overrides, Program, Step, bind


def _is_complex(x: Array | jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.complexfloating))


def has_complex_steps(program: Program) -> bool:
    """Whether any step gives or takes a complex number."""
    return any(_is_complex(x) for step in program.block.walk() for side in step.types for x in side)


class _Parts(NamedTuple):
    real: Array
    imag: Array


def _product(multiply: Callable[[Array, Array], Array], a: _Parts, b: _Parts) -> _Parts:
    if a is b and multiply is jnp.multiply:
        return _Parts(a.real**2 - a.imag**2, 2 * (a.real * a.imag))
    return _Parts(
        multiply(a.real, b.real) - multiply(a.imag, b.imag),
        multiply(a.real, b.imag) + multiply(a.imag, b.real),
    )


_times = functools.partial(_product, jnp.multiply)


def _squared_size(z: _Parts) -> Array:
    return z.real**2 + z.imag**2


def _inverse(z: _Parts) -> _Parts:
    return _Parts(z.real / _squared_size(z), -z.imag / _squared_size(z))


def _power(z: _Parts, n: int) -> _Parts:
    if n <= 1:
        one = _Parts(jnp.ones_like(z.real), jnp.zeros_like(z.real))
        return z if n == 1 else one if n == 0 else _inverse(_power(z, -n))
    half = _power(z, n // 2)
    return _times(_times(half, half), z) if n % 2 else _times(half, half)


def _exp(z: _Parts) -> _Parts:
    return _Parts(jnp.exp(z.real) * jnp.cos(z.imag), jnp.exp(z.real) * jnp.sin(z.imag))


def _log(z: _Parts) -> _Parts:
    return _Parts(jnp.log(_squared_size(z)) / 2, jnp.arctan2(z.imag, z.real))


_FORMULAS: dict[str, Callable[..., _Parts | Array]] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "abs": lambda z: jnp.sqrt(_squared_size(z)),
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    "conj": lambda z: _Parts(z.real, -z.imag),
    "mul": _times,
    "square": lambda z: _times(z, z),
    "div": lambda a, b: _times(a, _inverse(b)),
    "exp": _exp,
    "log": _log,
    "sin": lambda z: _Parts(jnp.sin(z.real) * jnp.cosh(z.imag), jnp.cos(z.real) * jnp.sinh(z.imag)),
    "cos": lambda z: _Parts(
        jnp.cos(z.real) * jnp.cosh(z.imag), -jnp.sin(z.real) * jnp.sinh(z.imag)
    ),
}
_PART_BY_PART = (
    *MOVES, "add", "add_any", "sub", "neg", "copy", "select_n", "reduce_sum", "cumsum", "dynamic_slice",
    "dynamic_update_slice", "stop_gradient",
)  # fmt: skip
_SCATTERS = {"scatter": jax.lax.scatter, "scatter-add": jax.lax.scatter_add}
_OTHERS = ("complex", "convert_element_type", "integer_pow", "dot_general", "gather", *_SCATTERS)


def without_formula(program: Program) -> str:
    """The name of a step that keeps a program complex, if x reaches one."""
    varies = program.block.dependents(program.block.inputs[-1:])
    names = (
        step.name
        for step in program.block.walk()
        if step.primitive
        and varies.intersection(step.inputs)
        and any(map(_is_complex, step.types[0]))
    )
    return next((name for name in names if name not in (*_FORMULAS, *_PART_BY_PART, *_OTHERS)), "")


class InRealParts:
    """One run of a program that will not be differentiated again, under these `overrides`."""

    def __init__(self) -> None:
        self._known = dict[int, tuple[Array, _Parts]]()
        """Holding an array keeps its `id` from being reused."""
        self.overrides: Overrides = dict.fromkeys(
            (*_FORMULAS, *_PART_BY_PART, *_OTHERS), self._apply
        )

    def _parts(self, z: Array) -> _Parts:
        if not _is_complex(z):
            return _Parts(z.astype(float), jnp.zeros(z.shape, float))
        if id(z) not in self._known:
            return _Parts(jnp.real(z), jnp.imag(z))
        return self._known[id(z)][1]

    def _each_part(
        self, function: Callable[..., list[Array]], operands: tuple[Array, ...]
    ) -> list[_Parts]:
        sides = (
            function(*(self._parts(x)[i] if _is_complex(x) else x for x in operands))
            for i in (0, 1)
        )
        return list(map(_Parts, *sides))

    def _results(self, step: Step, *operands: Array) -> list[_Parts] | list[_Parts | Array]:
        name, params = step.name, step.params
        if name in _PART_BY_PART:
            return self._each_part(functools.partial(bind, step), operands)
        if name == "gather":
            fill = complex(np.nan if params["fill_value"] is None else params["fill_value"])
            steps = (
                step._replace(params={**params, "fill_value": v}) for v in (fill.real, fill.imag)
            )
            pairs = zip(steps, self._parts(operands[0]), strict=True)
            return [_Parts(*(bind(each, part, operands[1])[0] for each, part in pairs))]
        if name in _SCATTERS:
            kept = {key: params[key] for key in ("dimension_numbers", "unique_indices", "mode")}
            return self._each_part(lambda *x: [_SCATTERS[name](*x, **kept)], operands)
        if name == "complex":
            return [_Parts(*jnp.broadcast_arrays(*operands))]
        parts = list(map(self._parts, operands))
        if name == "convert_element_type":
            return [
                parts[0]
                if _is_complex(step.types[1][0])
                else parts[0].real.astype(params["new_dtype"])
            ]
        if name == "integer_pow":
            return [_power(parts[0], params["y"])]
        if name == "dot_general":
            dot = functools.partial(
                jax.lax.dot_general, dimension_numbers=params["dimension_numbers"]
            )
            return [_product(dot, *parts)]
        return [_FORMULAS[name](*parts)]

    def _apply(self, step: Step, *operands: Array) -> list[Array]:
        if not any(map(_is_complex, (*step.types[0], *step.types[1]))):
            return bind(step, *operands)
        outputs = []
        for result, like in zip(self._results(step, *operands), step.types[1], strict=True):
            if isinstance(result, _Parts):
                parts = _Parts(*(part.astype(jnp.finfo(like.dtype).dtype) for part in result))
                result = jax.lax.complex(*parts)
                self._known[id(result)] = result, parts
            outputs.append(result)
        return outputs
