"""Which places are the same point. Fingerprints find the candidates, and an alignment decides."""

import numpy as np
from scipy import sparse, spatial

from gdp_jax.local.points import Points
from gdp_jax.numerics import take
from gdp_jax.parallel.workers import cores
from gdp_jax.problem import Box
from gdp_jax.problem.space import Space
from gdp_jax.shapes import PerRow, Rows

_CANDIDATES, _LOOKALIKES = 2, 6
"""The nearest points that are tried; more under a symmetry, where different ones can look alike."""
_NEIGHBOURS = 4
_ROWS_FOR_A_THREAD = 1_000
_RATIO_CELL = 0.1
"""Numbers whose logarithms are this far apart are never thinned to one."""
_GRID_OFFSET = 0.382
"""This keeps round numbers, where points often lie, away from the walls of a grid's cells."""


def locate(space: Space, points: Points, x: Rows, radius: np.ndarray | float = 0.0) -> PerRow:
    """For each row of x, the number of the point whose error box it meets, or -1."""
    found = np.full(len(x), -1)
    if not points.size or not len(x):
        return found
    radius = np.broadcast_to(radius, x.shape)
    farthest = 2 * space.reach(points.radius.max(keepdims=True) + radius.max()).item()
    threads = int(np.clip(len(x) // _ROWS_FOR_A_THREAD, 1, cores()))
    ranks = 1 + np.arange(_LOOKALIKES if space.symmetry else _CANDIDATES)
    _, nearest = spatial.KDTree(space.fingerprints(points.x), balanced_tree=False).query(
        space.fingerprints(x), ranks, p=np.inf, distance_upper_bound=farthest, workers=threads
    )
    for candidates in nearest.T:
        rows = np.flatnonzero((found < 0) & (candidates < points.size))
        if not len(rows):
            break
        twins = candidates[rows]
        reach = space.reach(points.radius[twins] + radius[rows])
        meets = (space.gaps(x[rows], points.x[twins], reach) <= reach).all(axis=1)
        found[rows[meets]] = twins[meets]
    return found


def thin(box: Box, x: Rows, cell: float) -> tuple[PerRow, PerRow]:
    """One row of x for each occupied cell of a fine grid, and each row's place among them."""
    # Where the box leaves out zero, points may differ by far less than a cell, at their own scale.
    one_signed = (box.walls[0] > 0) | (box.walls[1] < 0)
    own = np.log(np.abs(x[:, one_signed].astype(float))) / _RATIO_CELL
    cells = np.floor(np.hstack([box.to_unit(x) / cell, own]) + _GRID_OFFSET).astype(np.int64)
    keys = np.ascontiguousarray(cells).view(f"V{8 * cells.shape[1]}").ravel()
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return first, places


def distinct(space: Space, x: Rows, cell: float) -> tuple[PerRow, PerRow]:
    """As `thin`, but copies under a symmetry share a place too."""
    first, places = thin(space.box, x, cell)
    if not space.symmetry or len(first) < 2:
        return first, places
    x, marks = x[first], space.fingerprints(x[first])
    reach = space.reach(np.full(x.shape, cell))
    cells = np.floor(marks / reach.max() + _GRID_OFFSET)
    _, leaders, groups = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    is_copy = (space.gaps(x, x[leaders[groups]], reach) <= reach).all(axis=1)
    kept, owners = np.unique(
        np.where(is_copy, leaders[groups], np.arange(len(x))), return_inverse=True
    )
    return first[kept], owners[places]


def merge(space: Space, points: Points) -> Points:
    """Join rows whose error boxes meet. The smallest gradient stands for each group."""
    points = take(points, np.argsort(points.grad_norm, kind="stable"))
    while points.size > 1:
        marks = space.fingerprints(points.x)
        neighbours = min(points.size, _NEIGHBOURS + _LOOKALIKES * bool(space.symmetry))
        farthest = 4 * space.reach(points.radius.max(keepdims=True)).item()
        _, nearest = spatial.KDTree(marks).query(
            marks, neighbours, p=np.inf, distance_upper_bound=farthest
        )
        a, b = np.repeat(np.arange(points.size), neighbours), nearest.ravel()
        a, b = take((a, b), (b < points.size) & (a != b))
        reach = space.reach(points.radius[a] + points.radius[b])
        meet = (space.gaps(points.x[a], points.x[b], reach) <= reach).all(axis=1)
        if not meet.any():
            break
        graph = sparse.coo_array((np.ones(meet.sum()), (a[meet], b[meet])), (points.size,) * 2)
        labels = sparse.csgraph.connected_components(graph, directed=False)[1]
        first = np.sort(np.unique(labels, return_index=True)[1])
        hits = np.bincount(labels, points.hits).astype(int)[labels[first]]
        points = take(points, first)._replace(hits=hits)
    return points
