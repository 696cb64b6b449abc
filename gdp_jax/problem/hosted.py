"""Run a traced kernel with NumPy, for work that would end before XLA had compiled it.

Every array gets a last axis for the rows, of length 1 if they all share it. Axes that were only
broadcast also keep length 1, until an operation needs them whole.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gdp_jax.numerics import full_precision, stack_rows, take
from gdp_jax.parallel import RowMap
from gdp_jax.problem.program import Block, Step, run, slots_read
from gdp_jax.problem.reading import read

_COMPILED_LANES = 256


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return (
        np.where(which, *cases[::-1])
        if which.dtype == bool
        else np.choose(which, cases, mode="clip")
    )


_ENTRYWISE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "sign": np.sign, "floor": np.floor, "ceil": np.ceil,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "is_finite": np.isfinite, "select_n": _select, "sqrt": np.sqrt, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "square": np.square, "copy": np.asarray,
    "fmax": np.fmax, "fmin": np.fmin, "stop_gradient": np.asarray, "tanh": np.tanh, "log1p": np.log1p, "expm1": np.expm1,
}  # fmt: skip
_ON_REALS: dict[str, Callable[..., np.ndarray]] = {
    "div": np.divide,
    "pow": np.power,
    "rem": np.fmod,
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.logical_or,
    "reduce_and": np.logical_and,
}


def _whole(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, x.shape[-1]))


def _alike(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    rows = max(part.shape[-1] for part in parts)
    return [np.broadcast_to(part, (*part.shape[:-1], rows)) for part in parts]


def _power(x: np.ndarray, n: int) -> np.ndarray:
    """By products, which are far faster than NumPy's power."""
    product = functools.reduce(np.multiply, [x] * abs(n)) if n else np.ones_like(x)
    return 1 / product if n < 0 else product


def _entrywise(step: Step) -> Callable[..., np.ndarray] | None:
    """NumPy's function for a step that needs no axis whole, if it has one."""
    name, params, (first, *_), result = (
        step.name,
        step.params,
        step.types[0] or [None],
        step.types[1][0],
    )
    is_real = np.issubdtype(result.dtype, np.floating)
    if name in _ENTRYWISE or (name in _ON_REALS and is_real):
        return (_ENTRYWISE | _ON_REALS)[name]
    if name == "integer_pow":
        return functools.partial(_power, n=params["y"])
    if name == "round" and params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    if name == "convert_element_type" and (is_real or not np.issubdtype(first.dtype, np.floating)):
        return lambda x: x.astype(result.dtype, copy=False)
    if name == "broadcast_in_dim":
        kept = params["broadcast_dimensions"]
        new = tuple(slice(None) if i in kept else None for i in range(result.ndim))
        return lambda x: x[new]
    if name == "transpose":
        return lambda x: x.transpose(*params["permutation"], -1)
    if name == "iota":
        others = [i for i in range(result.ndim + 1) if i != params["dimension"]]
        return lambda: np.expand_dims(
            np.arange(result.shape[params["dimension"]], dtype=result.dtype), others
        )
    return None


def _pad(x: np.ndarray, value: np.ndarray, config: Any, shape: tuple[int, ...]) -> np.ndarray:
    padded = np.empty((*shape, max(x.shape[-1], value.shape[-1])), x.dtype)
    padded[...] = value
    padded[
        tuple(
            slice(low, n - high, gap + 1) for (low, high, gap), n in zip(config, shape, strict=True)
        )
    ] = x
    return padded


def _on_whole_axes(step: Step) -> Callable[..., Any] | None:
    """NumPy's function for any other step, if it has one."""
    name, params, result = step.name, step.params, step.types[1][0]
    if name in _REDUCTIONS and step.types[0][0].size:
        return lambda x: _REDUCTIONS[name].reduce(x, params["axes"], result.dtype)
    if name in ("reshape", "squeeze") and params.get("dimensions" * (name == "reshape")) is None:
        return lambda x: x.reshape(*result.shape, x.shape[-1])
    if name == "slice":
        strides = params["strides"] or [1] * result.ndim
        part = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        return lambda x: x[part]
    if name == "concatenate":
        return lambda *parts: np.concatenate(_alike(parts), params["dimension"])
    if name == "stack":
        return lambda *parts: np.stack(_alike(parts), params["axis"])
    if name == "pad" and np.min(params["padding_config"], initial=0) >= 0:
        return functools.partial(_pad, config=params["padding_config"], shape=result.shape)
    if name == "unstack":
        return lambda x: list(np.moveaxis(x, params["axis"], 0))
    if name == "split":
        return lambda x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "argmax":
        return lambda x: x.argmax(*params["axes"]).astype(result.dtype)
    if name == "cumsum" and not params["reverse"]:
        return lambda x: x.cumsum(params["axis"], result.dtype)
    if name == "rev":
        return lambda x: np.flip(x, params["dimensions"])
    return None


def _with_fmax(block: Block, constants: dict[int, Any]) -> Block:
    """The block with `where(x > c, x, c)` and its mirror image as one call, which is far faster."""
    sources, steps = {slot: step for step in block.steps for slot in step.outputs}, []

    def origin(slot: int) -> int:
        step = sources.get(slot)
        is_copy = step and step.name in ("broadcast_in_dim", "convert_element_type")
        return origin(step.inputs[0]) if step and is_copy and not step.types[0][0].shape else slot

    for step in block.steps:
        test = sources.get(step.inputs[0]) if step.name == "select_n" else None
        if test and test.name in ("gt", "lt") and test.inputs[0] == step.inputs[2]:
            limit = origin(test.inputs[1])
            if limit == origin(step.inputs[1]) and np.isinf(constants.get(limit, 0)).all():
                step = step._replace(
                    name="fmax" if test.name == "gt" else "fmin", inputs=test.inputs
                )
        steps.append(step)
    return block._replace(steps=tuple(steps)).pruned()


class _Plan:
    """A block as a list of calls on host arrays."""

    def __init__(
        self, block: Block, constants: dict[int, Any], compiled: dict[Any, RowMap]
    ) -> None:
        self._block, self._constants, self._compiled = block, constants, compiled
        self._calls, live = [], set(block.outputs)
        for step in reversed(block.steps):
            dead = {slot for slot in step.inputs if slot not in live}
            live.update(step.inputs)
            self._calls.append((self._function(step), step.inputs, step.outputs, dead))
        self._calls.reverse()
        used = live & constants.keys()
        self._known = {slot: np.asarray(constants[slot])[..., None] for slot in used}

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        slots = self._known | dict(zip(self._block.inputs, inputs, strict=True))
        for function, reads, writes, dead in self._calls:
            result = function(*[slots[slot] for slot in reads])
            for slot in dead:  # Memory that is freed at once is still in the cache when reused.
                del slots[slot]
            if isinstance(result, list):
                slots.update(zip(writes, result, strict=True))
            else:
                slots[writes[0]] = result
        return [slots[slot] for slot in self._block.outputs]

    def _function(self, step: Step) -> Callable[..., Any]:
        if step.primitive and (function := _entrywise(step)):
            return function
        if step.name == "scan" and step.params["length"]:
            inner: Any = functools.partial(
                self._scan, step, _Plan(step.bodies[0], self._constants, self._compiled)
            )
        else:
            inner = (step.primitive and _on_whole_axes(step)) or functools.partial(
                self._by_xla, step
            )
        shapes = [operand.shape for operand in step.types[0]]
        return lambda *operands: inner(*map(_whole, operands, shapes))

    @staticmethod
    def _scan(step: Step, body: "_Plan", *operands: np.ndarray) -> list[np.ndarray]:
        shared, carried = step.params["shared"], step.params["carried"]
        carry, order, rows = operands[shared : shared + carried], 1 - 2 * step.params["reverse"], []
        for i in range(step.params["length"])[::order]:
            outputs = body(
                *operands[:shared], *carry, *(x[i] for x in operands[shared + carried :])
            )
            carry = tuple(outputs[:carried])
            rows.append(outputs[carried:])
        columns = zip(zip(*rows[::order], strict=True), step.types[1][carried:], strict=True)
        return [
            *carry,
            *(np.stack(_alike([_whole(x, t.shape[1:]) for x in c])) for c, t in columns),
        ]

    def _by_xla(self, step: Step, *operands: np.ndarray) -> list[np.ndarray]:
        """One step, compiled by itself. Steps that differ only in their slots share the code."""
        by_row = tuple(x.shape[-1] > 1 for x in operands)
        key = (step.outputs if step.bodies else (step.primitive, *step.params.items()), by_row)
        if key not in self._compiled:
            inputs = tuple(range(-len(operands), 0))
            block = Block(inputs, (step._replace(inputs=inputs),), step.outputs)
            known = {
                s: self._constants[s] for s in slots_read(block.steps) & self._constants.keys()
            }

            def function(shared: list[Any], row: tuple[Any, list[Any]]) -> list[Any]:
                sources = iter(shared), iter(row[1])
                return run(block, known, [next(sources[own]) for own in by_row])

            self._compiled[key] = RowMap(function, _COMPILED_LANES, bool(step.bodies))
        shared = [x[..., 0] for x in operands if x.shape[-1] == 1]
        own = [np.moveaxis(x, -1, 0) for x in operands if x.shape[-1] > 1]
        count = len(own[0]) if own else 1
        results = self._compiled[key](shared, (np.zeros(count, bool), own))
        return [np.ascontiguousarray(np.moveaxis(y, 0, -1)) for y in results]


class HostMap:
    """`function(shared, row)` on many rows, as a `RowMap` computes it but for rounding."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> None:
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
        jaxpr, self._results = jax.make_jaxpr(full_precision(function), return_shape=True)(
            shared, row
        )
        program = read(jaxpr, final=True).without_repeats()
        self._plan = _Plan(_with_fmax(program.block, program.constants), program.constants, {})
        self.operations, self.numbers = _size(program.block)

    @np.errstate(all="ignore")
    def __call__(self, shared: Any, rows: Any, lanes: int) -> Any:
        """The results, computed `lanes` rows at a time."""
        common = [np.asarray(leaf)[..., None] for leaf in jax.tree.leaves(shared)]
        (types, structure), parts = jax.tree.flatten(self._results), []
        count = len(jax.tree.leaves(rows)[0])
        for start in range(0, count, lanes):
            own = jax.tree.leaves(take(rows, slice(start, start + lanes)))
            outputs = self._plan(
                *common, *(np.ascontiguousarray(np.moveaxis(a, 0, -1)) for a in own)
            )
            outputs = [
                np.broadcast_to(y, (*t.shape, len(own[0])))
                for y, t in zip(outputs, types, strict=True)
            ]
            parts.append([np.moveaxis(y, -1, 0) for y in outputs])
        empty = [np.empty((0, *t.shape), t.dtype) for t in types]
        return jax.tree.unflatten(structure, stack_rows([empty, *parts]))


def _size(block: Block) -> tuple[int, int]:
    """The operations in a block, and the numbers that they compute for one row."""
    operations = numbers = 0
    for step in block.steps:
        inner, repeats = [_size(body) for body in step.bodies], step.params.get("length", 1)
        operations += 1 + repeats * sum(count for count, _ in inner)
        numbers += repeats * sum(count for _, count in inner)
        if step.name != "broadcast_in_dim":
            numbers += sum(math.prod(result.shape) for result in step.types[1])
    return operations, numbers
