"""Run a traced kernel with NumPy, for work that would end before XLA had compiled it."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.numerics import full_precision, stack_rows, take
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.shapes import Jaxpr, Kernel, Numbers
from gdp_jax._src.model.programs.program import KEPT, Block, Step, run, slots_read
from gdp_jax._src.model.programs.reading import read
from gdp_jax._src.proof.numpy_backend.operations import alike, entrywise, on_whole_axes, whole

_FEWEST_LANES = 16
"""NumPy's inner loops run over the lanes. With fewer they are so short that one row at a time is faster."""
_COMPILED_LANES = 256
_KEPT_PLANS = 4_096
_compiled_primitives: dict[Hashable, RowMap] = {}
"""The code for each primitive that NumPy lacks, which all programs share."""
Slots = tuple[int, ...]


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
    return block._replace(steps=tuple(steps))


class _Plan:
    """A block as a list of calls on host arrays, without those on which no output depends."""

    def __init__(
        self, block: Block, constants: dict[int, Numbers], *, takes_all: bool = False
    ) -> None:
        self._constants, self._outputs, self._calls = constants, block.outputs, []
        self.operations = self.numbers = 0
        """Its calls of NumPy, and the numbers that they compute for one row."""
        live = set(block.outputs)
        for step in reversed(block.steps):
            if not live.isdisjoint(step.outputs):
                function, reads, writes = self._call(step, live)
                self._calls.append((function, reads, writes, set(reads) - live))
                live.update(reads)
        self._calls.reverse()
        self.reads = [takes_all or slot in live for slot in block.inputs]
        """Which inputs it must be given."""
        self._inputs = list(itertools.compress(block.inputs, self.reads))
        self._known = {
            slot: np.asarray(constants[slot])[..., None] for slot in live & constants.keys()
        }
        self._is_folded = False

    def _fold(self) -> None:
        """Make the calls that need only constants once and for all."""
        known, rest = dict(self._known), []
        for call in self._calls:
            function, reads, writes, _ = call
            if all(slot in known for slot in reads):
                result = function(*[known[slot] for slot in reads])
                known.update(
                    zip(writes, result if isinstance(result, list) else [result], strict=True)
                )
            else:
                rest.append(call)
        self._known, self._calls, self._is_folded = known, rest, True

    def _call(self, step: Step, live: set[int]) -> tuple[Callable[..., Numbers], Slots, Slots]:
        """A function for a step, and the slots that it reads and writes."""
        if step.name != KEPT:
            operations, numbers = _size(step)
            self.operations, self.numbers = self.operations + operations, self.numbers + numbers
            return self._function(step), step.inputs, step.outputs
        wanted = tuple(slot in live for slot in step.outputs)
        plan = _plan_of(step.params["jaxpr"], wanted)
        self.operations, self.numbers = (
            self.operations + plan.operations,
            self.numbers + plan.numbers,
        )
        return (
            plan,
            (*itertools.compress(step.inputs, plan.reads),),
            (*itertools.compress(step.outputs, wanted),),
        )

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        if not self._is_folded:
            self._fold()
        slots = self._known | dict(zip(self._inputs, inputs, strict=True))
        for function, reads, writes, dead in self._calls:
            result = function(*[slots[slot] for slot in reads])
            for slot in dead:  # Memory that is freed at once is still in the cache when reused.
                del slots[slot]
            if isinstance(result, list):
                slots.update(zip(writes, result, strict=True))
            else:
                slots[writes[0]] = result
        return [slots[slot] for slot in self._outputs]

    def _function(self, step: Step) -> Callable[..., Numbers]:
        if step.primitive and (function := entrywise(step)):
            return function
        if step.name == "scan" and step.params["length"]:
            inner: Any = functools.partial(
                self._scan, step, _Plan(step.bodies[0], self._constants, takes_all=True)
            )
        else:
            inner = (step.primitive and on_whole_axes(step)) or functools.partial(
                self._by_xla, step, {}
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

    def _by_xla(
        self, step: Step, own_code: dict[Hashable, RowMap], *operands: np.ndarray
    ) -> list[np.ndarray]:
        """One step, compiled by itself. Steps that differ only in their slots share the code."""
        by_row = tuple(x.shape[-1] > 1 for x in operands)
        key = (step.primitive, *step.params.items(), by_row)
        compiled = own_code if step.bodies else _compiled_primitives
        if key not in compiled:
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

            compiled[key] = RowMap(
                function, _COMPILED_LANES, effort="fast_compile" if step.bodies else "usual"
            )
        shared = [x[..., 0] for x in operands if x.shape[-1] == 1]
        own = [np.moveaxis(x, -1, 0) for x in operands if x.shape[-1] > 1]
        count = len(own[0]) if own else 1
        results = compiled[key](shared, (np.zeros(count, bool), own))
        return [np.ascontiguousarray(np.moveaxis(y, 0, -1)) for y in results]


def _plan(jaxpr: Jaxpr, wanted: tuple[bool, ...]) -> _Plan:
    program = read(jaxpr, final=True).without_repeats()
    block = program.block._replace(outputs=(*itertools.compress(program.block.outputs, wanted),))
    return _Plan(_with_fmax(block, program.constants), program.constants)


_plan_of = functools.lru_cache(_KEPT_PLANS)(_plan)


class NumpyMap:
    """`function(shared, row)` on many rows, as a `RowMap` computes it but for rounding."""

    def __init__(self, function: Kernel, shared: PyTree, rows: PyTree) -> None:
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
        jaxpr, self._results = jax.make_jaxpr(full_precision(function), return_shape=True)(
            shared, row
        )
        self._plan = _plan(jaxpr, (True,) * len(jaxpr.out_avals))
        self.operations, self.numbers = self._plan.operations, self._plan.numbers

    @np.errstate(all="ignore")
    def __call__(self, shared: PyTree, rows: PyTree, lanes: int) -> PyTree:
        """The results, computed `lanes` rows at a time."""
        common = [np.asarray(leaf)[..., None] for leaf in jax.tree.leaves(shared)]
        (types, structure), parts = jax.tree.flatten(self._results), []
        count, lanes = len(jax.tree.leaves(rows)[0]), lanes if lanes >= _FEWEST_LANES else 1
        for start in range(0, count, lanes):
            size = min(lanes, count - start)
            # An axis of length 1 marks what all rows share, so a last lone row is doubled, to suit the same code.
            is_whole = size > 1 or lanes == 1
            own = jax.tree.leaves(
                take(rows, slice(start, start + size) if is_whole else [start] * 2)
            )
            inputs = [*common, *(np.ascontiguousarray(np.moveaxis(a, 0, -1)) for a in own)]
            outputs = self._plan(*itertools.compress(inputs, self._plan.reads))
            pairs = zip(outputs, types, strict=True)
            whole_outputs = [np.broadcast_to(y[..., :size], (*t.shape, size)) for y, t in pairs]
            parts.append([np.moveaxis(y, -1, 0) for y in whole_outputs])
        empty = [np.empty((0, *t.shape), t.dtype) for t in types]
        return jax.tree.unflatten(structure, stack_rows([empty, *parts]))


def _size(step: Step) -> tuple[int, int]:
    """The operations in a step, and the numbers that they compute for one row."""
    if step.name == KEPT:
        plan = _plan_of(step.params["jaxpr"], (True,) * len(step.outputs))
        return plan.operations, plan.numbers
    inner = [_size(each) for body in step.bodies for each in body.pruned().steps]
    operations, numbers = (
        step.params.get("length", 1) * sum(size[i] for size in inner) for i in (0, 1)
    )
    own = (
        0
        if step.name == "broadcast_in_dim"
        else sum(math.prod(result.shape) for result in step.types[1])
    )
    return 1 + operations, own + numbers
