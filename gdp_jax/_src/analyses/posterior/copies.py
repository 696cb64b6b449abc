"""Sample one copy of the posterior under a symmetry, and count the rest.

Of all the copies of a place, the *aligned* one is that which lies nearest to a mode. The aligned
places make a fundamental domain, so the whole mass is theirs times their number of copies.

Reference: Stephens, Journal of the Royal Statistical Society B 62, 795 (2000), for such relabelling.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

from gdp_jax._src.base.numerics import put, take
from gdp_jax._src.base.shapes import BoolScalar, PerRow, Rows, Vector
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.geometry.maps import Maps
from gdp_jax._src.model.geometry.quotient import Quotient
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.space import Space

_OFF_CENTRE = 0.05
"""Distances are taken from this many standard errors beside a mode. One that lies on a mirror would
else be as near to a place as to its image."""
_MOST_FENCED = 64
"""Elements of a `Finite` that each move is tested against."""
_VOLUME_ERROR = 0.02
"""Differences give the Jacobian of a map to within this."""


class _Nearest(NamedTuple):
    distance: PerRow
    x: Rows


def _exchanged(space: Quotient) -> list[np.ndarray]:
    """The coordinates of each set of rows that may change places."""
    return [each.rows[kind] for each in space.group.exchanges for kind in each.kinds()]


class Fence(NamedTuple):
    """A quick test in JAX that every aligned place passes, and that few others do.

    A particle that strayed into another copy and came back would have a weight far too large.
    """

    orders: np.ndarray
    """(neighbours, coordinates): exchanges of two rows."""
    shifts: np.ndarray
    """The same shape: steps of one period."""
    centres: np.ndarray
    errors: np.ndarray

    def holds(self, frame: Frame, free: PerRow, maps: Maps | None, x: Vector) -> BoolScalar:
        """Whether x is at least as near to a mode as its neighbouring copies in the box are."""
        full = jnp.asarray(frame.full).at[free].set(x)
        images = full[self.orders] + self.shifts
        if maps:
            some = itertools.islice(maps.images(full, maps.traced), 1, _MOST_FENCED)
            images = jnp.vstack([images, *some])
        squares = (((images[:, None] - self.centres) / self.errors) ** 2).sum(axis=2)
        distances = (squares + 2 * jnp.log(self.errors).sum(axis=1)).min(axis=1)
        is_inside = (images[:, free] >= frame.walls[0]) & (images[:, free] <= frame.walls[1])
        return ~(is_inside.all(axis=1) & (distances < distances[0])).any()


def check_symmetry(space: Space, modes: Rows) -> None:
    """Refuse a symmetry under which the copies of a mode do not all have the same mass."""
    if not isinstance(space, Quotient):
        return
    box, advice = space.box, "Call maximize without the symmetry."
    for rows in _exchanged(space):
        if np.ptp([box.full_lower[rows], box.full_upper[rows]], axis=1).any():
            raise ValueError(
                f"sample needs rows that are exchanged to have the same bounds. {advice}"
            )
    step = Tolerances(float(np.finfo(box.lower.dtype).eps)).difference_step * box.width
    x = modes[0] + (box.from_unit(np.full(box.dimension, 0.5)) - modes[0]) / np.pi**2
    for number, generator in enumerate(space.maps.generators, 1):
        images = generator(box.embed(x + step * np.eye(len(x) + 1, len(x), -1)))[:, box.free]
        if abs(np.linalg.slogdet((images[1:] - images[0]) / step)[1]) > _VOLUME_ERROR:
            raise ValueError(
                f"sample needs maps that keep volumes, and number {number} of Finite does not. {advice}"
            )


class Copies:
    """The copies of places, given modes and the standard errors of their coordinates."""

    def __init__(self, space: Space, modes: Rows, errors: Rows) -> None:
        self._space, self._box = space, space.box
        shifted = modes + _OFF_CENTRE * errors * np.random.default_rng(0).normal(size=modes.shape)
        self._centres, self._errors = self._box.embed(shifted), self._box.embed(errors, 1)

    def fence(self) -> Fence | None:
        """Its first neighbour is x itself. Without a symmetry there is none."""
        if not isinstance(self._space, Quotient):
            return None
        group, same = self._space.group, np.arange(len(self._box.full_lower))
        periods = np.diag(group.sides)[group.periodic]
        orders = [same] * (1 + 2 * len(periods))
        for rows in _exchanged(self._space):
            for pair in itertools.combinations(rows, 2):
                orders.append(same.copy())
                orders[-1][np.hstack(pair)] = np.hstack(pair[::-1])
        shifts = np.zeros(np.shape(orders))
        shifts[1 : 1 + 2 * len(periods)] = np.vstack([periods, -periods])
        reals = (a.astype(self._box.lower.dtype) for a in (shifts, self._centres, self._errors))
        return Fence(np.array(orders, np.int32), *reals)

    def _is_inside(self, full: Rows) -> np.ndarray:
        low, high = self._box.walls + np.outer([-1, 1], self._rounding)
        return ((full[:, self._box.free] >= low) & (full[:, self._box.free] <= high)).all(axis=1)

    @property
    def _rounding(self) -> np.ndarray:
        eps = float(np.finfo(self._box.lower.dtype).eps)
        return Tolerances(eps).identical * (self._box.width + np.abs(self._box.lower))

    def _nearest(self, full: Rows, centre: np.ndarray, error: np.ndarray) -> _Nearest:
        """By exchanges and whole periods."""
        assert isinstance(self._space, Quotient)
        wrapped, full = self._space.group.wrapped, full.copy()
        for rows in _exchanged(self._space):
            offsets = wrapped(full[:, None, rows] - centre[rows[:, None]], rows[:, None])
            costs = ((offsets / error[rows[:, None]]) ** 2).sum(axis=3)
            partners = np.array([optimize.linear_sum_assignment(each)[1] for each in costs])
            full[:, rows] = np.take_along_axis(full[:, rows], partners[..., None], 1)
        offsets = full - centre
        full -= offsets - wrapped(offsets)
        # The log of the errors makes it the log density of a normal law, so a wide mode is not always nearest.
        return _Nearest(
            (((full - centre) / error) ** 2).sum(axis=1) + 2 * np.log(error).sum(), full
        )

    def aligned(self, x: Rows) -> tuple[Rows, PerRow]:
        """The aligned copy of each row, and the log of the number of its copies in the box."""
        if not isinstance(self._space, Quotient) or not len(x):
            return x, np.zeros(len(x))
        full = self._box.embed(x).astype(float)
        best, count = _Nearest(np.full(len(x), np.inf), full), np.zeros(len(x))
        for image in self._space.maps.images(full):
            is_inside = self._is_inside(image)
            count, image = count + is_inside, np.where(is_inside[:, None], image, full)
            for centre, error in zip(self._centres, self._errors, strict=True):
                new = self._nearest(image, centre, error)
                is_nearer = new.distance < best.distance
                best = put(best, is_nearer, take(new, is_nearer))
        return best.x[:, self._box.free], np.log(count) + math.log(self._space.group.size)

    def is_same(self, x: Rows, others: Rows) -> np.ndarray:
        """Whether rows are equal but for the rounding of an alignment."""
        return (np.abs(x - others) <= self._rounding).all(axis=1)

    def scattered(self, x: Rows, random: np.random.Generator) -> Rows:
        """A random copy of each row, within the box."""
        if not isinstance(self._space, Quotient):
            return x
        full = self._box.embed(x).astype(float)
        chosen, count = full, np.zeros(len(x))
        for image in self._space.maps.images(full):
            is_inside = self._is_inside(image)
            count += is_inside
            chosen = np.where(
                (is_inside & (random.random(len(x)) * count < 1))[:, None], image, chosen
            )
        for rows in _exchanged(self._space):
            orders = random.random((len(x), len(rows))).argsort(axis=1)
            chosen[:, rows] = np.take_along_axis(chosen[:, rows], orders[..., None], 1)
        return self._space.settle(self._box.clip(chosen[:, self._box.free]))
