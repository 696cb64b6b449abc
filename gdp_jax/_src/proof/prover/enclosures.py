"""Bounds on an objective and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.checks import check_integer
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.base.shapes import Arguments, Function, Numbers, Point
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.box import is_array
from gdp_jax._src.model.problem.evaluator import Evaluator
from gdp_jax._src.model.problem.objective import prepare
from gdp_jax._src.model.problem.tracing import trace
from gdp_jax._src.model.programs.reading import read
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.statement import statement_for
from gdp_jax._src.proof.tape.operations import PARTIAL, SMOOTH, VOID


class Range(NamedTuple):
    """Each entry is from `low` to `high` wherever it is defined in the box."""

    low: Numbers
    high: Numbers


class Enclosure(NamedTuple):
    """Bounds over one box. Derivatives are by the flat vector of all coordinates, or None."""

    value: Range
    gradient: Range | None
    hessian: Range | None
    smooth: Array
    """True only if all of these are defined and continuous in the whole box."""
    defined: Array
    """True only if all of these are defined in the whole box."""
    undefined: Array
    """True only if f is NaN in the whole box."""


def enclose(
    f: Function, like: Point, args: Arguments = (), *, order: int = 2
) -> Callable[[Point, Point], Enclosure]:
    """A function `(lower, upper)` that bounds `f(x, *args)` and its derivatives over a box.

    Args:
        f: A JAX function that returns a scalar.
        like: Any x, which gives the structure and shapes.
        args: Extra arguments of f.
        order: The highest derivative: 0, 1 or 2.

    Returns:
        A pure function for `jit` and `vmap`. Its bounds are rounded outward, and are
        computed on the host.

    Raises:
        NoRule: If f has an operation that cannot be bounded.

    >>> bounds = enclose(lambda x: x * jnp.exp(-x), 0.0)(0.9, 1.1)
    >>> bool(bounds.gradient.low[0] < 0 < bounds.gradient.high[0]), bool(bounds.hessian.high[0, 0] < 0)
    (True, True)
    """
    check_integer("order", order, 0, 2)
    corners = (
        jax.tree.map(lambda x, c=c: np.full(np.shape(x), c), like, is_leaf=is_array) for c in (0, 1)
    )
    box = Box.from_bounds(next(corners), next(corners), jax.dtypes.canonicalize_dtype(float))
    jaxpr = trace(f, box, args)
    with own_settings():
        program = read(jaxpr)
        objective = prepare(jaxpr, program, box)
        evaluator = objective.keep(Evaluator, lambda: Evaluator(objective))
        statement = statement_for(evaluator, objective.frame(program, box, 1))
    tape, d, dtype = statement.derivatives(order), box.dimension, box.lower.dtype

    def flat(x: Point) -> Array:
        leaves = [jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(x, is_leaf=is_array)]
        if tuple(leaf.shape for leaf in leaves) != box.layout.shapes:
            raise ValueError(f"the corners of a box must have the shapes {box.layout.shapes}")
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    @np.errstate(all="ignore")
    def on_host(corners: np.ndarray) -> Enclosure:
        """Any leading axes are those of `vmap`. Corners that are out of order give NaN."""
        batch, corners = corners.shape[:-2], np.asarray(corners).reshape(-1, 2, d)
        found, is_box = (
            statement.bounds(tape, corners, is_linear=True),
            (corners[:, 0] <= corners[:, 1]).all(axis=1),
        )
        # XLA's threads read and write subnormal numbers as zero.
        ends = found.ends + np.array([[-2], [2]]) * np.finfo(dtype).tiny * (np.abs(found.ends) > 0)
        ends = np.where(np.reshape(is_box, (-1, 1, 1)), boxes.outward(ends, dtype), np.nan)
        parts = np.split(ends, [1, 1 + d][:order], axis=2)
        ranges = [
            Range(*(part[:, k].reshape(batch + (d,) * n) for k in (0, 1)))
            for n, part in enumerate(parts)
        ]
        worst = found.state.max(axis=1)
        flags = (
            np.reshape(flag & is_box, batch)
            for flag in (worst == SMOOTH, worst < PARTIAL, found.state[:, 0] == VOID)
        )
        return Enclosure(*[*ranges, None, None][:3], *flags)  # type: ignore[arg-type]

    shapes = jax.eval_shape(lambda: on_host(np.stack([box.lower, box.upper])))

    def bounds(lower: Point, upper: Point) -> Enclosure:
        corners = jnp.stack([flat(lower), flat(upper)])
        if isinstance(corners, jax.core.Tracer):
            return jax.pure_callback(
                on_host, shapes, jax.lax.stop_gradient(corners), vmap_method="expand_dims"
            )
        if not (corners[0] <= corners[1]).all():
            raise ValueError(f"lower must not be above upper, nor NaN: {lower} and {upper}")
        return on_host(np.asarray(corners))

    return bounds
