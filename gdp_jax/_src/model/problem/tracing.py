"""Trace `f(x, *args)` as Python runs it now, with `args` left as they are."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from gdp_jax._src.base.shapes import Arguments, Function, Jaxpr, Scalar, Vector
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem.box import Box, Layout
from gdp_jax._src.model.programs.forgetting import forget_bodies
from gdp_jax._src.model.programs.inline import strict_jaxpr
from gdp_jax._src.model.programs.inspection import has_bodies

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_MAY_BE_MENDED = (TypeError, IndexError, ValueError, AttributeError)
_SEE_ROOTS = "To solve a system of equations F(x) = 0, use gdp_jax.roots."
_CHECKED_SHARES = (0.37, 0.61, 0.83)
"""Where along the box's diagonal f is compared with its trace, if `args` had to be converted."""


def scalar(f: Function, layout: Layout, args: Arguments, full: Vector) -> Scalar:
    """f at a flat vector of all coordinates, checked to be one real number."""
    value = f(layout.unflatten(full), *args)
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int | complex):
        raise TypeError(
            f"f must return one real scalar, not a {type(value).__name__}. {_SEE_ROOTS}"
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"f must return a scalar, not an array of shape {value.shape}. {_SEE_ROOTS}"
        )
    if jnp.iscomplexobj(value):
        raise TypeError("f must return a real scalar, not a complex one")
    return value.reshape(()).astype(full.dtype)


Reader = Callable[[Function, Layout, Arguments, Vector], jax.Array]
"""Calls a function of the user's at a flat vector, and checks what it returns."""


def _has_stale_precision(jaxpr: Jaxpr, box: Box) -> bool:
    """Whether JAX has used its copy of a NumPy array from before float64 was turned on or off.

    It keeps one copy for as long as any cached trace holds it, and then makes an ill-typed jaxpr.
    """
    size = box.full_lower.itemsize
    if all(a.itemsize == size for a in jaxpr.consts if isinstance(a, np.ndarray)):
        return False
    try:
        jax.eval_shape(jaxpr_as_fun(jaxpr), box.full_lower)
    except TypeError:
        return True
    return False


def _trace(f: Function, box: Box, args: Arguments, reader: Reader, eager: bool) -> Jaxpr:
    """With `eager`, JAX computes at once what does not depend on x, so that Python can use it."""

    def call(full: jax.Array) -> jax.Array:
        with jax.ensure_compile_time_eval() if eager else contextlib.nullcontext():
            return reader(f, box.layout, args, full)

    jaxpr = strict_jaxpr(call, box.full_lower)
    if not _has_stale_precision(jaxpr, box):
        return jaxpr
    del jaxpr  # It too would keep the stale copy alive.
    jax.clear_caches()
    return strict_jaxpr(call, box.full_lower)


def _converted(args: Arguments, numbers: bool) -> Arguments:
    """`args` with arrays of other libraries, and perhaps Python `numbers`, as JAX arrays."""

    def convert(leaf: Any) -> Any:
        is_array = hasattr(type(leaf), "__array__") and not isinstance(leaf, jax.Array)
        if np.ma.is_masked(leaf) or not (is_array or (numbers and isinstance(leaf, int | float))):
            return leaf
        if not is_array:
            return jnp.asarray(leaf)
        return jnp.asarray(array) if (array := np.asarray(leaf)).dtype.kind in "biufc" else leaf

    return jax.tree.map(convert, args)


def _check_conversion(
    f: Function, box: Box, args: Arguments, converted: Arguments, reader: Reader
) -> None:
    """Refuse a conversion that changes f, as when a pandas Series skips NaN and an array does not."""
    for share in _CHECKED_SHARES:
        x = jnp.asarray(box.embed(box.from_unit(np.full(box.dimension, share))))
        try:
            own = reader(f, box.layout, args, x)
        except _MAY_BE_MENDED:
            return  # f has a meaning only with the converted arguments.
        new = reader(f, box.layout, converted, x)
        if not np.allclose(
            own, new, Tolerances(float(np.finfo(x.dtype).eps)).half_precision, 0, equal_nan=True
        ):
            raise TypeError(
                "JAX can trace f only with args converted to JAX arrays, and that changes its value "
                f"from {own} to {new}. Convert them in f where they meet x, with jnp.asarray."
            )


def check_call(f: Function, args: Arguments) -> None:
    """Refuse what cannot be called as `f(x, *args)`."""
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,), not {type(args).__name__}")


def trace(f: Function, box: Box, args: Arguments, reader: Reader = scalar) -> Jaxpr:
    """The jaxpr of f on a flat vector of all coordinates."""
    check_call(f, args)
    is_plain = False
    try:
        try:
            jaxpr = _trace(f, box, args, reader, eager=False)
        except _MAY_BE_MENDED as error:
            failure = error
        else:
            is_plain = not has_bodies(jaxpr.jaxpr)
            return jaxpr
        return _mended_trace(f, box, args, reader, failure)
    finally:
        if not is_plain:
            forget_bodies()


def _mended_trace(
    f: Function, box: Box, args: Arguments, reader: Reader, failure: Exception
) -> Jaxpr:
    """The jaxpr of an f that met this `failure` when it was traced as it stands."""
    with contextlib.suppress(*_MAY_BE_MENDED):
        return _trace(f, box, args, reader, eager=True)
    # A NumPy table cannot take a traced index, nor can a Series be added to x, but JAX arrays can.
    for numbers in False, True:
        try:
            converted = _converted(args, numbers)
            jaxpr = _trace(f, box, converted, reader, eager=True)
        except (*_MAY_BE_MENDED, OverflowError):
            continue
        _check_conversion(f, box, args, converted, reader)
        return jaxpr
    if not isinstance(failure, _NEEDS_VALUES):
        raise failure
    raise TypeError(
        "JAX cannot trace f: it uses NumPy, math or a Python `if` on x. Write it with "
        "jax.numpy and jnp.where. Or pass gdp_jax.from_numpy(f) if it is cheap, and use "
        f"gdp_jax.find_expensive if it is not. ({str(failure).splitlines()[0]})"
    ) from failure
