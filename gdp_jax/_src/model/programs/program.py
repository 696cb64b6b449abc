"""A traced function as a list of steps, apart from the numbers that it holds.

Two programs that differ only in their constants have the same `form`, and share compiled code.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.scipy import special

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.model.programs.inspection import primitives

SHIFT = "gdp_jax.shift"
"""The name that marks the offset in a logsumexp or a softmax, whose value has no effect on f."""
SEAMLESS = "gdp_jax.seamless"
"""The name that marks a choice between two formulas for one smooth special function."""
REMOVABLE = "gdp_jax.removable"
"""The name that marks a choice between 0 and a product that is right wherever it is finite."""
HELD = "gdp_jax.held"
"""The name that marks any other value that depends on x and is hidden from differentiation."""
SEARCH = "gdp_jax_searchsorted"
"""The name under which a binary search is known again after differentiation."""
SPECIAL_FUNCTIONS: dict[str, tuple[Callable[..., Numbers], int]] = {
    "ndtr": (special.ndtr, 1),
    "log_ndtr": (special.log_ndtr, 1),
    "_betaln": (special.betaln, 2),
    "_gamma_real_impl": (special.gamma, 1),
    "gammasgn": (special.gammasgn, 1),
}
"""JAX's own calls that are kept as one step, named "special", so that bounds can use a plainer formula. Each has
its public function and its number of operands."""
MATRIX_FUNCTIONS = ("solve", "slogdet")
"""These are kept so too, if their matrix depends on x, so that bounds can factor it without exchanging rows."""
MOVES = (
    "broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice", "pad",
    "concatenate", "stack", "tile", "split", "unstack",
)  # fmt: skip
"""The primitives that only move, copy or drop entries, by a pattern that is part of the program."""
Parameters = Mapping[str, Any]
"""Those of a JAX primitive, each of which has its own."""


class Step(NamedTuple):
    """One operation. Values live in numbered slots, which nested blocks can also read."""

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    params: Parameters
    primitive: Any = None
    """JAX's primitive, or None if the operation runs `bodies`."""
    bodies: tuple["Block", ...] = ()
    types: tuple[Sequence[jax.ShapeDtypeStruct], Sequence[jax.ShapeDtypeStruct]] = ((), ())
    """The shapes and types of the inputs, and of the outputs."""


class Block(NamedTuple):
    """A function from slots to slots."""

    inputs: tuple[int, ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def walk(self) -> Iterator[Step]:
        """Every step, those in loops and branches too."""
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.walk()

    def dependents(self, slots: Iterable[int], barriers: Container[str] = ()) -> frozenset[int]:
        """These slots and all that depend on them. A loop's counter does not, whatever else it carries.

        Dependence is not followed through the steps that `barriers` names.
        """
        links, found = collections.defaultdict(list), set(slots)
        for step in self.walk():
            for source, target in () if step.name in barriers else _links(step):
                links[source].append(target)
        waiting = list(found)
        while waiting:
            new = set(links[waiting.pop()]) - found
            found |= new
            waiting += new
        return frozenset(found)

    def pruned(self) -> "Block":
        """The block without the steps on which no output depends."""
        needed, kept = set(self.outputs), []
        for step in reversed(self.steps):
            if needed.intersection(step.outputs):
                kept.append(step._replace(bodies=tuple(body.pruned() for body in step.bodies)))
                needed |= slots_read(kept[-1:])
        return self._replace(steps=tuple(reversed(kept)))


def _links(step: Step) -> Iterator[tuple[int, int]]:
    """The pairs of slots of which a step makes the second depend on the first."""
    inputs, outputs, params = step.inputs, step.outputs, step.params
    if step.name == "scan":
        (body,) = step.bodies
        carry = body.inputs[params["shared"] :][: params["carried"]]
        yield from zip(inputs, body.inputs, strict=True)
        yield from zip(body.outputs, carry, strict=False)
        yield from zip(carry, outputs, strict=False)
        yield from zip(body.outputs, outputs, strict=True)
    elif step.name == "while":
        (test, body), first = step.bodies, params["cond_nconsts"]
        carry = body.inputs[params["body_nconsts"] :]
        yield from zip(inputs[first:], body.inputs, strict=True)
        yield from zip(body.outputs, carry, strict=True)
        yield from zip(inputs[:first] + carry, test.inputs, strict=True)
        yield from zip(carry, outputs, strict=True)
        yield from itertools.product(test.outputs, outputs)
    else:
        # An operand that the bodies do not take, such as the number of a branch, comes first.
        own = len(inputs) - max((len(body.inputs) for body in step.bodies), default=0)
        yield from itertools.product(inputs[:own], outputs)
        for body in step.bodies:
            yield from zip(inputs[own:], body.inputs, strict=True)
            yield from zip(body.outputs, outputs, strict=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A block, its constants by slot, and what identifies it."""

    block: Block
    constants: dict[int, Numbers]
    form: Hashable
    """All but the values of the constants and the custom derivatives."""
    rules: tuple[Any, ...]
    """The Python functions that give custom derivatives, which JAX traces only on demand."""
    fixed: frozenset[int]
    """The slots whose values depend on no input and have no side effect."""

    def __call__(self, *inputs: Numbers) -> list[Numbers]:
        return run(self.block, self.constants, inputs)

    @property
    def calls_python(self) -> bool:
        """Whether it has a callback, which may be inside a call with a custom derivative."""
        steps = list(self.block.walk())
        inner = (primitives(jaxpr) for step in steps for jaxpr in jaxprs_in_params(step.params))
        return any("callback" in name for name in {step.name for step in steps}.union(*inner))

    @functools.cached_property
    def signature(self) -> Hashable:
        """The form with the values of the constants."""
        return self.form, tuple(as_numbers(value).tobytes() for value in self.constants.values())


def as_numbers(constant: Numbers) -> np.ndarray:
    """A constant as a host array; a random key gives its words."""
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)


def slots_read(steps: Sequence[Step]) -> set[int]:
    """The slots that `steps` read, inside their bodies too."""
    slots: set[int] = set()
    for step in steps:
        slots.update(step.inputs)
        for body in step.bodies:
            slots |= slots_read(body.steps) | set(body.outputs)
    return slots


Call = Callable[..., list[Numbers]]


def _scan(params: Parameters, bodies: Sequence[Call], inputs: list[Numbers]) -> list[Numbers]:
    shared, carried = params["shared"], params["carried"]

    def body(carry: list[Numbers], row: list[Numbers]) -> tuple[list[Numbers], list[Numbers]]:
        outputs = bodies[0](*inputs[:shared], *carry, *row)
        return outputs[:carried], outputs[carried:]

    carry, rows = inputs[shared : shared + carried], inputs[shared + carried :]
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = jax.lax.scan(body, carry, rows, **options)
    return [*carry, *rows]


def _while(params: Parameters, bodies: Sequence[Call], inputs: list[Numbers]) -> list[Numbers]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: bodies[0](*inputs[:first], *carry)[0],
        lambda carry: bodies[1](*inputs[first:second], *carry),
        inputs[second:],
    )


def _cond(_: Parameters, bodies: Sequence[Call], inputs: list[Numbers]) -> list[Numbers]:
    return jax.lax.switch(inputs[0], [functools.partial(body, *inputs[1:]) for body in bodies])


def _fail_if(_: Parameters, bodies: Sequence[Call], inputs: list[Numbers]) -> list[Numbers]:
    """The body's outputs, made NaN if a solver has failed."""
    failed = jnp.any(inputs[0])
    return [
        jnp.where(failed, np.array(np.nan, output.dtype), output)
        if jnp.issubdtype(output.dtype, jnp.inexact)
        else output
        for output in bodies[0](*inputs[1:])
    ]


def _searchsorted(_: Parameters, bodies: Sequence[Call], inputs: list[Numbers]) -> list[Numbers]:
    """The search as a call of its own, so that it is still known by name after differentiation."""

    def searchsorted(*operands: Numbers) -> list[Numbers]:
        return bodies[0](*operands)

    searchsorted.__name__ = SEARCH
    return jax.jit(searchsorted)(*jax.lax.stop_gradient(inputs))


_CONTROL_FLOW: dict[str, Callable[[Parameters, Sequence[Call], list[Numbers]], list[Numbers]]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "remat": lambda params, bodies, inputs: jax.checkpoint(bodies[0], **params)(*inputs),
    "fail_if": _fail_if,
    "searchsorted": _searchsorted,
    "special": lambda _, bodies, inputs: bodies[0](*inputs),
}


def bind(step: Step, *inputs: Numbers) -> list[Numbers]:
    """The outputs of a step that is one primitive."""
    result = step.primitive.bind(*inputs, **step.primitive.get_bind_params(dict(step.params)))
    return list(result) if step.primitive.multiple_results else [result]


Overrides = Mapping[str, Callable[..., list[Numbers]]]
BlockCall = Callable[[Block, Sequence[Numbers]], list[Numbers]]
"""Runs a block that may read the slots round it."""


def run_control_flow(step: Step, inputs: Sequence[Numbers], call: BlockCall) -> list[Numbers]:
    """The outputs of a step that has bodies."""
    bodies = [lambda *operands, body=body: call(body, operands) for body in step.bodies]
    return _CONTROL_FLOW[step.name](step.params, bodies, list(inputs))


def run(
    block: Block,
    known: Mapping[int, Numbers],
    inputs: Sequence[Numbers],
    overrides: Overrides | None = None,
) -> list[Numbers]:
    """The outputs of `block`, given the `known` slots.

    `overrides[name](step, *inputs)` stands in for each step of that name. If the step has bodies, it
    is also given `call`, a `BlockCall`.
    """
    slots, overrides = {**known, **dict(zip(block.inputs, inputs, strict=True))}, overrides or {}

    def call(body: Block, operands: Sequence[Numbers]) -> list[Numbers]:
        return run(body, slots, operands, overrides)

    for step in block.steps:
        operands = [slots[slot] for slot in step.inputs]
        if step.primitive is not None:
            outputs = overrides.get(step.name, bind)(step, *operands)
        elif step.name in overrides:
            outputs = overrides[step.name](step, *operands, call=call)
        else:
            outputs = run_control_flow(step, operands, call)
        slots.update(zip(step.outputs, outputs, strict=True))
    return [jnp.asarray(slots[slot]) for slot in block.outputs]
