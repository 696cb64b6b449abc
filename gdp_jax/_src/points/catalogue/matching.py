"""Which places are the same point. Fingerprints find the candidates, and an alignment decides."""

import numpy as np
from scipy import sparse, spatial

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import NEVER_ZERO, ROUNDINGS, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.space import Space
from gdp_jax._src.points.verification.points import Points

_CANDIDATES, _LOOKALIKES = 2, 6
"""The nearest points that are tried; more under a symmetry, where different ones can look alike."""
_NEIGHBOURS, _MOST_CANDIDATES = 4, 64
_ROWS_FOR_A_THREAD = 1_000
_RATIO_CELL = 0.1
"""Numbers whose logarithms are this far apart are never thinned to one."""
_GRID_OFFSET = 0.382
"""This keeps round numbers, where points often lie, away from the walls of a grid's cells."""


def _candidates(
    space: Space, tree: spatial.KDTree, x: Rows, count: int, radius: float
) -> np.ndarray:
    """(rows, count or more): the tree's points that each row may be, nearest first; its size for none.

    More are taken while the last is as near as rounding, which then says nothing of their order.
    """
    marks, threads = (
        space.fingerprints(x),
        int(np.clip(len(x) // _ROWS_FOR_A_THREAD, 1, Hardware.current().cores)),
    )
    blur = space.reach(ROUNDINGS * float(np.finfo(space.box.lower.dtype).eps))
    while True:
        distances, nearest = tree.query(
            marks,
            1 + np.arange(count),
            p=np.inf,
            distance_upper_bound=2 * space.reach(radius),
            workers=threads,
        )
        if count >= _MOST_CANDIDATES or (distances[:, -1] > blur).all():
            return nearest
        count *= 2


def locate(space: Space, points: Points, x: Rows, radius: np.ndarray | float = 0.0) -> PerRow:
    """For each row of x, the number of the point whose error box it meets, or -1."""
    found = np.full(len(x), -1)
    if not points.size or not len(x):
        return found
    radius = np.broadcast_to(radius, x.shape)
    tree = spatial.KDTree(space.fingerprints(points.x), balanced_tree=False)
    count = _LOOKALIKES if space.symmetry else _CANDIDATES
    for candidates in _candidates(space, tree, x, count, points.radius.max() + radius.max()).T:
        rows = np.flatnonzero((found < 0) & (candidates < points.size))
        if not len(rows):
            break
        twins = candidates[rows]
        meets = space.meets(x[rows], radius[rows], points.x[twins], points.radius[twins])
        found[rows[meets]] = twins[meets]
    return found


def thin(box: Box, x: Rows, cell: float) -> tuple[PerRow, PerRow]:
    """One row of x for each occupied cell of a fine grid, and each row's place among them."""
    # Unless the box reaches across zero, points may differ by far less than a cell, at their own scale.
    sizes = np.abs(x[:, (box.walls[0] >= 0) | (box.walls[1] <= 0)].astype(float))
    fine = (x / (box.core * box.width))[:, box.has_core]
    own = np.hstack([np.log(sizes + NEVER_ZERO) / _RATIO_CELL, np.arcsinh(fine) / cell])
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
    radius = np.minimum(cell, _RATIO_CELL * space.box.own_scale(x)) / 2
    cells = np.floor(marks / space.reach(cell) + _GRID_OFFSET)
    _, leaders, groups = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    is_copy = space.meets(x, radius, x[leaders[groups]], radius[leaders[groups]])
    kept, owners = np.unique(
        np.where(is_copy, leaders[groups], np.arange(len(x))), return_inverse=True
    )
    return first[kept], owners[places]


def apart(space: Space, x: Rows, cell: float) -> PerRow:
    """The first row of x in each cell of a grid, in order. Copies under a symmetry share a cell."""
    if not len(x):
        return np.arange(0)
    cells = np.floor(space.fingerprints(x) / space.reach(cell) + _GRID_OFFSET)
    return np.sort(np.unique(cells, axis=0, return_index=True)[1])


def merge(space: Space, points: Points) -> Points:
    """Join rows whose error boxes meet. The smallest gradient stands for each group."""
    points = take(points, np.argsort(points.grad_norm, kind="stable"))
    while points.size > 1:
        tree = spatial.KDTree(space.fingerprints(points.x))
        neighbours = _NEIGHBOURS + _LOOKALIKES * bool(space.symmetry)
        nearest = _candidates(space, tree, points.x, neighbours, 2 * points.radius.max())
        a, b = np.repeat(np.arange(points.size), nearest.shape[1]), nearest.ravel()
        a, b = take((a, b), (b < points.size) & (a != b))
        meet = space.meets(points.x[a], points.radius[a], points.x[b], points.radius[b])
        if not meet.any():
            break
        graph = sparse.coo_array((np.ones(meet.sum()), (a[meet], b[meet])), (points.size,) * 2)
        labels = sparse.csgraph.connected_components(graph, directed=False)[1]
        first = np.sort(np.unique(labels, return_index=True)[1])
        hits = np.bincount(labels, points.hits).astype(int)[labels[first]]
        points = take(points, first)._replace(hits=hits)
    return points
