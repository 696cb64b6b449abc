"""Write a program on a tape. Loops are unrolled, and both sides of a branch are written.

Real constants become nodes whose values can be replaced, so one tape serves any `args` of one shape.
A call with a custom derivative is written as the function that it computes.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from gdp_jax._src.model.programs import program
from gdp_jax._src.model.programs.program import MOVES, Block, Step, bind
from gdp_jax._src.model.programs.reading import read
from gdp_jax._src.proof.tape import arrays, entrywise, matrices, primitives
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.complex_numbers import Complex
from gdp_jax._src.proof.tape.nodes import Nodes, Recorder
from gdp_jax._src.proof.tape.primitives import Value, as_complex, is_complex

_MOST_TURNS = 100_000
"""Of a `while_loop`, each of which is written on its own."""
_OPENED_WHEN_FINAL = ("custom_linear_solve", "linear_solve", "vprim")
_CHOICES = {program.SEAMLESS: op.SEAM, program.REMOVABLE: op.REMOVABLE}


@dataclasses.dataclass(frozen=True, eq=False)
class _Marked(Nodes):
    """A condition that chooses between two formulas for one function."""

    code: int = op.SEAM


def _is_written(value: Value) -> bool:
    return isinstance(value, Nodes | Complex)


def _row(value: Value, number: int) -> Value:
    return (
        Complex(*(part[number] for part in value)) if isinstance(value, Complex) else value[number]
    )


@dataclasses.dataclass(frozen=True)
class Lowering:
    """The state in which a block is written."""

    recorder: Recorder
    slots: Mapping[int, Value]
    is_eager: bool = False
    """Whether to compute at once all that does not depend on x."""
    hides: bool = True
    """Whether `stop_gradient` does. Inside a call that has its own derivative, it is only a means to that."""
    may_factor: bool = False
    """Whether the order of a matrix's rows has no effect on the results."""

    def call(self, block: Block, inputs: Sequence[Value]) -> list[Value]:
        """The outputs of a block. Raises `NoRule` if it has no bound."""
        slots = {**self.slots, **dict(zip(block.inputs, inputs, strict=True))}
        inner = dataclasses.replace(self, slots=slots)
        for step in block.steps:
            operands = [slots[slot] for slot in step.inputs]
            write = inner._control if step.primitive is None else inner._primitive
            slots.update(zip(step.outputs, write(step, operands), strict=True))
        return [slots[slot] for slot in block.outputs]

    def _known(self, value: Value, like: jax.ShapeDtypeStruct) -> Value | None:
        """The numbers of a value, if it is made of constants."""
        if not _is_written(value):
            return value
        parts = [self.recorder.known(part) for part in self._parts(value, like)]
        if any(part is None for part in parts):
            return None
        return np.asarray(parts[0] + 1j * parts[1] if parts[1:] else parts[0]).astype(like.dtype)  # type: ignore[operator]

    def _computed(self, step: Step, operands: list[Value]) -> list[Value] | None:
        """What JAX makes of a primitive, if its operands are constants."""
        known = list(map(self._known, operands, step.types[0]))
        if any(value is None for value in known) or "callback" in step.name:
            return None
        self.recorder.has_read_data |= any(map(_is_written, operands))
        if step.name in MOVES and all(isinstance(value, np.ndarray) for value in known):
            return arrays.move(step, *known)  # type: ignore[arg-type]
        is_key = functools.partial(jax.dtypes.issubdtype, b=jax.dtypes.extended)
        return [x if is_key(x.dtype) else np.asarray(x) for x in bind(step, *known)]

    def _opened(self, step: Step, operands: list[Value]) -> list[Value]:
        jaxpr, final = step.params.get("call_jaxpr"), step.name in _OPENED_WHEN_FINAL
        if final:
            jaxpr = jax.make_jaxpr(functools.partial(bind, step))(*step.types[0])
        inner = read(jaxpr, final)
        within = dataclasses.replace(self, slots=inner.constants, hides=False)
        return within.call(inner.block.pruned(), operands)

    def _marked(self, mark: str, x: Value) -> Value:
        if isinstance(x, Complex):
            return Complex(*(self._marked(mark, part) for part in x))
        if not isinstance(x, Nodes):
            return x
        if mark in _CHOICES:
            return _Marked(x.recorder, x.ids, _CHOICES[mark])
        if mark == program.SHIFT:
            return x.to(op.SHIFT)
        return x.to(op.HELD) if mark == program.HELD and self.hides else x

    def _primitive(self, step: Step, operands: list[Value]) -> list[Value]:
        name, first = step.name, next(iter(operands), None)
        if name in primitives.IDENTITIES:
            return operands
        if name == "name":
            return [self._marked(step.params["name"], first)]
        if name in ("custom_jvp_call", "custom_vjp_call", *_OPENED_WHEN_FINAL):
            return self._opened(step, operands)
        if isinstance(first, _Marked) and not is_complex(step.types[1][0]):
            if name == "select_n":
                return [first.choose(*operands[1:], code=first.code)]
            if name == "broadcast_in_dim":
                return [dataclasses.replace(first, ids=arrays.move(step, first.ids)[0])]
        is_counting = not any(
            _is_written(x) or x.dtype.kind in "fc" for x in operands if not isinstance(x, jax.Array)
        )
        if (is_counting or self.is_eager) and (results := self._computed(step, operands)):
            return results
        try:
            if name == "lu" and self.may_factor and isinstance(first, Nodes):
                return matrices.lu(first)
            return primitives.write(self.recorder, step, operands)
        except op.NoRule:
            if (results := self._computed(step, operands)) is None:
                raise
            return results

    def _parts(self, value: Value, like: jax.ShapeDtypeStruct) -> list[Nodes]:
        if jax.dtypes.issubdtype(like.dtype, jax.dtypes.extended):
            raise op.NoRule("a random key that depends on x")
        return (
            [*as_complex(self.recorder, value)]
            if is_complex(like)
            else [self.recorder.nodes(value)]
        )

    def _flat(
        self, values: Sequence[Value], types: Sequence[jax.ShapeDtypeStruct]
    ) -> list[np.ndarray]:
        pairs = zip(values, types, strict=True)
        return [part.ids for value, like in pairs for part in self._parts(value, like)]

    def _whole(
        self, flat: Sequence[np.ndarray], types: Sequence[jax.ShapeDtypeStruct]
    ) -> list[Value]:
        """The inverse of `_flat`."""
        parts = (Nodes(self.recorder, np.asarray(ids)) for ids in flat)
        return [
            Complex(next(parts), next(parts)) if is_complex(like) else next(parts) for like in types
        ]

    def _repeated(self, step: Step, operands: list[Value]) -> list[Value]:
        """A scan, whose body is written once and then copied for all its rows at once."""
        recorder, shared, way = (
            self.recorder,
            step.params["shared"],
            -1 if step.params["reverse"] else 1,
        )
        types, carried = step.types[0][shared:], step.params["carried"]
        carry = self._flat(operands[shared:][:carried], types[:carried])
        rows = [ids[::way] for ids in self._flat(operands[shared + carried :], types[carried:])]
        start = recorder.size
        blanks = [
            recorder.write(op.COPY, 0 * ids).ids for ids in (*carry, *(each[0] for each in rows))
        ]
        outputs = self.call(step.bodies[0], [*operands[:shared], *self._whole(blanks, types)])
        outputs = self._flat(outputs, step.types[1])
        in_each = recorder.repeat(start, step.params["length"])
        made = list(map(in_each, outputs))
        fed = [
            np.concatenate([first[None], later[:-1]])
            for first, later in zip(carry, made, strict=False)
        ]
        for blank, sources in zip(blanks, (*fed, *rows), strict=True):
            recorder.link(in_each(blank), sources)
        results = [ids[-1] if i < len(carry) else ids[::way] for i, ids in enumerate(made)]
        return self._whole(results, step.types[1])

    def _row_by_row(self, step: Step, operands: list[Value]) -> list[Value]:
        """A scan in which something has no bound, but may be a constant in each row."""
        shared, carried, way = (
            step.params["shared"],
            step.params["carried"],
            -1 if step.params["reverse"] else 1,
        )
        carry, inner, rows = (
            operands[shared:][:carried],
            dataclasses.replace(self, is_eager=True),
            [],
        )
        types = step.types[1][carried:]
        for number in range(step.params["length"])[::way]:
            own = [_row(value, number) for value in operands[shared + carried :]]
            outputs = inner.call(step.bodies[0], [*operands[:shared], *carry, *own])
            carry = outputs[:carried]
            rows.append(self._flat(outputs[carried:], types))
        if not rows:
            return [*carry, *(np.zeros(like.shape, like.dtype) for like in types)]
        return [
            *carry,
            *self._whole([np.stack(ids[::way]) for ids in zip(*rows, strict=True)], types),
        ]

    def _while(self, step: Step, operands: list[Value]) -> list[Value]:
        """Only a loop whose number of turns is the same throughout a box."""
        first = step.params["cond_nconsts"]
        second, inner = (
            first + step.params["body_nconsts"],
            dataclasses.replace(self, is_eager=True),
        )
        carry = operands[second:]
        for turns in itertools.count():
            (goes_on,) = inner.call(step.bodies[0], [*operands[:first], *carry])
            if _is_written(goes_on) or np.ndim(goes_on) or turns > _MOST_TURNS:
                raise op.NoRule("while_loop that stops on a computed number")
            if not goes_on:
                break
            carry = inner.call(step.bodies[1], [*operands[first:second], *carry])
        return carry

    def _chosen(self, number: Nodes, cases: list[list[Value]], step: Step) -> list[Value]:
        flat = zip(*(self._flat(case, step.types[1]) for case in cases), strict=True)
        chosen = [number.choose(*(Nodes(self.recorder, ids) for ids in each)).ids for each in flat]
        return self._whole(chosen, step.types[1])

    def _search(self, step: Step, operands: list[Value]) -> list[Value]:
        *_, table, query = step.types[0]
        if len(step.outputs) != 1 or table.ndim != 1 or step.types[1][0].shape != query.shape:
            raise op.NoRule("searchsorted in several tables at once")
        # A query that equals every entry shows on which side of them it goes.
        zeros = [np.zeros(like.shape, like.dtype) for like in step.types[0]]
        known = {
            slot: self.slots[slot]
            for slot in program.slots_read([step]) - set(step.inputs)
            if slot in self.slots
        }
        known = {slot: self._known(value, query) for slot, value in known.items()}
        side = np.any(jax.jit(functools.partial(program.run, step.bodies[0], known))(zeros)[0])
        entries, queries = map(self.recorder.nodes, operands[-2:])
        return [arrays.search(entries, queries, bool(side))]

    def _control(self, step: Step, operands: list[Value]) -> list[Value]:
        recorder, bodies = self.recorder, step.bodies
        match step.name:
            case "scan":
                try:
                    if step.params["length"] > 1:
                        return dataclasses.replace(self, is_eager=False)._repeated(step, operands)
                except op.TooLarge:
                    raise
                except op.NoRule:
                    pass  # Any that is no fault of the copying is met again below.
                return self._row_by_row(step, operands)
            case "while":
                return self._while(step, operands)
            case "cond" if not isinstance(operands[0], Nodes):
                return self.call(
                    bodies[int(np.clip(operands[0], 0, len(bodies) - 1))], operands[1:]
                )
            case "cond":
                number = operands[0].maximum(0).minimum(len(bodies) - 1)
                return self._chosen(
                    number, [self.call(body, operands[1:]) for body in bodies], step
                )
            case "fail_if":
                failed = ~recorder.nodes(operands[0]).equals(0).moved(np.ravel).total(
                    op.PRODUCT, 1.0
                )
                results = self.call(bodies[0], operands[1:])
                return [
                    failed.choose(x, np.nan)
                    if isinstance(x, Nodes) and like.dtype.kind == "f"
                    else x
                    for x, like in zip(results, step.types[1], strict=True)
                ]
            case "searchsorted":
                return self._search(step, operands)
            case "special" if step.params["name"] in entrywise.SPECIAL:
                return [entrywise.SPECIAL[step.params["name"]](*map(recorder.nodes, operands))]
            case "special":
                # JAX hides the factors from differentiation, and makes up for that by rules of its own.
                return dataclasses.replace(self, hides=False, may_factor=True).call(
                    bodies[0], operands
                )
        return self.call(bodies[0], operands)  # remat
