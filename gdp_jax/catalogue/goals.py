"""What a search is looking for, and how its runs are aimed."""

import dataclasses

import numpy as np

from gdp_jax.catalogue.newton import ANY
from gdp_jax.catalogue.points import Points
from gdp_jax.catalogue.runs import Starts


@dataclasses.dataclass(frozen=True)
class Goal:
    """A kind of point. An `optimum` is a minimum of `sign * f` in the box, stationary or not."""

    kind: str | int
    dimension: int
    optimum: bool = False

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
        if self.kind == "degenerate":
            return points.nullity > 0
        least, most = self.indices
        return (points.nullity == 0) & (points.index >= least) & (points.index <= most)

    def doubts(self, points: Points) -> np.ndarray:
        """Which of `points` are left out though their Hessian allows the wanted kind."""
        least, most = self.indices
        possible = (points.index <= most) & (points.index + points.nullity >= least)
        return ~self.wants(points) & (points.nullity > 0) & possible & (least <= most)

    def aim(self, random: np.random.Generator, x: np.ndarray, radius: np.ndarray | float) -> Starts:
        """Runs from x. Descents and ascents join any search, as their basins are the widest."""
        (least, most), d, draw = self.indices, self.dimension, random.random(len(x))
        index = random.integers(min(least, most), most + 1, len(x))
        if least != most:
            index = np.select([draw < 0.08, draw < 0.16, draw < 0.3], [0, d, index], ANY)
        elif 0 < least < d:
            index = np.select([draw < 0.1, draw < 0.8], [0 if 2 * least <= d else d, index], ANY)
        flipped = 2 * index > d
        return Starts.at(x, np.where(flipped, d - index, index), np.where(flipped, -1, 1), radius)
