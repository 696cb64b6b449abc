"""Operations written again as the same real functions, in a form whose derivatives can be bounded."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.model.programs.fission import split_scan
from gdp_jax._src.model.programs.program import (
    BlockCall,
    Overrides,
    Step,
    bind,
    run,
    run_control_flow,
)
from gdp_jax._src.model.programs.reading import read
from gdp_jax._src.proof.intervals import matrices
from gdp_jax._src.proof.intervals.arithmetic import fold
from gdp_jax._src.proof.intervals.exponentials import Exponentials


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


def _is_small(matrix: Array, *others: Array) -> bool:
    is_real = all(jnp.issubdtype(each.dtype, jnp.floating) for each in (matrix, *others))
    return is_real and 0 < matrix.shape[-1] <= matrices.LARGEST


def _without_exchanges(
    step: Step, operands: tuple[Array, ...], call: BlockCall, fixed: frozenset[int]
) -> list[Array]:
    """One of `program.MATRIX_FUNCTIONS`, however JAX has transformed it, with its factors as plain arithmetic.

    What it computes does not depend on the order of the rows. JAX hides the factors from differentiation,
    and makes up for that by rules of its own. Here neither is done.
    """
    varying = [i for i, slot in enumerate(step.inputs) if slot not in fixed]

    def body(*own: Array) -> list[Array]:
        given = dict(zip(varying, own, strict=True))
        return run_control_flow(step, [given.get(i, x) for i, x in enumerate(operands)], call)

    inputs = [operands[i] for i in varying]
    program = read(jax.make_jaxpr(body)(*inputs), final=True, traced=True)
    varies = program.block.dependents(program.block.inputs)

    def lu(inner: Step, matrix: Array) -> list[Array]:
        is_plain = inner.inputs[0] in varies and _is_small(matrix)
        return matrices.lu(matrix) if is_plain else bind(inner, matrix)

    overrides: Overrides = {
        "lu": lu,
        "triangular_solve": functools.partial(_triangular_solve, lambda slot: slot in varies),
        **dict.fromkeys(("stop_gradient", "name"), lambda _, x: [x]),
    }
    return run(program.block, program.constants, inputs, overrides)


def _triangular_solve(
    varies: Callable[[int], bool], step: Step, matrix: Array, b: Array
) -> list[Array]:
    if varies(step.inputs[0]) and _is_small(matrix, b):
        return [matrices.triangular_solve(matrix, b, step.params)]
    return bind(step, matrix, b)


def _cholesky(step: Step, matrix: Array) -> list[Array]:
    return [matrices.cholesky(matrix)] if _is_small(matrix) else bind(step, matrix)


def stand_ins(fixed: frozenset[int]) -> Overrides:
    """The overrides for one run of a program in which these slots do not depend on x."""

    def special(step: Step, *operands: Array, call: BlockCall) -> list[Array]:
        if (name := step.params["name"]) in _PLAIN:
            return [_PLAIN[name](*operands)]
        return _without_exchanges(step, operands, call, fixed)

    return {
        **dict.fromkeys(("max", "min", "clamp", "reduce_max", "reduce_min"), _by_sides),
        **Exponentials().overrides,
        "erf": lambda _, x: [_erf(x)],
        "erfc": lambda _, x: [_erfc(x)],
        "special": special,
        "cholesky": _cholesky,
        "triangular_solve": functools.partial(_triangular_solve, lambda slot: slot not in fixed),
        "scan": split_scan,
    }
