"""What the host needs to know of the directions that x may take on a surface."""

import numpy as np
from scipy import sparse

from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.model.geometry import bonds
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.evaluator import Derivatives

_COLLIDED, _CLUSTER_IN_BOX = 0.05, 0.1
"""Particles have met within this share of the widest gap, which is taken for at least this share of the box."""


def stiffened(derivatives: Derivatives) -> np.ndarray:
    """The Hessians, in which each closed direction curves up more steeply than any other."""
    hessian = np.where(np.isfinite(derivatives.hessian), derivatives.hessian, 0)
    if derivatives.normal is None:
        return hessian
    size = np.abs(hessian).sum(axis=2).max(axis=1, initial=0)
    size = np.where(
        size > 0, size, np.nan_to_num(np.abs(derivatives.gradient)).max(axis=1, initial=0)
    )
    return hessian + 2 * np.where(size > 0, size, 1)[:, None, None] * np.nan_to_num(
        derivatives.normal
    )


def directions(derivatives: Derivatives) -> PerRow:
    """The number of directions that are open at each point."""
    count, d = derivatives.x.shape
    if derivatives.normal is None:
        return np.full(count, d)
    return d - np.round(np.trace(np.nan_to_num(derivatives.normal), axis1=1, axis2=2)).astype(int)


def _in_units_of_x(derivatives: Derivatives, sides: Rows, zoom: Rows) -> tuple[Rows, PerRow]:
    """As `curvatures`, where only constraints close directions, so that those left do not depend on the units."""
    values, norms = np.full(sides.shape, np.nan), np.zeros(len(sides))
    ways = np.linalg.eigh(np.nan_to_num(derivatives.normal))[1]
    gradients, hessians = np.nan_to_num(derivatives.gradient), np.nan_to_num(derivatives.hessian)
    for row, count in enumerate(directions(derivatives)):
        basis = zoom[row, :, None] * ways[row, :, :count]
        order = np.argsort(-sides[row] * zoom[row])  # QR keeps small rows if they come last.
        metric = np.linalg.qr((sides[row, :, None] * basis)[order], "r")
        basis = np.nan_to_num(basis @ np.linalg.pinv(metric, rtol=0))
        values[row, :count] = np.linalg.eigvalsh(np.nan_to_num(basis.T @ hessians[row] @ basis))
        norms[row] = np.hypot.reduce(gradients[row] @ basis, initial=0)
    return values, norms


def curvatures(problem: Problem, x: Rows) -> tuple[Rows, PerRow]:
    """The eigenvalues along the surface, followed by NaN, and the norm of the gradient along it.

    Both are in the units of x itself.
    """
    box = problem.box
    if not problem.space.cluster_shape:
        return _in_units_of_x(problem.derivatives(x), box.width + 0 * x, box.zoom(x))
    plain = problem.with_equal_sides()
    derivatives, side = plain.derivatives(x), float(plain.frame.upper[0])
    values = np.linalg.eigvalsh(stiffened(derivatives)) / side**2
    is_open = np.arange(problem.dimension) < directions(derivatives)[:, None]
    return np.where(is_open, values, np.nan), np.linalg.norm(derivatives.gradient, axis=1) / side


def has_fallen_apart(problem: Problem, hessians: np.ndarray) -> PerRowBools:
    """Whether some particles no longer feel the rest. Such fragments only look stationary."""
    assert problem.space.cluster_shape
    (n, k), count = problem.space.cluster_shape, len(hessians)
    coupling = np.abs(hessians.reshape(count, n, k, n, k)).max(axis=(2, 4))
    strongest = coupling.max(axis=(1, 2), keepdims=True, initial=0)
    case, i, j = np.nonzero(coupling > problem.tolerances.half_precision * strongest)
    ties = sparse.coo_array((np.ones(len(i)), (n * case + i, n * case + j)), (count * n,) * 2)
    pieces = sparse.csgraph.connected_components(ties, directed=False)[1].reshape(count, n)
    return (pieces != pieces[:, :1]).any(axis=1)


def has_collided(problem: Problem, x: Rows) -> PerRowBools:
    """Whether two particles are all but in one place, where a pole is no news."""
    assert problem.space.cluster_shape
    x = x.reshape(len(x), *problem.space.cluster_shape)
    scale = np.maximum(bonds.widest_gap(x), _CLUSTER_IN_BOX * problem.box.width.max())
    return bonds.nearest(x).min(axis=1) < _COLLIDED * scale
