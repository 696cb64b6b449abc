"""A user's function that returns a vector, in JAX or in NumPy, as the adapters see it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.shapes import Function, Numbers, Rows
from gdp_jax._src.model.problem import Box, Problem, apart
from gdp_jax._src.model.problem.box import flat_bounds
from gdp_jax._src.model.problem.foreign import NumpyFunction
from gdp_jax._src.model.problem.precision import in_precision
from gdp_jax._src.model.problem.squares import SumOfSquares, joined, residual_vector
from gdp_jax._src.model.problem.tracing import check_call, trace
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call


def like(
    f: Function, function: Callable[..., Numbers], jacobian: Callable[..., Numbers] | None = None
) -> Function:
    """`function(xp, x, *args)` as a function of the same sort as f.

    If f is NumPy's and has a Jacobian, `jacobian(x, *args)` is the new one's. With none, differences do.
    """
    if not isinstance(f, NumpyFunction):
        return lambda *given: function(jnp, *given)
    return NumpyFunction(lambda *given: function(np, *given), jacobian if f.jac else None, f.hess)


def own_jacobian(f: Function, *given: Numbers) -> np.ndarray:
    """That which the user gave with a NumPy function."""
    assert isinstance(f, NumpyFunction)
    return np.asarray(f.jac(*given) if callable(f.jac) else f.f(*given)[1])


def as_residuals(call: Call, options: Options | None) -> Problem:
    """The problem whose residuals are all that the call's function returns. It is this rank's alone, and has no budget."""

    def make() -> Problem:
        return Problem.create(
            call.f, call.lower, call.upper, call.args, sort=SumOfSquares, walls_hold=True
        )

    with Hardware.current().for_small_work().used():
        return in_precision(getattr(options, "dtype", None), make, lambda made: made)


def linearised(problem: Problem, x: Rows) -> tuple[Rows, np.ndarray]:
    """The residuals and their Jacobian at each row."""
    with problem.settings():
        found = [
            apart.raw_first_order(problem.objective, problem.frame, place)
            for place in problem.real(x)
        ]
    problem.raise_failure()
    count = problem.objective.output_size
    values, jacobians = (np.array([each[part] for each in found], float) for part in range(2))
    return values.reshape(-1, count), jacobians.reshape(-1, count, problem.dimension)


def powers_of_two(sizes: np.ndarray) -> np.ndarray:
    """Factors of about these sizes, which round nothing."""
    return np.exp2(np.round(np.log2(sizes)))


def count(call: Call) -> int:
    """The real numbers that the call's function returns."""
    layout, lower, upper = flat_bounds(call.lower, call.upper)
    check_call(call.f, call.args)
    if isinstance(call.f, NumpyFunction):
        return len(joined(call.f(layout.unflatten(lower / 2 + upper / 2), *call.args), np))
    box = Box.from_bounds(
        layout.unflatten(0 * lower),
        layout.unflatten(0 * lower + 1),
        jax.dtypes.canonicalize_dtype(float),
    )
    return int(trace(call.f, box, call.args, residual_vector).out_avals[0].size)
