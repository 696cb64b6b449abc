"""Which nodes each of JAX's primitives writes."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.model.programs.program import MOVES, Step
from gdp_jax._src.proof.tape import arrays, complex_numbers, entrywise, indexing, matrices
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.complex_numbers import Complex
from gdp_jax._src.proof.tape.nodes import Nodes, Recorder

Value = Any
"""Nodes, complex ones, or an array that is known when the tape is written: integers, truths or keys."""
IDENTITIES = ("copy", "stop_gradient", "optimization_barrier", "reduce_precision", "nontraceable")
_LOOK_UPS, _UPDATES = ("gather", "dynamic_slice"), ("dynamic_update_slice", *indexing.SCATTERS)
_PART_BY_PART = (
    *MOVES, *_LOOK_UPS, "dynamic_update_slice", "scatter", "scatter-add", "add", "add_any", "sub",
    "neg", "select_n", "reduce_sum", "cumsum",
)  # fmt: skip
_FILL = jax.lax.GatherScatterMode.FILL_OR_DROP


def is_complex(like: jax.ShapeDtypeStruct) -> bool:
    """Whether an array of this type is."""
    return bool(jnp.issubdtype(like.dtype, jnp.complexfloating))


def as_complex(recorder: Recorder, value: Value) -> Complex:
    """Any numbers, in two parts."""
    if isinstance(value, Complex):
        return value
    if isinstance(value, Nodes):
        return Complex(value, value.moved(np.zeros_like))
    return Complex(recorder.nodes(np.real(value)), recorder.nodes(np.imag(value)))


def _indices(recorder: Recorder, step: Step, given: Sequence[Value]) -> indexing.Indices:
    """Those of a gather or a scatter as they are, and those of a dynamic slice as one vector."""
    if not step.name.startswith("dynamic"):
        return given[0]
    if not any(isinstance(index, Nodes) for index in given):
        return np.array(given, int)
    return recorder.nodes(given[0]).moved(lambda *ids: np.stack(ids), *given[1:])


def _indexed(recorder: Recorder, step: Step, table: Value, *rest: Value) -> Nodes:
    table = recorder.nodes(table)
    if step.name in _LOOK_UPS:
        filler = step.params["fill_value"] if step.params.get("mode") == _FILL else None
        return indexing.look_up(step, table, _indices(recorder, step, rest), filler)
    new, *given = rest if step.name == "dynamic_update_slice" else rest[::-1]
    return indexing.update(step, table, _indices(recorder, step, given), recorder.nodes(new))


def _of_nodes(step: Step, x: Nodes, *rest: Nodes) -> Nodes:
    """A primitive that has one result, before that is fitted to its type."""
    name, params, kind = step.name, step.params, step.types[0][0].dtype.kind
    match name:
        case "select_n":
            return (x if kind == "b" else x.maximum(0).minimum(len(rest) - 1)).choose(*rest)
        case "convert_element_type":
            return entrywise.converted(x, step.types[0][0].dtype, step.types[1][0].dtype)
        case "integer_pow":
            return x ** params["y"]
        case "round":
            return entrywise.rounded(
                x, params["rounding_method"] != jax.lax.RoundingMethod.AWAY_FROM_ZERO
            )
        case "dot_general" if kind != "b":
            return arrays.dot(x, rest[0], step)
        case "cholesky":
            return matrices.cholesky(x)
        case "triangular_solve":
            return matrices.triangular_solve(x, rest[0], params)
        case "reduce_and" | "reduce_or" if kind != "b":
            raise op.NoRule(name)
        case _ if name in arrays.REDUCTIONS:
            return arrays.reduce(x, step)
        case _ if name in arrays.RUNNING:
            return arrays.accumulate(x, step)
    tables = {"b": entrywise.ON_TRUTHS, "i": entrywise.ON_INTEGERS, "u": entrywise.ON_INTEGERS}
    if name not in (rules := tables.get(kind, entrywise.ON_REALS)):
        raise op.NoRule(name)
    return rules[name](x, *rest)


def _of_reals(recorder: Recorder, step: Step, operands: Sequence[Value]) -> list[Value]:
    name, like = step.name, step.types[1][0]
    if name in _LOOK_UPS or name in ("scatter", "dynamic_update_slice"):
        return [_indexed(recorder, step, *operands)]
    if name in _UPDATES:
        return [entrywise.fitted(_indexed(recorder, step, *operands), like.dtype)]
    nodes = [recorder.nodes(operand) for operand in operands]
    if name in MOVES:
        return [Nodes(recorder, ids) for ids in arrays.move(step, *(x.ids for x in nodes))]
    if name == "sort" and step.params["num_keys"] == 1:
        return arrays.sort(step.params["dimension"], *nodes)
    result = entrywise.fitted(_of_nodes(step, *nodes), like.dtype)
    return [result.moved(lambda ids: np.broadcast_to(ids, like.shape))]


def _of_complex(recorder: Recorder, step: Step, operands: Sequence[Value]) -> list[Value]:
    name, params = step.name, step.params
    if name in _PART_BY_PART:
        pairs = list(zip(operands, step.types[0], strict=True))
        parts = [as_complex(recorder, x) if is_complex(like) else (x, x) for x, like in pairs]
        filler = complex(np.nan if params.get("fill_value") is None else params["fill_value"])
        steps = (
            step._replace(params={**params, "fill_value": v}) for v in (filler.real, filler.imag)
        )
        sides = zip(steps, zip(*parts, strict=True), strict=True)
        return list(map(Complex, *(_of_reals(recorder, *side) for side in sides)))
    z = [as_complex(recorder, operand) for operand in operands]
    if name == "convert_element_type":
        return z if is_complex(step.types[1][0]) else _of_reals(recorder, step, [z[0].real])
    if name == "integer_pow":
        return [complex_numbers.power(z[0], params["y"])]
    if name == "dot_general":
        return [complex_numbers.product(z[0], z[1], functools.partial(arrays.dot, step=step))]
    if name not in complex_numbers.FORMULAS:
        raise op.NoRule(name)
    return [complex_numbers.FORMULAS[name](*z)]


def write(recorder: Recorder, step: Step, operands: Sequence[Value]) -> list[Value]:
    """The results of one primitive. Raises `NoRule` if it has no bound."""
    types = *step.types[0], *step.types[1]
    if (
        not operands
        or not step.outputs
        or any(jax.dtypes.issubdtype(like.dtype, jax.dtypes.extended) for like in types)
    ):
        raise op.NoRule(step.name)
    return (_of_complex if any(map(is_complex, types)) else _of_reals)(recorder, step, operands)
