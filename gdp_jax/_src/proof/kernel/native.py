"""How the kernel's Python becomes machine code.

Records are passed as one pointer, and their arrays are bare pointers too, which compile several times as fast as
Numba's arrays. Nothing checks an index. `fastmath` is off, as it would reorder the sums whose errors are bounded.
"""

import functools
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from gdp_jax._src.proof.kernel import records
from gdp_jax._src.proof.kernel.records import LANES

F = TypeVar("F", bound=Callable[..., Any])
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_WORD, _VECTOR = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)


class RecordPointer(types.Type):
    """The type of a pointer to the slots of one class of `records`."""

    def __init__(self, record: str) -> None:
        self.record = record
        super().__init__(name=record)


@register_model(RecordPointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordPointer) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


def numba_type(annotation: Any) -> Any:
    """That of a field or of an argument."""
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if typing.get_origin(annotation) is typing.Annotated:
        return types.CPointer(numba.from_dtype(annotation.__metadata__[0]))
    return RecordPointer(annotation.__name__)


@functools.cache
def _fields(record: str) -> dict[str, tuple[int, Any]]:
    annotations = getattr(records, record).__annotations__
    return {name: (i, numba_type(kind)) for i, (name, kind) in enumerate(annotations.items())}


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordPointer

    def generic_resolve(self, kind: RecordPointer, name: str) -> Any:
        return _fields(kind.record).get(name, (0, None))[1]


def _slot(
    context: Any, builder: Any, kind: RecordPointer, record: Any, name: str
) -> tuple[Any, Any]:
    place, field = _fields(kind.record)[name]
    pointer = builder.gep(record, [_WORD(place)])
    return builder.bitcast(pointer, context.get_value_type(field).as_pointer()), field


@lower_getattr_generic(RecordPointer)
def _get(context: Any, builder: Any, kind: RecordPointer, record: Any, name: str) -> Any:
    pointer, field = _slot(context, builder, kind, record, name)
    value = builder.load(pointer)
    if not isinstance(field, types.Number):  # The kernel never changes an address.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(RecordPointer)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    pointer, field = _slot(context, builder, signature.args[0], arguments[0], name)
    builder.store(context.cast(builder, arguments[1], signature.args[1], field), pointer)


def compiled(function: F, **options: bool) -> F:
    """A function for the kernel's own use. It is compiled once, for its annotations, when an entry needs it."""
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options, **OPTIONS)(
        function
    )
    arguments = tuple(
        numba_type(kind) for name, kind in function.__annotations__.items() if name != "return"
    )
    template = dispatcher.get_call_template
    # Numba would compile it again for each width of integer, and for each literal.
    dispatcher.get_call_template = lambda *_: template(arguments, {})
    return dispatcher


def inlined(function: F) -> F:
    """The same, for one that takes less time than a call."""
    return compiled(function, forceinline=True)


def _instruction(result: Any, emit: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    return result(*arguments), lambda context, builder, signature, values: emit(builder, *values)


@intrinsic
def at(_: Any, pointer: Any, offset: Any) -> Any:
    """The array that starts so many entries on."""
    return _instruction(pointer, lambda builder, p, i: builder.gep(p, [i]), pointer, types.int64)


def _llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _compared(relation: str) -> Any:
    @intrinsic
    def chosen(_: Any, a: Any, b: Any) -> Any:
        kind = types.float64 if types.float64 in (a, b) else types.int64

        def emit(builder: Any, x: Any, y: Any) -> Any:
            compare = builder.fcmp_ordered if kind == types.float64 else builder.icmp_signed
            return builder.select(compare(relation, x, y), x, y)

        return _instruction(kind, emit, kind, kind)

    return chosen


least, most = _compared("<"), _compared(">")
"""The minimum and the maximum of two numbers. If either is NaN, they give the second."""


def _of_reals(name: str) -> Any:
    @intrinsic
    def function(_: Any, x: Any) -> Any:
        real = types.float64
        return _instruction(
            real, lambda builder, v: _llvm(builder, f"llvm.{name}.f64", v.type, v), real
        )

    return function


floor, ceil, truncate, nearest = map(_of_reals, ("floor", "ceil", "trunc", "rint"))


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""
    real = types.float64
    return _instruction(
        real, lambda builder, *v: _llvm(builder, "llvm.fma.f64", v[0].type, *v), real, real, real
    )


@intrinsic
def bits_of(_: Any, x: Any) -> Any:
    """A real number's 64 bits."""
    return _instruction(types.int64, lambda builder, v: builder.bitcast(v, _WORD), types.float64)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""
    return _instruction(
        types.int64, lambda builder, v: builder.cttz(v, ir.IntType(1)(0)), types.int64
    )


@intrinsic
def leading_zeros(_: Any, word: Any) -> Any:
    """The bits above the highest that is set."""
    return _instruction(
        types.int64, lambda builder, v: builder.ctlz(v, ir.IntType(1)(0)), types.int64
    )


def _call_at(builder: Any, address: Any, *values: Any) -> Any:
    kind = ir.FunctionType(_WORD, [value.type for value in values])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), values)


@intrinsic
def call_step(_: Any, address: Any, work: Any) -> Any:
    """Call the contractor at an address, with the `Work` at another."""
    return _instruction(types.int64, _call_at, types.int64, types.int64)


@intrinsic
def call_entry(_: Any, address: Any, record: Any) -> Any:
    """The same, given the record itself."""
    return _instruction(types.int64, _call_at, types.int64, record)


@intrinsic
def call_rule(_: Any, address: Any, task: Any, code: Any, state: Any, memo: Any, out: Any) -> Any:
    """Call `decisions.rule` or `curves.rule` at its address, so that neither is compiled until a tape needs it."""
    return _instruction(types.int64, _call_at, *[types.int64] * 4, memo, out)


def _over_lanes(builder: Any, count: Any, body: Callable[..., None], *arrays: Any) -> None:
    with cgutils.for_range_slice(builder, _WORD(0), count, _WORD(LANES)) as (index, _):
        body(*(builder.bitcast(builder.gep(a, [index]), _VECTOR.as_pointer()) for a in arrays))


def _spread(builder: Any, number: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _load(builder: Any, pointer: Any, is_absolute: bool = False) -> Any:
    vector = builder.load(pointer, align=8)
    return _llvm(builder, f"llvm.fabs.v{LANES}f64", _VECTOR, vector) if is_absolute else vector


def _accumulated(builder: Any, total: Any, a: Any, b: Any) -> None:
    new = _llvm(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, a, b, _load(builder, total))
    builder.store(new, total, align=8)


def _adding(is_absolute: bool) -> Any:
    @intrinsic
    def add(_: Any, target: Any, source: Any, factor: Any, count: Any) -> Any:
        def emit(builder: Any, to: Any, of: Any, number: Any, size: Any) -> None:
            spread = _spread(builder, number)
            _over_lanes(
                builder,
                size,
                lambda p, q: _accumulated(builder, p, spread, _load(builder, q, is_absolute)),
                to,
                of,
            )

        return _instruction(types.void, emit, target, source, types.float64, types.int64)

    return add


add_scaled, add_scaled_sizes = _adding(False), _adding(True)
"""`target += factor * source`, and the same with `abs(source)`, for a `count` that is a multiple of `LANES`."""


def _summed(builder: Any, count: Any, factors: Callable[..., tuple[Any, Any]], *arrays: Any) -> Any:
    total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
    _over_lanes(builder, count, lambda *p: _accumulated(builder, total, *factors(*p)), *arrays)
    vector = builder.load(total)
    parts = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES)]
    return builder.fadd(builder.fadd(*parts[::2]), builder.fadd(*parts[1::2]))


@intrinsic
def dot(_: Any, first: Any, second: Any, count: Any) -> Any:
    """The inner product, likewise."""

    def emit(builder: Any, a: Any, b: Any, size: Any) -> Any:
        return _summed(builder, size, lambda p, q: (_load(builder, p), _load(builder, q)), a, b)

    return _instruction(types.float64, emit, first, second, types.int64)


@intrinsic
def size_of(_: Any, array: Any, count: Any) -> Any:
    """The sum of the absolute values, likewise."""

    def emit(builder: Any, a: Any, size: Any) -> Any:
        return _summed(
            builder, size, lambda p: (_load(builder, p, True), _VECTOR([1.0] * LANES)), a
        )

    return _instruction(types.float64, emit, array, types.int64)


@intrinsic
def clear(_: Any, array: Any, count: Any) -> Any:
    """Set to zero, likewise."""

    def emit(builder: Any, a: Any, size: Any) -> None:
        # With a constant zero LLVM would call `memset`, whose masked stores stall the loads that follow.
        real = ir.DoubleType()
        zeros = _spread(builder, builder.fmul(builder.sitofp(size, real), real(0.0)))
        _over_lanes(builder, size, lambda p: builder.store(zeros, p, align=8), a)

    return _instruction(types.void, emit, array, types.int64)


@intrinsic
def copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy any number of entries."""

    def emit(builder: Any, to: Any, of: Any, size: Any) -> None:
        cgutils.raw_memcpy(builder, to, of, size, target.dtype.bitwidth // 8)

    return _instruction(types.void, emit, target, source, types.int64)
