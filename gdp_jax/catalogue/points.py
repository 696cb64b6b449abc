"""Tables of stationary points, and which of them are the same."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from gdp_jax.numerics import take
from gdp_jax.problem import Box


class Points(NamedTuple):
    """One row a point. Values and curvatures are those of the search's `sign * f`."""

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

    def kinds(self) -> np.ndarray:
        """The name of each point's kind."""
        return np.where(self.nullity > 0, "degenerate", kinds_of(self.index, self.x.shape[1]))


def kinds_of(indices: np.ndarray, dimension: int) -> np.ndarray:
    """The kinds of regular points with these Morse indices."""
    return np.select([indices == 0, indices == dimension], ["minimum", "maximum"], "saddle")


def locate(box: Box, points: Points, x: np.ndarray, radius: np.ndarray | float = 0.0) -> np.ndarray:
    """For each row of x, the number of the point whose error box it meets, or -1."""
    found = np.full(len(x), -1)
    if not points.size or not len(x):
        return found
    known, unit = box.to_unit(points.x), box.to_unit(x)
    reach = 2 * (points.radius.max() + np.max(radius))
    _, nearest = spatial.KDTree(known).query(unit, [2, 1], p=np.inf, distance_upper_bound=reach)
    for candidates in np.minimum(nearest, points.size - 1).T:
        meets = (np.abs(unit - known[candidates]) <= points.radius[candidates] + radius).all(axis=1)
        found[meets] = candidates[meets]
    return found


def thin(box: Box, x: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """One row of x for each occupied cell of a fine grid, and each row's place among them."""
    # The offset keeps round numbers, where points often lie, away from the cells' walls.
    cells = np.floor(box.to_unit(x) / cell + 0.382).astype(np.int64)
    keys = np.ascontiguousarray(cells).view(f"V{8 * box.dimension}").ravel()
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return first, places


def merge(box: Box, points: Points) -> Points:
    """Join rows whose error boxes meet. The smallest gradient stands for each group."""
    points = take(points, np.argsort(points.grad_norm, kind="stable"))
    while points.size > 1:
        unit, neighbours = box.to_unit(points.x), min(points.size, 4)
        _, nearest = spatial.KDTree(unit).query(
            unit, neighbours, p=np.inf, distance_upper_bound=4 * points.radius.max()
        )
        a, b = np.repeat(np.arange(points.size), neighbours), nearest.ravel()
        a, b = a[b < points.size], b[b < points.size]
        meet = (np.abs(unit[a] - unit[b]) <= points.radius[a] + points.radius[b]).all(axis=1)
        graph = sparse.coo_array((np.ones(meet.sum()), (a[meet], b[meet])), (points.size,) * 2)
        groups, labels = sparse.csgraph.connected_components(graph, directed=False)
        if groups == points.size:
            break
        first = np.sort(np.unique(labels, return_index=True)[1])
        hits = np.bincount(labels, points.hits).astype(int)[labels[first]]
        points = take(points, first)._replace(hits=hits)
    return points
