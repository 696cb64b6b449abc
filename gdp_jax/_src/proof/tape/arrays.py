"""JAX's primitives that move, reduce or order the entries of arrays."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gdp_jax._src.model.programs.program import Parameters, Step
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.nodes import Nodes


def _padded(array: np.ndarray, filler: np.ndarray, params: Parameters) -> np.ndarray:
    for axis, (before, after, between) in enumerate(params["padding_config"]):
        size = array.shape[axis]
        places = np.arange(before + size + between * max(size - 1, 0) + after) - before
        rows, offsets = np.divmod(places, between + 1)
        rows = np.where((offsets == 0) & (rows >= 0) & (rows < size), rows, size)
        spare = np.full((*array.shape[:axis], 1, *array.shape[axis + 1 :]), filler)
        array = np.concatenate([array, spare], axis).take(rows, axis)
    return array


def move(step: Step, *arrays: np.ndarray) -> list[np.ndarray]:
    """One of `program.MOVES`, in NumPy."""
    params, first, shape = step.params, arrays[0], step.types[1][0].shape
    match step.name:
        case "broadcast_in_dim":
            kept = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            return [
                np.broadcast_to(first.reshape([kept.get(i, 1) for i in range(len(shape))]), shape)
            ]
        case "reshape":
            order = params["dimensions"]
            return [(first if order is None else first.transpose(order)).reshape(shape)]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            cuts = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            return [np.asarray(first[cuts])]
        case "pad":
            return [_padded(first, arrays[1], params)]
        case "concatenate":
            return [np.concatenate(arrays, params["dimension"])]
        case "stack":
            return [np.stack(arrays, params["axis"])]
        case "tile":
            return [np.tile(first, params["reps"])]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(first, params["axis"], 0)]
    return [first.reshape(shape)]  # squeeze and expand_dims


def _grouped(ids: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """The array with one axis for each group of its axes."""
    sizes = [math.prod(ids.shape[axis] for axis in group) for group in groups]
    return ids.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _others(ndim: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(ndim) if axis not in axes]


def dot(a: Nodes, b: Nodes, step: Step) -> Nodes:
    """`dot_general`, as all the products and their sums."""
    sides = []
    for x, summed, batch in zip((a, b), *step.params["dimension_numbers"], strict=True):
        own = _others(len(x.shape), (*summed, *batch))
        sides.append(Nodes(x.recorder, _grouped(x.ids, batch, own, summed)))
    total = (sides[0][:, :, None] * sides[1][:, None]).total()
    return total.moved(lambda ids: ids.reshape(step.types[1][0].shape))


def _place_of_maximum(x: Nodes) -> Nodes:
    """That of the first NaN, or else of the first greatest entry: the number of entries before it."""
    best = x.total(op.MAXIMUM)[..., None]
    return (~((x >= best) | ~x.equals(x))).running(op.PRODUCT).total().minimum(x.shape[-1] - 1)


REDUCTIONS: dict[str, Callable[[Nodes], Nodes]] = {
    "reduce_sum": Nodes.total,
    "reduce_prod": lambda x: x.total(op.PRODUCT, 1.0),
    "reduce_max": lambda x: x.total(op.MAXIMUM, -np.inf),
    "reduce_min": lambda x: -(-x).total(op.MAXIMUM, -np.inf),
    "reduce_and": lambda x: x.total(op.PRODUCT, 1.0),
    "reduce_or": lambda x: ~(~x).total(op.PRODUCT, 1.0),
    "argmax": _place_of_maximum,
    "argmin": lambda x: _place_of_maximum(-x),
}
"""Each is along the last axis, as are these."""
RUNNING: dict[str, Callable[[Nodes], Nodes]] = {
    "cumsum": lambda x: x.running(op.ADD),
    "cumprod": lambda x: x.running(op.PRODUCT),
    "cummax": lambda x: x.running(op.MAXIMUM),
    "cummin": lambda x: -(-x).running(op.MAXIMUM),
    "cumlogsumexp": lambda x: x.running(op.LOG_SUM),
}


def reduce(x: Nodes, step: Step) -> Nodes:
    """One of the `REDUCTIONS`."""
    axes = step.params["axes"]
    rows = x.moved(lambda ids: _grouped(ids, _others(ids.ndim, axes), axes))
    return REDUCTIONS[step.name](rows).moved(lambda ids: ids.reshape(step.types[1][0].shape))


def accumulate(x: Nodes, step: Step) -> Nodes:
    """One of the `RUNNING`."""
    axis, way = step.params["axis"], np.s_[..., :: -1 if step.params["reverse"] else 1]
    result = RUNNING[step.name](x.moved(lambda ids: np.moveaxis(ids, axis, -1)[way]))
    return result.moved(lambda ids: np.moveaxis(ids[way], -1, axis))


def _comparisons(size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The layers of Batcher's merge exchange network (Knuth, The Art of Computer Programming 3, algorithm 5.2.2M)."""
    layers, top = [], 1 << max(size - 1, 1).bit_length() - 1
    for p in (top >> n for n in range(top.bit_length())):
        q, r, distance = top, 0, p
        while distance:
            left = np.flatnonzero(np.arange(max(size - distance, 0)) & p == r)
            layers.append((left, left + distance))
            distance, q, r = q - p, q >> 1, p
    return layers


def sort(axis: int, keys: Nodes, *others: Nodes) -> list[Nodes]:
    """A stable sort, with NaN last. The keys go through minima and maxima, so that they stay continuous."""
    recorder, size = keys.recorder, keys.shape[axis]
    ranks = recorder.constants(np.arange(size)).ids
    tables = [np.moveaxis(x.ids, axis, -1).copy() for x in (keys, *others)]
    tables += [np.broadcast_to(ranks, tables[0].shape).copy()] * bool(others)
    for left, right in _comparisons(size):
        (a, b), *rest = (
            [Nodes(recorder, table[..., side]) for side in (left, right)] for table in tables
        )
        lacks_a, lacks_b = ~a.equals(a), ~b.equals(b)
        results = [(lacks_a.choose(lacks_b.choose(a.minimum(b), a), b), a.maximum(b))]
        if others:
            is_tie = a.equals(b) | lacks_a & lacks_b
            swaps = (b < a) | lacks_a & ~lacks_b | is_tie & (rest[-1][1] < rest[-1][0])
            results += [(swaps.choose(p, q), swaps.choose(q, p)) for p, q in rest]
        for table, (first, second) in zip(tables, results, strict=True):
            table[..., left], table[..., right] = first.ids, second.ids
    return [Nodes(recorder, np.moveaxis(table, -1, axis)) for table in tables[: 1 + len(others)]]


def search(table: Nodes, query: Nodes, to_the_right: bool) -> Nodes:
    """`searchsorted`: the number of entries before each query. In a table that is out of order it may be any."""
    is_after = ~(query[..., None] < table if to_the_right else query[..., None] <= table)
    is_sorted = (table[:-1] <= table[1:]).total(op.PRODUCT, 1.0) & table[0].equals(table[0])
    anywhere = query.to(op.UNKNOWN, is_sorted).to(op.WHOLE, -table.shape[0])
    way = -1 if to_the_right else 1
    ended = (way * table[::way]).moved(np.append, table.recorder.scalar(1.0))
    rank = (way * query).to(op.RANK, ended.as_lists())
    # The comparisons of a constant query are worked out once, as the tape is simplified.
    count = query.to(op.IS_CONSTANT).choose(
        table.shape[0] - rank if to_the_right else rank, is_after.total()
    )
    return is_sorted.choose(anywhere, count).to(op.FLOOR)
