"""The Hessian's part of the prior, for each kind of point and in any dimension."""

import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.checks import check_kind
from gdp_jax._src.base.matrices import quadratic_form, symmetrised
from gdp_jax._src.base.shapes import Numbers


def has_kind(hessian: Array, kind: str | int, flatness: Numbers = 0.1) -> Array:
    """Whether `hessian` (d, d) is that of a point of `kind`.

    The inconclusive case, `"degenerate"`, has no volume, so it is widened to Hessians with an
    eigenvalue smaller in size than `flatness`.
    """
    kind, sound = check_kind(kind, len(hessian)), jnp.isfinite(hessian).all()
    if kind == "all":
        return sound
    if kind in ("minimum", "maximum"):
        upward = symmetrised(hessian if kind == "minimum" else -hessian)
        return sound & jnp.isfinite(quadratic_form(upward, jnp.zeros_like(upward[0]))[1])
    curvatures = jnp.linalg.eigvalsh(hessian)
    if kind == "degenerate":
        return sound & (jnp.abs(curvatures).min() < flatness)
    if kind == "saddle":
        return sound & (curvatures[0] < 0) & (curvatures[-1] > 0)
    return sound & (jnp.sum(curvatures < 0) == kind)
