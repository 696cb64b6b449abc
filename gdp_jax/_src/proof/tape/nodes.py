"""A tape as it is written, and arrays of its nodes. Integers are whole numbers on it, and truths are 0 and 1."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import Numbers, Selection
from gdp_jax._src.proof.tape import operations as op

MOST_NODES = 12_000_000
"""Simplifying so many takes about a gigabyte, and bounding one box a second."""
_EPS = np.finfo(float).eps


class Tape(NamedTuple):
    """Nodes in order. A constant's `first` is its place in `values`, and a variable's is its number."""

    code: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray
    radii: np.ndarray
    """How far each constant may be from its value."""


class Recorder:
    """A tape that grows. Node 0 is the constant 0, which also ends every list."""

    def __init__(self) -> None:
        self.size, self._table = 0, np.zeros((3, 256), np.int32)
        self._balls, self._constants = np.zeros((2, 256)), 0
        self._scalars: dict[tuple[float, bool], Nodes] = {}
        self.has_read_data = False
        """Whether its form depends on the values of real constants."""
        self.scalar(0.0)

    def tape(self) -> Tape:
        """What has been written."""
        return Tape(*self._table[:, : self.size].copy(), *self._balls[:, : self._constants].copy())

    def _room(self, count: int) -> np.ndarray:
        if (end := self.size + count) > MOST_NODES:
            raise op.TooLarge
        if end > self._table.shape[1]:
            self._table = np.pad(self._table, [(0, 0), (0, end)])
        start, self.size = self.size, end
        return self._table[:, start:end]

    def write(self, code: int, first: np.ndarray, second: np.ndarray | int = 0) -> "Nodes":
        """A node for each entry of the operands, which broadcast."""
        shape, start = np.broadcast(first, second).shape, self.size
        room = self._room(int(np.prod(shape)) if shape else 1)
        room[0] = code
        room[1].reshape(shape)[...], room[2].reshape(shape)[...] = first, second
        return Nodes(self, np.arange(start, self.size, dtype=np.int32).reshape(shape))

    def constants(self, values: Numbers, radii: Numbers = 0.0) -> "Nodes":
        """A node for each number. They take the next places in `Tape.values`."""
        values, start = np.asarray(values, float), self._constants
        nodes = self.write(op.CONSTANT, start + np.arange(values.size).reshape(values.shape))
        self._constants += values.size
        if self._constants > self._balls.shape[1]:
            self._balls = np.pad(self._balls, [(0, 0), (0, self._constants)])
        self._balls[0, start : self._constants] = values.ravel()
        self._balls[1, start : self._constants].reshape(values.shape)[...] = radii
        return nodes

    def scalar(self, value: float, is_rounded: bool = False) -> "Nodes":
        """The one node of a number, or of the irrational one that was rounded to it."""
        if (key := (value, is_rounded)) not in self._scalars:
            self._scalars[key] = self.constants(value, _EPS * abs(value) if is_rounded else 0.0)
        return self._scalars[key]

    def nodes(self, value: Any) -> "Nodes":
        """Nodes as they are, and numbers as constants."""
        if isinstance(value, Nodes):
            return value
        return self.constants(value) if np.ndim(value) else self.scalar(float(value))

    def known(self, nodes: "Nodes") -> np.ndarray | None:
        """Their values, if all are exact constants. Whoever builds on those must set `has_read_data`."""
        code, places = self._table[:2, nodes.ids]
        if (code != op.CONSTANT).any() or self._balls[1, places].any():
            return None
        return self._balls[0, places]

    def chain(
        self, code: int, ids: np.ndarray, starts: np.ndarray, heads: Numbers = None
    ) -> "Nodes":
        """For each id, the operation on it and the result before; or where a run `starts`, on it and its head.

        Without `heads`, a run starts with a copy of its first id.
        """
        before = self.size - 1 + np.arange(len(ids))
        result = self.write(code, ids, np.where(starts, 0 if heads is None else heads, before))
        if heads is None:
            self._table[0, result.ids[starts]] = op.COPY
        return result

    def repeat(self, start: int, times: int) -> Callable[[np.ndarray], np.ndarray]:
        """Write the nodes from `start` on so many times in all. Returns a function from their ids to those of each copy."""
        length = self.size - start
        copies = self._room(length * (times - 1)).reshape(3, times - 1, length)
        code, *operands = self._table[:, start : start + length]
        offsets = length * np.arange(times, dtype=np.int32)

        def in_each(ids: np.ndarray) -> np.ndarray:
            return ids + np.multiply.outer(offsets, ids >= start)

        copies[0] = code
        for copy, ids in zip(copies[1:], operands, strict=True):
            copy[...] = np.where(code > op.VARIABLE, in_each(ids)[1:], ids)
        return in_each

    def link(self, copies: np.ndarray, sources: np.ndarray) -> None:
        """Give COPY nodes their operands, which must come before them."""
        self._table[1, copies] = sources


@dataclasses.dataclass(frozen=True, eq=False)
class Nodes:
    """An array of nodes. Arithmetic on it writes more, and so do comparisons."""

    recorder: Recorder
    ids: np.ndarray
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    def moved(self, function: Callable[..., np.ndarray], *others: Any) -> "Nodes":
        """What a NumPy function that only moves, copies or drops entries makes of these and the `others`."""
        ids = (self.recorder.nodes(other).ids for other in others)
        return Nodes(self.recorder, np.asarray(function(self.ids, *ids)))

    def __getitem__(self, which: Selection) -> "Nodes":
        return self.moved(lambda ids: ids[which])

    def to(self, code: int, other: Any = None) -> "Nodes":
        """An operation on each entry, and on that of the `other`."""
        second = 0 if other is None else self.recorder.nodes(other).ids
        return self.recorder.write(code, self.ids, second)

    def __add__(self, other: Any) -> "Nodes":
        return self.to(op.ADD, other)

    def __mul__(self, other: Any) -> "Nodes":
        return self.to(op.PRODUCT, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Nodes":
        return self * -1

    def __sub__(self, other: Any) -> "Nodes":
        return self + -self.recorder.nodes(other)

    def __rsub__(self, other: Any) -> "Nodes":
        return -self + other

    def __truediv__(self, other: Any) -> "Nodes":
        return self.to(op.DIVIDE, other)

    def __rtruediv__(self, other: Any) -> "Nodes":
        return self.recorder.nodes(other) / self

    def __pow__(self, constant: Any) -> "Nodes":
        return self.to(op.RAISE, constant)

    def __lt__(self, other: Any) -> "Nodes":
        return self.to(op.LESS, other)

    def __le__(self, other: Any) -> "Nodes":
        return self.to(op.AT_MOST, other)

    def __gt__(self, other: Any) -> "Nodes":
        return self.recorder.nodes(other) < self

    def __ge__(self, other: Any) -> "Nodes":
        return self.recorder.nodes(other) <= self

    def equals(self, other: Any) -> "Nodes":
        """==."""
        return self.to(op.EQUAL, other)

    def __invert__(self) -> "Nodes":
        return 1 - self

    __and__ = __mul__

    def __or__(self, other: "Nodes") -> "Nodes":
        return ~(~self & ~other)

    def maximum(self, other: Any) -> "Nodes":
        """The greater, or NaN if either is."""
        return self.to(op.MAXIMUM, other)

    def minimum(self, other: Any) -> "Nodes":
        """The lesser."""
        return -(-self).maximum(-self.recorder.nodes(other))

    def running(self, code: int) -> "Nodes":
        """The running sum, product or the like along the last axis."""
        starts = np.arange(self.ids.size) % max(self.shape[-1], 1) == 0
        return self.recorder.chain(code, self.ids.ravel(), starts).moved(
            lambda a: a.reshape(self.shape)
        )

    def total(self, code: int = op.ADD, if_none: float = 0.0) -> "Nodes":
        """The last of those."""
        if self.shape[-1]:
            return self.running(code)[..., -1]
        return self.recorder.scalar(if_none).moved(
            lambda one: np.broadcast_to(one, self.shape[:-1])
        )

    def sum(self) -> "Nodes":
        """That of a vector."""
        return self.total()

    def as_lists(self) -> "Nodes":
        """The list of the entries along the last axis. Entry k is written k nodes before its head."""
        starts = np.arange(self.ids.size) % self.shape[-1] == 0
        pairs = self.recorder.chain(op.PAIR, self.ids[..., ::-1].ravel(), starts, 0)
        return pairs.moved(lambda a: a.reshape(self.shape)[..., -1])

    def choose(self, *cases: Any, code: int = op.TABLE) -> "Nodes":
        """For each entry, the case of that number. There must be one."""
        first, *rest = map(self.recorder.nodes, cases)
        stacked = first.moved(lambda *ids: np.stack(np.broadcast_arrays(*ids), axis=-1), *rest)
        return self.to(code, stacked.as_lists())
