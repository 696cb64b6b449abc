"""Look-ups and updates, whose indices may themselves vary over a box."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from gdp_jax._src.model.programs.program import Step
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.nodes import Nodes

Indices = Nodes | np.ndarray
_CLIP = jax.lax.GatherScatterMode.CLIP
SCATTERS = {
    "scatter": op.COPY,
    "scatter-add": op.ADD,
    "scatter-sub": op.ADD,
    "scatter-mul": op.PRODUCT,
    "scatter-max": op.MAXIMUM,
    "scatter-min": op.MAXIMUM,
}


class Windows(NamedTuple):
    """Where each entry of some windows lies in a flat table, given the `starts` of its window."""

    starts: Indices
    """(windows, indexed axes)."""
    window: np.ndarray
    offset: np.ndarray
    """For each entry: the number of its window, and its place if that starts at 0."""
    last: np.ndarray
    strides: np.ndarray
    """For each indexed axis: the last start at which a window fits, and the table's stride."""

    @classmethod
    def of(
        cls, table: tuple[int, ...], indices: Indices, shape: tuple[int, ...], numbers: Any
    ) -> "Windows":
        """From the shapes of the table and of the entries, and the dimension numbers of a gather or a scatter."""
        inner, dropped, indexed, table_batch, index_batch = numbers
        strides = np.array([math.prod(table[i + 1 :]) for i in range(len(table))], int)
        spanned = [i for i in range(len(table)) if i not in (*dropped, *table_batch)]
        outer, places = (
            [i for i in range(len(shape)) if i not in inner],
            np.indices(shape, sparse=True),
        )
        offset, window, sizes = np.zeros(shape, int), np.zeros(shape, int), np.ones(len(table), int)
        for axis, own in zip(spanned, inner, strict=True):
            offset, sizes[axis] = offset + strides[axis] * places[own], shape[own]
        for axis, own in zip(table_batch, index_batch, strict=True):
            offset = offset + strides[axis] * places[outer[own]]
        for own in outer:
            window = window * shape[own] + places[own]

        def flat(array: np.ndarray) -> np.ndarray:
            return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])

        starts = indices.moved(flat) if isinstance(indices, Nodes) else flat(indices).astype(int)
        return cls(starts, window, offset, (table - sizes)[list(indexed)], strides[list(indexed)])

    @classmethod
    def of_a_slice(
        cls, table: tuple[int, ...], starts: Indices, shape: tuple[int, ...]
    ) -> "Windows":
        """The one window of a dynamic slice."""
        every = tuple(range(len(table)))
        return cls.of(table, starts, shape, (every, (), every, (), ()))

    def clamped(self) -> tuple[Any, Any]:
        """The starts moved to where the windows fit, and whether each was there already."""
        starts = self.starts
        if isinstance(starts, np.ndarray):
            return starts.clip(0, self.last), ((starts >= 0) & (starts <= self.last)).all(axis=1)
        fits = ((starts >= 0) & (starts <= self.last)).total(op.PRODUCT, 1.0)
        return starts.maximum(0).minimum(self.last), fits


def _looked_up(table: Nodes, windows: Windows) -> tuple[Nodes, Any]:
    (starts, fits), flat = windows.clamped(), table.moved(np.ravel)
    if isinstance(starts, np.ndarray):
        return flat[(starts @ windows.strides)[windows.window] + windows.offset], fits[
            windows.window
        ]
    # Entries at one offset share the list of all that they could be.
    counts = windows.last + 1
    choices = np.indices(counts).reshape(len(counts), -1).T @ windows.strides
    offsets, which = np.unique(windows.offset, return_inverse=True)
    lists = flat[offsets[:, None] + choices].as_lists()[which.reshape(windows.offset.shape)]
    number = (starts * np.array([counts[i + 1 :].prod() for i in range(len(counts))])).total()
    return number[windows.window].to(op.TABLE, lists), fits[windows.window]


def look_up(step: Step, table: Nodes, indices: Indices, filler: Any = None) -> Nodes:
    """`gather` or `dynamic_slice`. Given a `filler`, that is what a window which does not fit holds."""
    shape = step.types[1][0].shape
    if not math.prod(shape):
        return Nodes(table.recorder, np.zeros(shape, np.int32))
    if step.name == "dynamic_slice":
        return _looked_up(table, Windows.of_a_slice(table.shape, indices, shape))[0]
    windows = Windows.of(table.shape, indices, shape, step.params["dimension_numbers"])
    found, fits = _looked_up(table, windows)
    return found if filler is None else table.recorder.nodes(fits).choose(filler, found)


def _at_known_places(code: int, table: Nodes, places: np.ndarray, new: Nodes) -> Nodes:
    order, ids = np.argsort(places, kind="stable"), table.ids.copy()
    places, entries = places[order], new.ids[order]
    starts = np.diff(places, prepend=-1) > 0
    if code != op.COPY:
        entries = table.recorder.chain(code, entries, starts, ids[places]).ids
    is_last = np.roll(starts, -1)
    ids[places[is_last]] = entries[is_last]
    return Nodes(table.recorder, ids)


def update(step: Step, table: Nodes, indices: Indices, new: Nodes) -> Nodes:
    """`dynamic_update_slice`, or one of the `SCATTERS`."""
    shape, code, mode = (
        table.shape,
        SCATTERS.get(step.name, op.COPY),
        step.params.get("mode", _CLIP),
    )
    if step.name == "dynamic_update_slice":
        windows = Windows.of_a_slice(shape, indices, new.shape)
    else:
        windows = Windows.of(shape, indices, new.shape, step.params["dimension_numbers"])
    new = -new if step.name in ("scatter-sub", "scatter-min") else new
    table = -table if step.name == "scatter-min" else table
    table, new, (starts, fits) = table.moved(np.ravel), new.moved(np.ravel), windows.clamped()
    window, offset = windows.window.ravel(), windows.offset.ravel()
    if isinstance(starts, np.ndarray):
        kept = fits[window] | (mode == _CLIP)
        table = _at_known_places(
            code, table, ((starts @ windows.strides)[window] + offset)[kept], new[kept]
        )
    else:
        places = (starts * windows.strides).total()[window] + offset
        hits = places[:, None].equals(np.arange(table.shape[0]))
        hits = hits if mode == _CLIP else hits & fits[window][:, None]

        def with_one(old: Nodes, i: int) -> Nodes:
            return hits[i].choose(old, new[i] if code == op.COPY else old.to(code, new[i]))

        table = functools.reduce(with_one, range(len(window)), table)
    return (-table if step.name == "scatter-min" else table).moved(lambda ids: ids.reshape(shape))
