"""Take out of a `scan` all that need not be done in order, and do it for every row at once.

In a likelihood over a series, only the recursion for the state is sequential. The densities, and
their running sum, are most of the work.

Reference: Allen and Kennedy, Optimizing Compilers for Modern Architectures (2001), section 6.2.2.
"""

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.programs.program import Block, BlockCall, Step, run_control_flow, slots_read

_BY_ROW = ("while", "cond", "fail_if")
"""Under `vmap` these would run for rows that do not ask for them."""


def _running_sums(body: Block, carry: Sequence[int]) -> dict[int, int]:
    """For each carried real number that is only added to: its place in the carry, and the slot of the term."""
    reads = [slot for step in body.walk() for slot in step.inputs]
    ends = [slot for step in body.walk() for inner in step.bodies for slot in inner.outputs]
    uses, terms = collections.Counter([*reads, *ends, *body.outputs]), {}
    for step in body.steps:
        for place, (old, new) in enumerate(zip(carry, body.outputs, strict=False)):
            adds = step.name == "add" and step.outputs == (new,) and old in step.inputs
            if adds and uses[old] == uses[new] == 1 and step.types[1][0].dtype.kind == "f":
                terms[place] = step.inputs[1 - step.inputs.index(old)]
    return terms


def _needs(block: Block, among: set[int]) -> tuple[int, ...]:
    return tuple(sorted((slots_read(block.steps) | set(block.outputs)) & among))


def _written(steps: Sequence[Step]) -> set[int]:
    return {slot for step in steps for slot in step.outputs}


def split_scan(step: Step, *operands: Numbers, call: BlockCall) -> list[Numbers]:
    """The outputs of a scan, from a map over its rows, the bare recursion, and another map."""
    body, length = step.bodies[0].pruned(), step.params["length"]
    if not length or any(inner.name in _BY_ROW for inner in body.walk()):
        return run_control_flow(step, operands, call)
    first, carried = step.params["shared"], step.params["carried"]
    shared, carry, rows = (
        body.inputs[:first],
        body.inputs[first:][:carried],
        body.inputs[first + carried :],
    )
    given, terms = dict(zip(body.inputs, operands, strict=True)), _running_sums(body, carry)
    state = {old: body.outputs[place] for place, old in enumerate(carry) if place not in terms}

    def part(inputs: Sequence[int], steps: Sequence[Step], outputs: Sequence[int]) -> Block:
        return Block((*shared, *inputs), tuple(steps), tuple(outputs)).pruned()

    def apply(block: Block, *inputs: Numbers) -> list[Numbers]:
        return call(block, [*operands[:first], *inputs])

    def for_each_row(block: Block, *columns: Numbers) -> list[Numbers]:
        return jax.vmap(lambda *row: apply(block, *row), axis_size=length)(*columns)

    in_order = _reached(body, set(state))
    of_rows = _reached(body, set(rows)) - in_order
    recursion = part(
        (), [s for s in body.steps if of_rows.isdisjoint(s.outputs)], [*state.values()]
    )
    inside = _written(recursion.steps) & in_order | set(state)
    ends = [*terms.values(), *body.outputs[carried:]]
    after = part((), [s for s in body.steps if inside.isdisjoint(s.outputs)], ends)
    fed, kept = _needs(recursion, of_rows), _needs(after, inside)
    recursion = part((*state, *fed), recursion.steps, (*state.values(), *kept))

    def advance(old: list[Numbers], row: list[Numbers]) -> tuple[list[Numbers], list[Numbers]]:
        outputs = apply(recursion, *old, *row)
        return outputs[: len(state)], outputs[len(state) :]

    columns = [given[slot] for slot in rows]
    feed = for_each_row(part(rows, body.steps, fed), *columns)
    last, path = jax.lax.scan(
        advance, [given[s] for s in state], feed, length, step.params["reverse"]
    )
    results = for_each_row(part((*rows, *kept), after.steps, ends), *columns, *path)
    given.update(zip(state, last, strict=True))
    for place, column in zip(terms, results, strict=False):
        given[carry[place]] = given[carry[place]] + jnp.sum(column, axis=0)
    return [*(given[slot] for slot in carry), *results[len(terms) :]]


def _reached(body: Block, slots: set[int]) -> set[int]:
    """These slots, and all outputs of any step that reads one that is reached."""
    found = set(slots)
    for step in body.steps:
        if not found.isdisjoint(slots_read([step])):
            found.update(step.outputs)
    return found
