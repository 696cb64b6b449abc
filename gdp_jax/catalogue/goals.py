"""What a search is looking for, and how its runs are aimed."""

import dataclasses

import numpy as np

from gdp_jax.shapes import EitherScalar, PerRow, Rows
from gdp_jax.solvers.newton import ANY
from gdp_jax.solvers.runs import Starts
from gdp_jax.verification.points import Points

_MIXED = (0.08, 0.16, 0.3)
"""Cumulative shares of descents, ascents and runs for one index, if several indices are wanted."""
_ONE_INDEX = (0.1, 0.8)
"""Those of runs for the nearer optimum and for the wanted index. The rest take any point."""


@dataclasses.dataclass(frozen=True)
class Goal:
    """A kind of point. An `optimum` is a minimum of `sign * f` in the box, stationary or not."""

    kind: str | int
    dimension: int
    optimum: bool = False
    is_cluster: bool = False
    """Whether points of other kinds are far too many to wait for, as in a cluster."""

    @property
    def indices(self) -> tuple[int, int]:
        """The least and the greatest Morse index that is wanted."""
        d = self.dimension
        if isinstance(self.kind, int):
            return self.kind, self.kind
        return {"minimum": (0, 0), "maximum": (d, d), "saddle": (1, d - 1)}.get(self.kind, (0, d))

    def wants(self, points: Points) -> np.ndarray:
        """Which of `points` belong in the result."""
        if self.optimum or self.kind == "all":
            return np.ones(points.size, bool)
        if isinstance(self.kind, int):
            return (points.nullity == 0) & (points.index == self.kind)
        return points.kinds() == self.kind

    def watches(self, points: Points) -> np.ndarray:
        """Which points keep a search going until they stop coming, and each has been left often."""
        return points.isolated & (self.wants(points) | (not self.is_cluster))

    def doubts(self, points: Points) -> np.ndarray:
        """Which of `points` are left out though their Hessian allows the wanted kind."""
        least, most = self.indices
        possible = (points.index <= most) & (points.index + points.nullity >= least)
        return ~self.wants(points) & (points.nullity > 0) & possible & (least <= most)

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

    def aim(self, random: np.random.Generator, x: Rows, radius: PerRow | float) -> Starts:
        """Runs from x."""
        return Starts.at(x, *self.headings(*random.random((2, len(x)))), radius)
