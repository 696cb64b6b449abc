"""One Newton run as a function that JAX can transform."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.numerics import full_precision, take
from gdp_jax._src.base.shapes import Number, Scalar, Vector
from gdp_jax._src.model.problem.evaluator import Derivatives, Query
from gdp_jax._src.model.problem.objective import Frame
from gdp_jax._src.model.programs.inline import as_read
from gdp_jax._src.points.solvers import newton
from gdp_jax._src.points.solvers.newton import ANY


@full_precision
def polish(
    f: Callable[[Vector], Scalar],
    x: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    index: Number = ANY,
    radius: Number = 0.1,
    iterations: Number = 200,
) -> tuple[Vector, Scalar]:
    """Run Newton on f from the vector x. Works under `jit` and `vmap`.

    Returns the end point and the length of the next step, as a share of the box: near the rounding
    unit if the run converged. `index` 0 descends to a minimum, k heads for a point of Morse index
    k, and the default takes any point. `radius` bounds the first step, `iterations` the number of steps,
    and `lower` and `upper` the place.

    >>> x, error = polish(lambda x: jnp.sin(x[0]), jnp.array([1.0]), 0.0, 3.0)
    >>> round(float(x[0]), 5), bool(error < 1e-6)
    (1.5708, True)
    """
    start = varying(jnp.asarray(x, float))
    frame = Frame.of(
        *(jnp.broadcast_to(jnp.asarray(a, float), start.shape) for a in (lower, upper))
    )

    f = as_read(f, jax.lax.stop_gradient(start))

    def evaluate(query: Query) -> Derivatives:
        (value, gradient), along = jax.linearize(jax.value_and_grad(f), query.x)
        hessian = jax.vmap(along)(jnp.diag(frame.width))[1] * frame.width
        return Derivatives(query.x, value, gradient * frame.width, (hessian + hessian.T) / 2)

    one = jnp.ones(1, start.dtype)
    trial = newton.Trial(start[:, None], jnp.full(1, index, jnp.int32), one, one * radius)
    run = jax.lax.while_loop(
        lambda run: ~run.done[0] & (run.evaluations[0] < iterations),
        lambda run: newton.iterate(run, evaluate, frame),
        varying(newton.begin(trial)),
    )
    run = take(run, (..., 0))
    return run.here.x, jnp.where(jnp.isfinite(run.here.value), run.length, jnp.inf)
