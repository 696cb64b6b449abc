"""What the traced program of an objective says about its cost and precision."""

import math
from collections.abc import Iterator
from typing import Any

import jax.extend.core
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.shapes import Jaxpr

_LOOP_GUESS = 8
_CALLS = ("jit", "custom_jvp_call")


def _equations(jaxpr: Jaxpr, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    for equation in jaxpr.eqns:
        yield equation, repeats
        guess = _LOOP_GUESS if equation.primitive.name == "while" else 1
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * equation.params.get("length", guess))


def cost(jaxpr: Jaxpr) -> int:
    """Roughly how many numbers one evaluation computes."""
    return sum(
        repeats * math.prod(getattr(variable.aval, "shape", ()))
        for equation, repeats in _equations(jaxpr)
        for variable in equation.outvars
    )


def footprint(jaxpr: Jaxpr) -> int:
    """The numbers that one evaluation would hold if it freed none, other than those of a loop's last step."""
    return sum(
        math.prod(getattr(variable.aval, "shape", ()))
        for equation, _ in _equations(jaxpr)
        for variable in equation.outvars
    )


def primitives(jaxpr: Jaxpr) -> set[str]:
    """The names of all that it uses."""
    return {equation.primitive.name for equation, _ in _equations(jaxpr)}


def has_bodies(jaxpr: Jaxpr) -> bool:
    """Whether it has a loop, a branch or any other inner function, apart from plain calls."""
    return any(
        equation.primitive.name not in _CALLS
        and any(jax.extend.core.jaxprs_in_params(equation.params))
        for equation, _ in _equations(jaxpr)
    )


def trusts_an_index(jaxpr: Jaxpr) -> bool:
    """Whether it has a look-up or an update whose derivative is wrong if an index is out of range."""
    unchecked = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return any(equation.params.get("mode") is unchecked for equation, _ in _equations(jaxpr))


def precision(jaxpr: Jaxpr, dtype: np.dtype) -> tuple[float, str | None]:
    """The rounding unit of the arithmetic on x, and the name of any narrower type in use."""
    own = eps = float(jnp.finfo(dtype).eps)
    narrow = None
    for equation, _ in _equations(jaxpr):
        for variable in (*equation.invars, *equation.outvars):
            kind = getattr(variable.aval, "dtype", dtype)
            if jnp.issubdtype(kind, jnp.floating) and jnp.finfo(kind).eps > own:
                narrow = kind.name
                source = equation.invars[0].aval if equation.invars else None
                if (
                    equation.primitive.name == "convert_element_type"
                    and source is not None
                    and source.dtype == dtype
                    and not source.weak_type
                ):
                    eps = max(eps, float(jnp.finfo(kind).eps))
    return eps, narrow
