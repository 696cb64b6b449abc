"""What a search is looking for, and how its runs are aimed."""

import dataclasses
from typing import ClassVar

import numpy as np
from jax import Array

from gdp_jax._src.base.shapes import EitherScalar, PerRow, Rows
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Box
from gdp_jax._src.points.solvers.newton import ANY
from gdp_jax._src.points.solvers.runs import Starts
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.points.verification.points import Points

_MIXED = (0.08, 0.16, 0.3)
"""Cumulative shares of descents, ascents and runs for one index, if several indices are wanted."""
_OTHER_KINDS = 0.3
"""Points of a kind that is not wanted are jumped from this share as often."""
_SAME_VALUE, _BEST_IF_CROWDED = 1e-9, 12
"""Where optima are too many to list, the best get this many times their usual weight."""
_LOW_GROUND = 0.05
"""The low ground of f is this lowest share of its values. Its range counts as at most 1."""
_WIDEST_TIE, _TIE_ROUNDINGS = 1e-3, 64
"""Values that differ by this share of f's relief are never proved equal. Those within so many rounding units are listed together."""
_ONE_INDEX = (0.1, 0.8)
"""Those of runs for the nearer optimum and for the wanted index. The rest take any point."""
_MOST_FOR_CORNERS = 5
"""Up to this dimension, a search for optima starts from every corner."""
_FLAT_EVERY, _FLAT_ABOVE = 4, 2
"""In a system of more unknowns than the second, one in so many fresh starts has them all at one share of their
ranges. Networks and grids tie neighbours so tightly that Newton's method fails from rough starts."""


@dataclasses.dataclass(frozen=True)
class Goal:
    """The stationary points of a kind."""

    kind: str | int
    dimension: int
    descends: ClassVar[bool] = False
    """Whether every run is a descent, which always ends somewhere, and may end at a kink."""
    seeks_best: ClassVar[bool] = False
    """Whether the lowest point matters most, so that it is proved first."""

    @property
    def indices(self) -> tuple[int, int]:
        """The least and the greatest Morse index that is wanted."""
        d = self.dimension
        if isinstance(self.kind, int):
            return self.kind, self.kind
        return {"minimum": (0, 0), "maximum": (d, d), "saddle": (1, d - 1)}.get(self.kind, (0, d))

    def wants(self, points: Points) -> np.ndarray:
        """Which of `points` belong in the result."""
        if self.kind == "all":
            return np.ones(points.size, bool)
        if isinstance(self.kind, int):
            return (points.nullity == 0) & (points.index == self.kind)
        return points.kinds() == self.kind

    def scaled_to(
        self, values: PerRow, tolerances: Tolerances, rounding: float = 0, relief: float = np.inf
    ) -> "Goal":
        """The goal for a function that has these values at random places, this further rounding, and this relief."""
        return self

    def gap(self, value: float) -> float:
        """Values this near to that one count as equal to it."""
        return 0.0

    def tie(self, value: float) -> float:
        """The same, but never so much that rounding would pass off a poorer optimum as the best."""
        return 0.0

    def ceiling(self, points: Points) -> float:
        """No point of a higher value is wanted, once these are known."""
        return np.inf

    def floor(self, least: float) -> float:
        """What is claimed of the values, if a proof has bounded those of its points by `least`."""
        return -np.inf

    def improves(self, values: PerRow | float, than: PerRow | float) -> np.ndarray:
        """Which values are better than the others. Only optima are ranked."""
        return np.zeros(np.shape(values), bool)

    def admits(self, points: Points) -> np.ndarray:
        """Which zeros of the field are points of the problem at all, as far as their Hessians show."""
        return np.ones_like(points.index, bool)

    def watches(self, points: Points) -> np.ndarray:
        """Which points keep a search going until they stop coming, and each has been left often."""
        return points.isolated

    def keeps(self, points: Points) -> np.ndarray:
        """Which points are worth a place in the catalogue, if only to jump from."""
        return np.ones(points.size, bool)

    def interest(self, points: Points) -> PerRow:
        """How much to jump from each point, for its kind alone."""
        return np.where(self.wants(points), 1, _OTHER_KINDS)

    def favourites(self, points: Points, is_crowded: bool) -> list[PerRow]:
        """More weights by which to choose the points to jump from, each of which gets an equal part."""
        return []

    def may_want(self, points: Points) -> np.ndarray:
        """Which of `points` are left out though their Hessian allows the wanted kind."""
        least, most = self.indices
        possible = (points.index <= most) & (points.index + points.nullity >= least)
        return ~self.wants(points) & (points.nullity > 0) & possible & (least <= most)

    def rank(self, x: Array, values: Array) -> Array:
        """Numbers by which a traced search orders its points, the least first."""
        return -values if self.kind == "maximum" else values

    def headings(self, draw: EitherScalar, pick: EitherScalar) -> tuple[EitherScalar, EitherScalar]:
        """Each run's index and sign, from two uniform numbers. Works on NumPy and JAX arrays.

        Descents and ascents join any search, as their basins are the widest.
        """
        xp, (least, most), d = draw.__array_namespace__(), self.indices, self.dimension
        index = min(least, most) + (pick * (max(most - least, 0) + 1)).astype(int)
        if least != most:
            index = xp.select([draw < share for share in _MIXED], [0, d, index], ANY)
        elif 0 < least < d:
            nearer_end = 0 if 2 * least <= d else d
            index = xp.select([draw < share for share in _ONE_INDEX], [nearer_end, index], ANY)
        flipped = 2 * index > d
        return xp.where(flipped, d - index, index), xp.where(flipped, -1, 1)

    def landmarks(self, box: Box) -> Rows:
        """Places from which a first round starts, as no random start would do."""
        return np.empty((0, box.dimension), box.lower.dtype)

    def fresh(self, box: Box, random: np.random.Generator, count: int) -> Rows:
        """Random places from which to start."""
        return scatter(box, random, count)

    def aim(self, random: np.random.Generator, x: Rows, radius: PerRow | float) -> Starts:
        """Runs from x."""
        return Starts.at(x, *self.headings(*random.random((2, len(x)))), radius)


class ClusterGoal(Goal):
    """The points of a kind in a cluster, where those of other kinds are far too many to wait for."""

    def watches(self, points: Points) -> np.ndarray:
        return points.isolated & self.wants(points)

    def keeps(self, points: Points) -> np.ndarray:
        """Nearly all points of a cluster have a high index, and lead nowhere near a low one."""
        least, most = self.indices
        is_near = (points.index <= most + 1) & (points.index + points.nullity >= least - 1)
        return self.wants(points) | is_near | (self.kind == "degenerate")

    def favourites(self, points: Points, is_crowded: bool) -> list[PerRow]:
        """The lowest and the highest indices have few points, each of which leads to the others."""
        return [self.interest(points) / np.bincount(points.index)[points.index]]


class Roots(Goal):
    """All roots of a system. It has no value to descend, so every run takes any."""

    def rank(self, x: Array, values: Array) -> Array:
        return values + x[:, 0]

    def fresh(self, box: Box, random: np.random.Generator, count: int) -> Rows:
        x = super().fresh(box, random, count)
        if box.dimension > _FLAT_ABOVE:
            flat = x[1::_FLAT_EVERY]
            flat[:] = box.from_unit(random.random((len(flat), 1)))
        return x

    def headings(self, draw: EitherScalar, pick: EitherScalar) -> tuple[EitherScalar, EitherScalar]:
        one = draw.__array_namespace__().ones(draw.shape, "int32")
        return ANY * one, one


@dataclasses.dataclass(frozen=True)
class Optima(Goal):
    """The local minima of `sign * f` in the box, stationary or not. Their `kind` is the index 0."""

    within: float = np.inf
    """Only those this near to the best value are wanted."""
    relative_gap: float = 0.0
    absolute_gap: float = 0.0
    widest_tie: float = np.inf
    descends = seeks_best = True

    def scaled_to(
        self, values: PerRow, tolerances: Tolerances, rounding: float = 0, relief: float = np.inf
    ) -> "Optima":
        """A best value of zero has no scale of its own, so the gap also has a part of the low ground's range."""
        low = min(float(np.quantile(values, _LOW_GROUND, method="higher") - values.min()), 1)
        return dataclasses.replace(
            self,
            relative_gap=tolerances.half_precision,
            absolute_gap=tolerances.negligible * low + rounding,
            widest_tie=_WIDEST_TIE * relief,
        )

    def gap(self, value: float) -> float:
        least = (_TIE_ROUNDINGS * self.relative_gap**2) * abs(value)
        return max(self.tie(value), least)

    def tie(self, value: float) -> float:
        return min(self.relative_gap * abs(value) + self.absolute_gap, self.widest_tie)

    def ceiling(self, points: Points) -> float:
        if not points.size:
            return np.inf
        best = float(points.value.min())
        return best + self.within + self.gap(best)

    def floor(self, least: float) -> float:
        return least

    def improves(self, values: PerRow | float, than: PerRow | float) -> np.ndarray:
        return np.less(values, than)

    def admits(self, points: Points) -> np.ndarray:
        return points.index == 0

    def landmarks(self, box: Box) -> Rows:
        """An optimum at a corner can have a basin too small for any random start."""
        if box.dimension > _MOST_FOR_CORNERS:
            return super().landmarks(box)
        return box.from_unit(np.array(list(np.ndindex((2,) * box.dimension))))

    def wants(self, points: Points) -> np.ndarray:
        return ~(points.value > self.ceiling(points))

    def may_want(self, points: Points) -> np.ndarray:
        return np.zeros(points.size, bool)

    def watches(self, points: Points) -> np.ndarray:
        return points.isolated & self.wants(points)

    def favourites(self, points: Points, is_crowded: bool) -> list[PerRow]:
        """The best. Points of one value share a rank, so that each of many global optima gets its turn."""
        raised = points.value + _SAME_VALUE * np.abs(points.value)
        rank = np.searchsorted(np.sort(points.value), raised, side="right")
        return [rank**-2.0] * (_BEST_IF_CROWDED if is_crowded else 1)


@dataclasses.dataclass(frozen=True)
class NearZeros(Optima):
    """The local minima of a sum of squares that are no higher than a `level`."""

    level: float = 0.0
    seeks_best = False

    def ceiling(self, points: Points) -> float:
        return self.level

    def floor(self, least: float) -> float:
        return -np.inf
