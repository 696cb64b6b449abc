"""Follow a stationary point or a root as the objective's arguments change.

Reference: Blondel and others, Efficient and Modular Implicit Differentiation, NeurIPS (2022).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.numerics import full_precision
from gdp_jax._src.base.shapes import Arguments, Function, Point, Vector
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem.box import Layout, is_array
from gdp_jax._src.model.problem.system import equations
from gdp_jax._src.model.programs.inline import as_read

Field = Callable[[Vector], Vector]
_SETTLED = 100
"""Rounding units, within which a last step is noise."""
_AHEAD = 4
"""The Jacobian must hold over so many last steps."""


def as_root(field: Field, start: Vector, solve: Callable[[Field, Vector], Vector]) -> Vector:
    """`solve(field, start)`, with the derivatives that a zero of the field has by what it captures."""

    def solve_linear(linear: Field, right: Vector) -> Vector:
        return jnp.linalg.solve(jax.jacrev(linear)(right), right)

    return jax.lax.custom_root(field, start, solve, solve_linear)


def _has_arrived(
    field: Field, start: Vector, end: Vector, step: Vector, was_shrinking: jax.Array
) -> jax.Array:
    """Whether Newton's next `step` from `end` is only rounding, in any units and however far from the origin.

    Either the Jacobian holds over a few such steps, which is Kantorovich's condition, or the point is
    degenerate, and steps that were still shrinking have become tiny beside the way from the `start`.
    """
    tolerances, jacobian = Tolerances(jnp.finfo(end.dtype).eps), jax.jacrev(field)(end)
    inverse, sizes = jnp.linalg.inv(jacobian), jnp.maximum(jnp.abs(end), jnp.abs(start))
    # Each coordinate is as uncertain as the terms of the equations that settle it.
    scales = jnp.abs(inverse) @ (jnp.abs(jacobian) @ sizes)
    moved = jnp.abs(inverse @ (jax.jacrev(field)(end - _AHEAD * step) - jacobian) @ step)
    step, rounding = jnp.abs(step), tolerances.eps * scales
    is_steady = (moved <= step / 2 + rounding).all()
    is_straight = moved <= tolerances.half_precision * step + tolerances.eps * rounding
    # At a zero, no size shows the terms that have cancelled, and they are taken to be about 1.
    is_noise = step <= _SETTLED * (rounding + tolerances.eps * is_straight)
    is_short = (is_noise | (step <= tolerances.half_precision * sizes)).all()
    # From far enough off, x² + 1 looks like x², so a long way counts as at most 1 or the end's own size.
    way = jnp.minimum(jnp.abs(end - start), jnp.maximum(jnp.abs(end), 1))
    is_tiny = (step <= tolerances.half_precision * way + rounding).all()
    return is_short & is_steady | is_tiny & was_shrinking | (step <= 2 * rounding).all()


@full_precision
def follow(
    f: Function, x: Point, args: Arguments = (), *, iterations: int = 50, root: bool | None = None
) -> Point:
    """The stationary point or the root of `f(·, *args)` that Newton's method reaches from x.

    It works under `jit` and `vmap`, and is differentiable in `args` by the implicit function
    theorem. The answer is NaN if the steps stop shrinking before they converge, as when the point
    has vanished or `args` moved too far at once. No box applies, and all coordinates are free.
    `iterations` is the most Newton steps. The answer is shaped like x.

    An f that returns several numbers is a system, whose root is followed. For one equation in one
    unknown, which looks like an objective, say `root=True`.

    >>> def f(x, a):
    ...     return x**3 / 3 - a * x
    >>> round(float(jax.grad(lambda a: follow(f, 1.9, (a,)))(4.0)), 6)
    0.25
    """
    start, unravel = ravel_pytree(
        varying(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x, is_leaf=is_array))
    )

    def solve(gradient: Field, y: Vector) -> Vector:
        def newton(point: jax.Array) -> jax.Array:
            return jnp.linalg.solve(jax.jacrev(gradient)(point), gradient(point))

        def advance(carry: tuple) -> tuple:
            point, step, _, number = carry
            return point - step, newton(point - step), jnp.abs(step).max(), number + 1

        first = newton(y)
        end, step, last, _ = jax.lax.while_loop(
            lambda c: (jnp.abs(c[1]).max() < c[2]) & (c[3] < iterations),
            advance,
            varying((y, first, jnp.asarray(jnp.inf, y.dtype), 0)),
        )
        has_arrived = _has_arrived(gradient, y, end, step, jnp.abs(step).max() < last)
        return jnp.where(has_arrived, end, jnp.nan)

    like = jax.lax.stop_gradient(start)
    if root is None:
        answer = jax.eval_shape(lambda y: f(unravel(y), *args), like)
        root = sum(leaf.size for leaf in jax.tree.leaves(answer)) > 1
    if root:
        leaves, structure = jax.tree.flatten(unravel(like))
        layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
        field = as_read(functools.partial(equations, f, layout, args), like)
    else:
        field = jax.grad(as_read(lambda y: jnp.reshape(f(unravel(y), *args), ()), like))
    return unravel(as_root(field, start, solve))
