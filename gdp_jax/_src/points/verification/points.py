"""Tables of stationary points."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.model.problem import Box


class Points(NamedTuple):
    """One row a point. Values and curvatures are those of the search's `sign * f`.

    For a system, `eigenvalues` holds singular values, and `index` is 1 where the determinant is negative.
    """

    x: np.ndarray
    value: np.ndarray
    grad_norm: np.ndarray
    eigenvalues: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    nullity: np.ndarray
    """The number of directions whose curvature cannot be told from zero."""
    radius: np.ndarray
    """For each coordinate, the error of x as a share of the box."""
    spread: np.ndarray
    """For each coordinate, how far x moves for a gradient of one survey scale; in box units."""
    isolated: np.ndarray
    hits: np.ndarray
    """The runs that ended here, other than those that jumped from here."""
    jumps: np.ndarray
    """The runs that jumped from here."""

    @classmethod
    def empty(cls, box: Box) -> "Points":
        """A table with no rows."""
        reals, whole, rows = np.empty(0), np.empty(0, int), np.empty((0, box.dimension))
        x = rows.astype(box.lower.dtype)
        return cls(x, reals, reals, rows, whole, whole, rows, rows, whole > 0, whole, whole)

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.x)

    @property
    def directions(self) -> np.ndarray:
        """The number of directions in which each can move. On a surface, the other eigenvalues are NaN."""
        return (~np.isnan(self.eigenvalues)).sum(axis=1)

    def credited(self, which: np.ndarray, hits: np.ndarray) -> "Points":
        """The points with `hits` added to the rows `which`, where those are not -1."""
        more = np.bincount(which[which >= 0], hits[which >= 0], self.size).astype(int)
        return self._replace(hits=self.hits + more)

    def kinds(self) -> np.ndarray:
        """The name of each point's kind."""
        return np.where(self.nullity > 0, "degenerate", kinds_of(self.index, self.directions))


def kinds_of(indices: np.ndarray, dimension: np.ndarray | int) -> np.ndarray:
    """The kinds of regular points with these Morse indices."""
    return np.select([indices == 0, indices == dimension], ["minimum", "maximum"], "saddle")
