"""Run a program on bounds in place of numbers."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gdp_jax._src.model.programs.program import Block, Program, Step, run
from gdp_jax._src.proof.intervals import rules, symbols
from gdp_jax._src.proof.intervals.bounds import (
    PARTIAL,
    VOID,
    Bounds,
    Dependence,
    NoRule,
    Operand,
    as_bounds,
    choose,
    dimension_of,
    hull,
    state_if,
    tightened,
    unknown,
    whole,
    with_form,
)
from gdp_jax._src.proof.intervals.decisions import Cases, select

_MOST_SETTLED = 3
"""The most look-ups that are taken case by case. Each doubles the work."""
_DECISIONS = ("lt", "le", "gt", "ge", "eq", "ne", "is_finite", "floor", "ceil", "round", "sign")


@dataclasses.dataclass(frozen=True)
class _Scope:
    """What a block can see."""

    slots: Mapping[int, Operand]
    dependence: Mapping[int, Dependence]
    """For the slots that depend on x."""
    dimension: int | None
    """d, if bounds keep forms."""
    cases: Cases
    symbols: Mapping[int, int]
    """The first noise symbol of each slot that gets some."""

    def call(self, block: Block, inputs: Sequence[Operand]) -> list[Operand]:
        slots = self.filled(block, inputs)
        return [slots[slot] for slot in block.outputs]

    def filled(self, block: Block, inputs: Sequence[Operand]) -> dict[int, Operand]:
        """Every slot, once the block has run."""
        slots = {**self.slots, **dict(zip(block.inputs, inputs, strict=True))}
        for step in block.steps:
            operands = [slots[slot] for slot in step.inputs]
            if step.primitive is not None:
                varies = [self.dependence.get(slot, Dependence.NONE) for slot in step.inputs]
                outputs = rules.apply(step, operands, self.cases, varies)
            else:
                inner = dataclasses.replace(self, slots=slots)
                outputs = _CONTROL_FLOW[step.name](inner, step, operands)
            for slot, output in zip(step.outputs, outputs, strict=True):
                is_shared = slot in self.symbols and isinstance(output, Bounds)
                slots[slot] = (
                    symbols.with_symbols(output, self.symbols[slot]) if is_shared else output
                )
        return slots

    def without_cases(self) -> "_Scope":
        """For loops and branches, in which the open look-ups cannot be numbered."""
        return dataclasses.replace(self, cases=Cases())


class _Promoted(Exception):
    """A loop has made bounds of an integer that it was carrying as a constant."""


def _loop(
    scope: _Scope, carry: list[Operand], run_loop: Callable[..., list[Operand]]
) -> list[Operand]:
    """`run_loop(carry, conform)`, where `conform` gives a new carry the structure of the first."""
    bounded = [isinstance(x, Bounds) or jnp.issubdtype(x.dtype, jnp.floating) for x in carry]

    def conform(values: Sequence[Operand]) -> list[Operand]:
        promoted = [i for i, x in enumerate(values) if isinstance(x, Bounds) and not bounded[i]]
        for i in promoted:
            bounded[i] = True
        if promoted:
            raise _Promoted
        return [
            with_form(x, scope.dimension) if b else x for x, b in zip(values, bounded, strict=True)
        ]

    while True:
        try:
            return run_loop(conform(carry), conform)
        except _Promoted:
            continue


def _scan(scope: _Scope, step: Step, operands: list[Operand]) -> list[Operand]:
    shared, end = step.params["shared"], step.params["shared"] + step.params["carried"]

    def run_loop(carry: list[Operand], conform: Callable[..., list[Operand]]) -> list[Operand]:
        def body(carry: list[Operand], row: list[Operand]) -> tuple[list[Operand], list[Operand]]:
            inputs = [*operands[:shared], *carry, *row]
            outputs = scope.without_cases().call(step.bodies[0], inputs)
            return conform(outputs[: len(carry)]), outputs[len(carry) :]

        length, reverse = step.params["length"], step.params["reverse"]
        carry, rows = jax.lax.scan(body, carry, operands[end:], length, reverse)
        return [*carry, *rows]

    return _loop(scope, operands[shared:end], run_loop)


def _while(scope: _Scope, step: Step, operands: list[Operand]) -> list[Operand]:
    """Only a loop that counts its steps, so that their number is the same throughout a box."""
    first = step.params["cond_nconsts"]
    second, inner = first + step.params["body_nconsts"], scope.without_cases()

    def goes_on(carry: list[Operand]) -> jax.Array:
        (verdict,) = inner.call(step.bodies[0], [*operands[:first], *carry])
        if isinstance(verdict, Bounds):
            raise NoRule("while_loop that stops on a computed number")
        return verdict

    def run_loop(carry: list[Operand], conform: Callable[..., list[Operand]]) -> list[Operand]:
        def body(carry: list[Operand]) -> list[Operand]:
            inputs = [*operands[first:second], *carry]
            return conform(inner.call(step.bodies[1], inputs))

        return jax.lax.while_loop(goes_on, body, carry)

    return _loop(scope, operands[second:], run_loop)


def _cond(scope: _Scope, step: Step, operands: list[Operand]) -> list[Operand]:
    branches = [scope.without_cases().call(body, operands[1:]) for body in step.bodies]
    return [select(operands[0], *outputs) for outputs in zip(*branches, strict=True)]


def _fail_if(scope: _Scope, step: Step, operands: list[Operand]) -> list[Operand]:
    failed = as_bounds(operands[0])
    state = jnp.maximum(state_if(failed.low.any(), VOID), state_if(failed.high.any(), PARTIAL))
    outputs = map(as_bounds, scope.call(step.bodies[0], operands[1:]))
    return [x._replace(state=jnp.maximum(x.state, state)) if x.is_real else x for x in outputs]


def _searchsorted(scope: _Scope, step: Step, operands: list[Operand]) -> list[Operand]:
    """A binary search never moves left as its query grows."""
    *others, query = operands  # Constants of the body come first, and then the table.
    if len(step.outputs) != 1 or any(isinstance(x, Bounds) for x in others):
        raise NoRule("searchsorted in a table that varies")
    if not isinstance(query, Bounds):
        return run(step.bodies[0], scope.slots, operands)
    query = tightened(query)
    if query.is_real and query.low.dtype != jnp.result_type(others[-1]):
        raise NoRule("searchsorted in a table of another precision")
    low, high = (run(step.bodies[0], scope.slots, [*others, end])[0] for end in query[:2])
    vague = unknown(low.shape, low.dtype)
    return [choose(query.state < PARTIAL, whole(*scope.cases.settle(low, high)), vague)]


_CONTROL_FLOW: dict[str, Callable[[_Scope, Step, list[Operand]], list[Operand]]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "remat": lambda scope, step, operands: scope.call(step.bodies[0], operands),
    "fail_if": _fail_if,
    "searchsorted": _searchsorted,
}


class Evaluated(NamedTuple):
    """Bounds on a program's outputs, and on all that its outer steps compute."""

    outputs: list[Bounds]
    block: Block
    slots: Mapping[int, Operand]


def evaluate(
    program: Program, constants: Sequence[Operand], x: Bounds, sharing: bool = False
) -> Evaluated:
    """Run a final program whose last input is x; if `sharing`, with more noise symbols. Raises `NoRule`."""
    block, d, firsts = program.block, dimension_of(x), dict[int, int]()
    if sharing and x.form and x.form.slopes is not None and d:
        firsts, d = symbols.places(block, d)
        x = x._replace(
            form=x.form._replace(slopes=jnp.pad(x.form.slopes, [(0, 0), (0, d - len(x.low))]))
        )
    dependence = dict.fromkeys(block.dependents(block.inputs[-1:]), Dependence.STEPWISE)
    gradual = block.dependents(block.inputs[-1:], _DECISIONS)
    dependence |= dict.fromkeys(gradual, Dependence.GRADUAL)

    def in_case(cases: Cases) -> Evaluated:
        slots = _Scope(
            program.constants, dependence, d, cases, {} if cases.is_settling else firsts
        ).filled(block, [*constants, x])
        return Evaluated([with_form(slots[slot], d) for slot in block.outputs], block, slots)

    unsettled = Cases()
    whole_box = in_case(unsettled)
    if not unsettled.looks_up:
        return whole_box
    bits = min(len(x.low) + 1, _MOST_SETTLED)

    def numbered(number: jax.Array) -> tuple[list[Bounds], Operand]:
        cases = Cases(number, bits)
        return in_case(cases).outputs, cases.open

    stacked, open_ones = jax.vmap(numbered)(jnp.arange(2**bits))
    each = [jax.tree.map(lambda part, i=i: part[i], stacked) for i in range(2**bits)]
    joined = [functools.reduce(hull, outputs) for outputs in zip(*each, strict=True)]
    outputs = [choose(open_ones[0] > 0, *pair) for pair in zip(joined, each[0], strict=True)]
    return whole_box._replace(outputs=outputs)
