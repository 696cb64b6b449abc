"""SciPy's forms of an equality constraint, as one JAX function."""

import functools
from contextlib import AbstractContextManager

import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from gdp_jax.problem import Box
from gdp_jax.problem.foreign import Bridge, from_numpy
from gdp_jax.problem.tracing import trace
from gdp_jax.shapes import Arguments, EitherScalar, EitherVector, Function

_REFUSAL = "gdp_jax.scipy.shgo does not support inequality constraints"


def is_traceable(f: Function, box: Box, args: Arguments) -> bool:
    """Whether JAX can trace a scalar function."""
    try:
        trace(f, box, args)
    except (
        Exception
    ):  # A NumPy function may meet a tracer with any error, and will raise a real one again.
        return False
    return True


def _equation(given: object) -> Function:
    """The function of x that one constraint sets to zero."""
    if isinstance(given, dict):
        if str(given.get("type")).lower() != "eq":
            raise ValueError(f"{_REFUSAL}, or any type but 'eq': {given.get('type')!r}")
        return lambda x: given["fun"](x, *given.get("args", ()))
    if not isinstance(given, optimize.LinearConstraint | optimize.NonlinearConstraint):
        raise TypeError(f"constraints must be dictionaries or SciPy's classes, not {given!r}")
    if np.any(np.not_equal(given.lb, given.ub)):
        raise ValueError(f"{_REFUSAL}: lb and ub must be equal")
    if isinstance(given, optimize.NonlinearConstraint):
        return lambda x: x.__array_namespace__().asarray(given.fun(x)) - np.asarray(given.lb)
    matrix = given.A.toarray() if sparse.issparse(given.A) else given.A
    return lambda x: x @ matrix.T - given.lb


def _component(equation: Function, number: int, x: EitherVector) -> EitherScalar:
    return x.__array_namespace__().asarray(equation(x)).ravel()[number]


def as_constraint(constraints: object, box: Box, lock: AbstractContextManager) -> Function | None:
    """The function for `constraint=`, if there are any. One that JAX cannot trace gets differences."""
    listed = constraints if isinstance(constraints, list | tuple | None) else [constraints]
    parts = []
    for equation in map(_equation, listed or ()):
        for number in range(np.size(equation(box.full_lower / 2 + box.full_upper / 2))):
            part: Function = functools.partial(_component, equation, number)
            parts.append(part if is_traceable(part, box, ()) else _bridged(part, box, lock))
    return (lambda x, *_: jnp.stack([part(x) for part in parts])) if parts else None


def _bridged(part: Function, box: Box, lock: AbstractContextManager) -> Function:
    def in_turn(x: np.ndarray) -> EitherScalar:
        with lock:
            return part(x)

    return Bridge(from_numpy(in_turn), box, ()).in_jax()
