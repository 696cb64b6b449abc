"""Periods, permutations and rigid motions, as they act on flat vectors of all coordinates."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from gdp_jax._src.base.numerics import NEVER_ZERO, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.geometry import alignment
from gdp_jax._src.model.geometry.declarations import (
    Periodic,
    Permutation,
    Rigid,
    Symmetry,
    flat_mask,
)
from gdp_jax._src.model.problem import Box

_BLOCK_NUMBERS = 200_000
_MARKS_OF_A_ROW = 2
_RESCALING = 1.25


class Blurred(NamedTuple):
    """Rows of all coordinates, each known to within an error of its own, in the units of x."""

    centre: np.ndarray
    error: np.ndarray


class Exchange(NamedTuple):
    """Rows of coordinates that may change places."""

    rows: np.ndarray
    """(n, m): the coordinates of each."""
    species: PerRow

    def kinds(self) -> list[PerRow]:
        """The rows of each species that has several."""
        groups = (np.flatnonzero(self.species == label) for label in np.unique(self.species))
        return [group for group in groups if len(group) > 1]


@functools.cache
def mixing(inputs: int, outputs: int) -> np.ndarray:
    """A fixed matrix with no pattern, whose outputs change no faster than its inputs."""
    matrix = np.random.default_rng(0).normal(size=(inputs, outputs))
    return matrix / np.abs(matrix).sum(axis=0)


def _exchange(declared: Permutation, box: Box) -> Exchange:
    layout, columns, chosen = box.layout, [], np.empty(0, bool)
    mask, start = flat_mask(declared.where, layout), 0
    for shape in layout.shapes:
        numbers = np.arange(start, start := start + math.prod(shape))
        if not mask[numbers].any():
            continue
        table = numbers.reshape(shape[0] if shape else 1, -1)
        chosen, used = mask[table].max(axis=1), mask[table].max(axis=0)
        if chosen.sum() < 2 or not mask[table[chosen][:, used]].all():
            raise ValueError(
                f"Permutation needs two or more whole rows, and {layout.names()[numbers[0]]} does "
                "not have them: choose the leaves that are permuted with where="
            )
        columns.append(table[chosen][:, used])
    if len({len(part) for part in columns}) != 1:
        raise ValueError(
            f"Permutation needs leaves with one number of rows, not {[len(c) for c in columns]}: "
            "choose the leaves that are permuted with where="
        )
    count = len(columns[0])
    labels = np.zeros(count) if declared.species is None else np.asarray(declared.species)
    labels = labels[chosen] if labels.shape == chosen.shape else labels
    if labels.shape != (count,):
        raise ValueError(
            f"species must have one label for each of {count} rows: {declared.species}"
        )
    return Exchange(np.hstack(columns), np.unique(labels, return_inverse=True)[1])


def _particles(box: Box, exchanges: Sequence[Exchange]) -> Exchange:
    """All particles as one exchange. One that is not permuted is a species of its own."""
    shape, *more = box.layout.shapes
    if more or len(shape) != 2 or shape[1] not in (2, 3):
        raise ValueError(
            f"Rigid needs x to be one array of shape (particles, 2 or 3), not {box.layout.shapes}: "
            "give lower and upper that shape"
        )
    species = np.arange(shape[0])
    for rows, labels in exchanges:
        if rows.shape[1] != shape[1]:
            raise ValueError("with Rigid, a Permutation must move whole particles")
        species[rows[:, 0] // shape[1]] = species.max() + 1 + labels
    return Exchange(np.arange(math.prod(shape)).reshape(shape), species)


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Its methods take rows of all coordinates, in float64."""

    box: Box
    periodic: np.ndarray
    exchanges: tuple[Exchange, ...]
    rigid: Rigid | None
    """If there is one, the only exchange holds the particles."""

    @classmethod
    def of(cls, symmetry: Sequence[Symmetry], box: Box) -> "Group":
        """Check the declarations against the shape of x."""
        masks = [flat_mask(s.where, box.layout) for s in symmetry if isinstance(s, Periodic)]
        periodic = np.any(masks, axis=0) & (box.full_lower < box.full_upper)
        exchanges = [_exchange(s, box) for s in symmetry if isinstance(s, Permutation)]
        moved = [number for each in exchanges for number in each.rows.ravel()]
        if len(set(moved)) < len(moved):
            raise ValueError("two Permutations move the same coordinates: use one, or Finite")
        rigid = [s for s in symmetry if isinstance(s, Rigid)]
        if len(rigid) > 1 or (rigid and periodic.any()):
            raise ValueError("Rigid cannot be combined with Periodic, or with another Rigid")
        exchanges = [_particles(box, exchanges)] if rigid else exchanges
        return cls(box, periodic, tuple(exchanges), next(iter(rigid), None))

    @functools.cached_property
    def sides(self) -> np.ndarray:
        """The box's, with 1 for a fixed coordinate."""
        sides = self.box.full_upper.astype(float) - self.box.full_lower
        return np.where(sides > 0, sides, 1)

    @functools.cached_property
    def unit(self) -> np.ndarray:
        """For each coordinate, the longest side among those that it can be turned into."""
        unit = self.sides.copy()
        for rows, _ in self.exchanges:
            unit[rows] = self.sides[rows].max(axis=None if self.rigid else 0)
        return unit

    def wrapped(self, offsets: np.ndarray, numbers: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Differences in the coordinates `numbers`, taken the short way round."""
        if not self.periodic.any():
            return offsets
        sides = self.sides[numbers]
        return offsets - np.where(self.periodic[numbers], sides * np.round(offsets / sides), 0)

    def centred(self, x: np.ndarray) -> np.ndarray:
        """(k, n, 2 or 3): particles about the place that they turn round, and at one size if any will do."""
        assert self.rigid
        x = x[:, self.exchanges[0].rows]
        x = x - x.mean(axis=1, keepdims=True) if self.rigid.translations else x
        if self.rigid.scale:
            size = np.sqrt(np.mean(x**2, axis=(1, 2), keepdims=True))
            x = x * (self.unit[0] / 4 / np.where(size > 0, size, 1))
        return x

    def settle(self, x: np.ndarray) -> np.ndarray:
        """Periodic coordinates within their period, and particles in the middle of the box."""
        lower = self.box.full_lower.astype(float)
        if self.rigid:
            middle = (lower + self.sides / 2)[self.exchanges[0].rows].mean(axis=0)
            return (self.centred(x) + middle * self.rigid.translations).reshape(x.shape)
        turns = np.floor(
            (x - lower) / self.sides + Tolerances(np.finfo(self.box.lower.dtype).eps).negligible
        )
        return np.where(self.periodic, np.maximum(x - turns * self.sides, lower), x)

    def _distances(self, x: np.ndarray) -> np.ndarray:
        """Those between particles and from their centre, in order within each pair of species."""
        x, species = self.centred(x) / self.unit[0], self.exchanges[0].species
        x, species = np.pad(x, [(0, 0), (1, 0), (0, 0)]), np.append(-1, species)
        i, j = np.triu_indices(len(species), 1)
        pairs = np.sort([species[i], species[j]], axis=0).T
        pairs = np.unique(pairs, axis=0, return_inverse=True)[1]
        # A distance changes up to this many times as fast as a coordinate.
        lengths = np.linalg.norm(x[:, i] - x[:, j], axis=2) / (2 * x.shape[2] ** 0.5)
        for pair in np.flatnonzero(np.bincount(pairs) > 1):
            lengths[:, pairs == pair] = np.sort(lengths[:, pairs == pair], axis=1)
        return lengths

    def invariants(self, x: np.ndarray) -> np.ndarray:
        """Numbers that all copies of a row share, and that change no faster than x over `unit`."""
        if self.rigid:
            return self._distances(x)
        angles, straight = 2 * np.pi * x / self.sides, (x / self.unit)[..., None]
        circle = np.stack([np.cos(angles), np.sin(angles)], axis=2) / (2 * np.pi)
        marks, parts = np.where(self.periodic[:, None], circle, straight), []
        is_alone = np.ones(x.shape[1], bool)
        for exchange in self.exchanges:
            for kind in exchange.kinds():
                rows = exchange.rows[kind]
                of_rows = marks[:, rows].reshape(len(x), len(rows), 2 * rows.shape[1])
                mixed = of_rows @ mixing(of_rows.shape[2], _MARKS_OF_A_ROW)
                parts += list(np.sort(mixed, axis=1).T)
                is_alone[rows] = False
        return np.concatenate([*parts, *marks[:, is_alone].T]).T

    def _blocks(self, count: int) -> list[slice]:
        """Parts of a table, so that comparing all rows of an exchange takes bounded memory."""
        each = max((rows.size * len(rows) for rows, _ in self.exchanges), default=1)
        size = max(_BLOCK_NUMBERS // each, 1)
        return [slice(start, start + size) for start in range(0, count, size)]

    def _row_costs(self, exchange: Exchange, x: Blurred, others: Blurred) -> np.ndarray:
        """(k, n, n): from each row of the others to each of x, over the sum of their errors."""
        (rows, species), columns = exchange, exchange.rows[:, None]
        offsets = self.wrapped(x.centre[:, None, rows] - others.centre[:, columns], columns)
        allowed = x.error[:, None, rows] + others.error[:, columns] + NEVER_ZERO
        with np.errstate(over="ignore"):
            costs = (np.abs(offsets) / allowed).max(axis=3)
        return np.where(species[:, None] == species, costs, np.inf)

    def _matches(self, x: Blurred, others: Blurred) -> PerRow:
        """For each rigid motion that lays a cluster on its other, the number of that pair."""
        assert self.rigid
        species, reach = self.exchanges[0].species, (x.error + others.error).max(axis=1)
        return alignment.rigid_matches(
            self.centred(x.centre),
            self.centred(others.centre),
            species,
            self.rigid.reflections,
            reach,
        )

    def _meets(self, x: Blurred, others: Blurred) -> PerRowBools:
        count = len(x.centre)
        if self.rigid:
            return np.isin(np.arange(count), self._matches(x, others))
        x = Blurred(x.centre.copy(), x.error.copy())
        for exchange in self.exchanges:
            partners = alignment.assign(self._row_costs(exchange, x, others), np.ones(count))
            for part in x:
                part[:, exchange.rows] = np.take_along_axis(
                    part[:, exchange.rows], partners[..., None], 1
                )
        return (np.abs(self.wrapped(x.centre - others.centre)) <= x.error + others.error).all(
            axis=1
        )

    def meets(self, x: Blurred, others: Blurred) -> PerRowBools:
        """Whether a copy of each row of x is that row of `others`, within their errors."""
        parts = [self._meets(*take((x, others), part)) for part in self._blocks(len(x.centre))]
        return np.concatenate([np.empty(0, bool), *parts])

    def order(self, x: Blurred) -> PerRow:
        """For each row, the number of permutations and reflections that leave it where it is."""
        orders = np.ones(len(x.centre), object)
        for part in self._blocks(len(orders)):
            own = take(x, part)
            if self.rigid:
                found = np.bincount(self._matches(own, own), minlength=len(own.centre))
                orders[part] = np.maximum(found, 1).astype(object)
                continue
            for exchange in self.exchanges:
                coincide = np.tril(self._row_costs(exchange, own, own) <= 1)
                orders[part] *= coincide.sum(axis=2).astype(object).prod(axis=1)
        return orders

    @property
    def size(self) -> int:
        """The number of permutations, doubled by reflections."""
        kinds = [kind for exchange in self.exchanges for kind in exchange.kinds()]
        mirrors = 2 if self.rigid and self.rigid.reflections else 1
        return mirrors * math.prod(math.factorial(len(kind)) for kind in kinds)

    def _rigid_moves(self, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        assert self.rigid
        particles = x[:, self.exchanges[0].rows]
        k = particles.shape[2]
        turns = stats.special_ortho_group.rvs(k, len(x), random_state=0).reshape(-1, k, k)
        yield "Rigid(), by a rotation", particles @ turns
        if self.rigid.translations:
            shift = np.random.default_rng(0).uniform(-0.25, 0.25, (len(x), 1, k)) * self.unit[0]
            yield "Rigid(translations=True), by a shift", particles + shift
        if self.rigid.reflections:
            yield "Rigid(reflections=True), by a mirror", particles * np.append(-1, np.ones(k - 1))
        if self.rigid.scale:
            yield "Rigid(scale=True), by an enlargement", particles * _RESCALING

    def moves(self, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """The image of x under each generator of the group, with a few words on which it is."""
        names = self.box.layout.names()
        for number in np.flatnonzero(self.periodic):
            period = self.sides * (np.arange(len(names)) == number)
            yield f"Periodic(), by one period of {names[number]}", x + period
        for exchange in self.exchanges:
            for kind in exchange.kinds():
                for rows in exchange.rows[kind[:2]], exchange.rows[kind]:
                    image = x.copy()
                    image[:, rows] = x[:, np.roll(rows, 1, axis=0)]
                    yield "Permutation(), by an exchange of rows", image
        if self.rigid:
            yield from ((name, image.reshape(x.shape)) for name, image in self._rigid_moves(x))
