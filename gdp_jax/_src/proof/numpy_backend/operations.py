"""JAX's primitives in NumPy, on arrays with a last axis for the rows.

That axis has length 1 if all rows share the array. Axes that were only broadcast also keep length 1,
until an operation needs them whole.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.programs.program import Step


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return (
        np.where(which, *cases[::-1])
        if which.dtype == bool
        else np.choose(which, cases, mode="clip")
    )


_ENTRYWISE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "sign": np.sign, "floor": np.floor, "ceil": np.ceil,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "is_finite": np.isfinite, "select_n": _select, "sqrt": np.sqrt, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "square": np.square, "copy": np.asarray,
    "fmax": np.fmax, "fmin": np.fmin, "stop_gradient": np.asarray, "tanh": np.tanh, "log1p": np.log1p, "expm1": np.expm1,
    "sinh": np.sinh, "cosh": np.cosh, "asinh": np.arcsinh, "atanh": np.arctanh, "acos": np.arccos,
    "real": np.real, "imag": np.imag,
}  # fmt: skip
_ON_REALS: dict[str, Callable[..., np.ndarray]] = {
    "div": np.divide,
    "pow": np.power,
    "rem": np.fmod,
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.logical_or,
    "reduce_and": np.logical_and,
}


def whole(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """x with its axes at their full length."""
    return x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, x.shape[-1]))


def alike(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The parts with as many rows each."""
    rows = max(part.shape[-1] for part in parts)
    return [np.broadcast_to(part, (*part.shape[:-1], rows)) for part in parts]


def _power(x: np.ndarray, n: int) -> np.ndarray:
    """By products, which are far faster than NumPy's power."""
    product = functools.reduce(np.multiply, [x] * abs(n)) if n else np.ones_like(x)
    return 1 / product if n < 0 else product


def entrywise(step: Step) -> Callable[..., np.ndarray] | None:
    """NumPy's function for a step that needs no axis whole, if it has one."""
    name, params, (operands, (result, *_)) = step.name, step.params, step.types
    is_real = np.issubdtype(result.dtype, np.floating)
    if name in _ENTRYWISE or (name in _ON_REALS and is_real):
        return (_ENTRYWISE | _ON_REALS)[name]
    if name == "integer_pow":
        return functools.partial(_power, n=params["y"])
    if name == "round" and params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    if name == "convert_element_type" and (
        is_real or not np.issubdtype(operands[0].dtype, np.floating)
    ):
        return lambda x: x.astype(result.dtype, copy=False)
    if name == "broadcast_in_dim":
        kept = params["broadcast_dimensions"]
        new = tuple(slice(None) if i in kept else None for i in range(result.ndim))
        return lambda x: x[new]
    if name == "transpose":
        return lambda x: x.transpose(*params["permutation"], -1)
    if name == "iota":
        others = [i for i in range(result.ndim + 1) if i != params["dimension"]]
        return lambda: np.expand_dims(
            np.arange(result.shape[params["dimension"]], dtype=result.dtype), others
        )
    return None


def _pad(
    x: np.ndarray, value: np.ndarray, config: Sequence[tuple[int, int, int]], shape: tuple[int, ...]
) -> np.ndarray:
    padded = np.empty((*shape, max(x.shape[-1], value.shape[-1])), x.dtype)
    padded[...] = value
    padded[
        tuple(
            slice(low, n - high, gap + 1) for (low, high, gap), n in zip(config, shape, strict=True)
        )
    ] = x
    return padded


def on_whole_axes(step: Step) -> Callable[..., Numbers] | None:
    """NumPy's function for any other step, if it has one."""
    name, params, result = step.name, step.params, step.types[1][0]
    if name in _REDUCTIONS and (step.types[0][0].size or _REDUCTIONS[name].identity is not None):
        return lambda x: _REDUCTIONS[name].reduce(x, params["axes"], result.dtype)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lambda x: x.reshape(*result.shape, x.shape[-1])
    if name == "slice":
        strides = params["strides"] or [1] * result.ndim
        part = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        return lambda x: x[part]
    if name == "concatenate":
        return lambda *parts: np.concatenate(alike(parts), params["dimension"])
    if name == "stack":
        return lambda *parts: np.stack(alike(parts), params["axis"])
    if name == "pad" and np.min(params["padding_config"], initial=0) >= 0:
        return functools.partial(_pad, config=params["padding_config"], shape=result.shape)
    if name == "pad" and not any(
        gap or max(low, high) > 0 for low, high, gap in params["padding_config"]
    ):
        kept = tuple(slice(-low, high or None) for low, high, _ in params["padding_config"])
        return lambda x, _: x[kept]
    if name == "unstack":
        return lambda x: list(np.moveaxis(x, params["axis"], 0))
    if name == "split":
        return lambda x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "argmax":
        return lambda x: x.argmax(*params["axes"]).astype(result.dtype)
    if name == "cumsum" and not params["reverse"]:
        return lambda x: x.cumsum(params["axis"], result.dtype)
    if name == "rev":
        return lambda x: np.flip(x, params["dimensions"])
    return None
