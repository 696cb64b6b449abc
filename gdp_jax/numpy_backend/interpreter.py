"""Run a traced kernel with NumPy, for work that would end before XLA had compiled it."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax.numerics import full_precision, stack_rows, take
from gdp_jax.numpy_backend.operations import alike, entrywise, on_whole_axes, whole
from gdp_jax.parallel import RowMap
from gdp_jax.programs.program import Block, Step, run, slots_read
from gdp_jax.programs.reading import read
from gdp_jax.shapes import Kernel, Numbers

_COMPILED_LANES = 256


def _with_fmax(block: Block, constants: dict[int, Numbers]) -> Block:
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
        self, block: Block, constants: dict[int, Numbers], compiled: dict[Hashable, RowMap]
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

    def _function(self, step: Step) -> Callable[..., Numbers]:
        if step.primitive and (function := entrywise(step)):
            return function
        if step.name == "scan" and step.params["length"]:
            inner: Any = functools.partial(
                self._scan, step, _Plan(step.bodies[0], self._constants, self._compiled)
            )
        else:
            inner = (step.primitive and on_whole_axes(step)) or functools.partial(
                self._by_xla, step
            )
        shapes = [operand.shape for operand in step.types[0]]
        return lambda *operands: inner(*map(whole, operands, shapes))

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
            *(np.stack(alike([whole(x, t.shape[1:]) for x in c])) for c, t in columns),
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

            def function(
                shared: list[Numbers], row: tuple[Numbers, list[Numbers]]
            ) -> list[Numbers]:
                sources = iter(shared), iter(row[1])
                return run(block, known, [next(sources[own]) for own in by_row])

            self._compiled[key] = RowMap(function, _COMPILED_LANES, fast_compile=bool(step.bodies))
        shared = [x[..., 0] for x in operands if x.shape[-1] == 1]
        own = [np.moveaxis(x, -1, 0) for x in operands if x.shape[-1] > 1]
        count = len(own[0]) if own else 1
        results = self._compiled[key](shared, (np.zeros(count, bool), own))
        return [np.ascontiguousarray(np.moveaxis(y, 0, -1)) for y in results]


class NumpyMap:
    """`function(shared, row)` on many rows, as a `RowMap` computes it but for rounding."""

    def __init__(self, function: Kernel, shared: PyTree, rows: PyTree) -> None:
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
        jaxpr, self._results = jax.make_jaxpr(full_precision(function), return_shape=True)(
            shared, row
        )
        program = read(jaxpr, final=True).without_repeats()
        self._plan = _Plan(_with_fmax(program.block, program.constants), program.constants, {})
        self.operations, self.numbers = _size(program.block)

    @np.errstate(all="ignore")
    def __call__(self, shared: PyTree, rows: PyTree, lanes: int) -> PyTree:
        """The results, computed `lanes` rows at a time."""
        common = [np.asarray(leaf)[..., None] for leaf in jax.tree.leaves(shared)]
        (types, structure), parts = jax.tree.flatten(self._results), []
        count = len(jax.tree.leaves(rows)[0])
        for start in range(0, count, lanes):
            size = min(lanes, count - start)
            # A lone row is doubled, as an axis of length 1 marks what all rows share.
            own = jax.tree.leaves(
                take(rows, slice(start, start + size) if size > 1 else [start] * 2)
            )
            outputs = self._plan(
                *common, *(np.ascontiguousarray(np.moveaxis(a, 0, -1)) for a in own)
            )
            pairs = zip(outputs, types, strict=True)
            whole_outputs = [np.broadcast_to(y[..., :size], (*t.shape, size)) for y, t in pairs]
            parts.append([np.moveaxis(y, -1, 0) for y in whole_outputs])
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
