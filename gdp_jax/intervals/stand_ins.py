"""Operations written again as the same real functions, in a form whose derivatives can be bounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax.intervals.arithmetic import fold
from gdp_jax.programs.program import Overrides, Step, bind


@jax.custom_jvp
def _greater(a: Array, b: Array) -> Array:
    """A maximum whose derivative is one side's or the other's. JAX's is a weighted sum of both."""
    return jnp.maximum(a, b)


_greater.defjvp(lambda x, dx: (_greater(*x), jnp.where(x[0] > x[1], dx[0], dx[1])))


def _lesser(a: Array, b: Array) -> Array:
    return -_greater(-a, -b)


def _by_sides(step: Step, *operands: Array) -> list[Array]:
    if not jnp.issubdtype(operands[0].dtype, jnp.floating) or not operands[0].size:
        return bind(step, *operands)
    pick = _lesser if step.name.endswith("min") else _greater
    if step.name.startswith("reduce"):
        return [fold(pick, operands[0], step.params["axes"], lambda move, *parts: move(*parts))]
    a, b, *limit = jnp.broadcast_arrays(*operands)
    return [_lesser(pick(a, b), *limit) if limit else pick(a, b)]


def _bell(x: Array) -> Array:
    return 2 / jnp.pi**0.5 * jnp.exp(-(x**2))


# From JAX 0.12, its own derivatives of these split the bits of x, as do the functions in `_PLAIN`.
_erf, _erfc = jax.custom_jvp(lambda x: jax.lax.erf(x)), jax.custom_jvp(lambda x: jax.lax.erfc(x))
_erf.defjvps(lambda dx, _, x: dx * _bell(x))
_erfc.defjvps(lambda dx, _, x: -dx * _bell(x))


def _ndtr(x: Array) -> Array:
    return _erfc(-x * 0.5**0.5) / 2


_PLAIN: dict[str, Callable[..., Array]] = {
    "ndtr": _ndtr,
    "log_ndtr": lambda x: jnp.log(_ndtr(x)),
    "_betaln": lambda a, b: jax.lax.lgamma(a) + jax.lax.lgamma(b) - jax.lax.lgamma(a + b),
}
"""The formula of each of `program.SPECIAL_FUNCTIONS`."""

STAND_INS: Overrides = {
    **dict.fromkeys(("max", "min", "clamp", "reduce_max", "reduce_min"), _by_sides),
    "erf": lambda _, x: [_erf(x)],
    "erfc": lambda _, x: [_erfc(x)],
    "special": lambda step, *operands: [_PLAIN[step.params["name"]](*operands)],
}
