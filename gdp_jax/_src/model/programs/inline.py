"""Read f within a trace of the user's, where its data may be traced and differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.shapes import EitherVector, Jaxpr, Scalar, Vector
from gdp_jax._src.model.programs import inspection
from gdp_jax._src.model.programs.fixing import Fixed
from gdp_jax._src.model.programs.program import run
from gdp_jax._src.model.programs.reading import read

_LOOK_UPS = {"gather", "dynamic_slice", "scatter", "scatter-add"}
"""A fixed index that is out of range becomes one of these."""


def strict_jaxpr(f: Callable[[Vector], Array], like: EitherVector) -> Jaxpr:
    """That of an f which raises `IndexError` for a fixed index out of range. By default JAX takes the nearest."""
    jaxpr = jax.make_jaxpr(f)(like)
    if _LOOK_UPS.isdisjoint(inspection.primitives(jaxpr.jaxpr)):
        return jaxpr
    # Under this setting a jitted function is traced anew, and may see other globals. So it serves only as a check.
    before = jax.config.jax_check_static_indices  # type: ignore[attr-defined]
    jax.config.update("jax_check_static_indices", True)
    try:
        jax.eval_shape(lambda x: f(x), like)
    finally:
        jax.config.update("jax_check_static_indices", before)
    return jaxpr


def as_read(
    f: Callable[[Vector], Scalar], like: Vector, is_fixed: np.ndarray | bool = False
) -> Callable[[Vector], Scalar]:
    """f, with the derivatives that `find` takes: true to indices out of range, and none by fixed coordinates.

    Those coordinates keep their values in `like`.
    """
    jaxpr = strict_jaxpr(f, like)
    if not np.any(is_fixed) and not inspection.trusts_an_index(jaxpr.jaxpr):
        return f
    program, is_free = read(jaxpr, traced=True), ~np.broadcast_to(is_fixed, like.shape)

    def call(x: Vector) -> Scalar:
        fixed = Fixed(jnp.where(is_free, x, like), is_free, like, program.fixed, {})
        return run(program.block, program.constants, [fixed.x], fixed.overrides)[0]

    return call
