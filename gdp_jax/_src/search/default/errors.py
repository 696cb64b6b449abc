"""The covariance of the parameters at each optimum of a fit, and which of them the data do not identify.

Reference: Seber and Wild, Nonlinear Regression (1989), chapters 2 and 5.
"""

import dataclasses

import numpy as np
from scipy import linalg

from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Problem, apart
from gdp_jax._src.search.results.estimates import Errors
from gdp_jax._src.search.results.result import Result


def _open_directions(problem: Problem, x: np.ndarray, normal: np.ndarray | None) -> np.ndarray:
    """Columns along which x may move, in units of the box: those that no bound, constraint or rigid motion closes."""
    is_free = problem.box.inward(x) == 0
    if normal is None:
        return np.eye(len(x))[:, is_free]
    closed = np.vstack([np.nan_to_num(normal), np.eye(len(x))[~is_free]])
    _, sizes, ways = np.linalg.svd(closed)
    return (problem.box.zoom(x) * is_free)[:, None] * ways[sizes < 0.5].T


def _inverse(
    root: np.ndarray, ways: np.ndarray, least: float, lost: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """For the matrix `root`ᵀ `root` on the `ways`: its inverse, the coordinates that its null space moves, and its rank.

    With its columns of one length, singular values below the `least` count as zero, and so do the last `lost`.
    """
    lengths = np.hypot.reduce(root, axis=0, initial=0)
    lengths = np.where(lengths > 0, lengths, 1)
    square = np.vstack([root / lengths, np.zeros((ways.shape[1],) * 2)])
    _, sizes, axes = linalg.svd(square, full_matrices=False)
    rank = min(int((sizes > least).sum()), len(sizes) - lost)
    axes = (ways / lengths) @ axes.T
    is_moved = np.abs(axes[:, rank:]).max(axis=1, initial=0) > np.sqrt(least) * np.abs(axes).max(
        axis=1, initial=0
    )
    factor = axes[:, :rank] / sizes[:rank]
    return factor @ factor.T, is_moved, rank


def _of_squares(
    problem: Problem, x: np.ndarray, ways: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """s²(JᵀJ)⁻¹, where s² has a degree of freedom for each residual beyond the rank."""
    residuals, jacobian = apart.raw_first_order(problem.objective, problem.frame, x)
    root = np.nan_to_num(jacobian * problem.box.width, posinf=0, neginf=0) @ ways
    inverse, is_lost, rank = _inverse(root, ways, least, 0)
    spare = len(residuals) - rank
    variance = np.square(residuals, dtype=float).sum() / max(spare, 1)
    return variance * inverse, is_lost | (spare == 0)


def _of_likelihood(
    hessian: np.ndarray, ways: np.ndarray, least: float, lost: int
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the observed information."""
    information = ways.T @ np.nan_to_num(hessian, posinf=0, neginf=0) @ ways
    scale = np.sqrt(np.abs(np.diag(information)))
    scale = np.where(scale > 0, scale, 1)
    curvatures, axes = np.linalg.eigh(information / scale / scale[:, None])
    root = np.sqrt(curvatures.clip(0))[:, None] * axes.T * scale
    return _inverse(root, ways, least, min(lost, len(scale)))[:2]


@np.errstate(all="ignore")
def with_errors(problem: Problem, result: Result) -> Result:
    """The result of a least-squares fit or of a likelihood, with its errors."""
    problem, box, objective = problem.alone(), problem.box, problem.objective
    x, size = problem.real(result.vectors[:, box.free]), len(box.full_lower)
    needs_hessians = problem.space.on_manifold or not objective.has_model
    found = problem.derivatives(x) if needs_hessians else None
    # A Hessian's singular values are the squares of a Jacobian's, and differences lose a third of their digits.
    tolerances = Tolerances(objective.coarsest_eps)
    least = (
        tolerances.half_precision
        if objective.has_model
        else tolerances.distinct
        if objective.has_hessian
        else tolerances.coarse
    )
    covariance = np.full((len(x), size, size), np.nan)
    for row, place in enumerate(x):
        ways = _open_directions(
            problem, place, None if not found or found.normal is None else found.normal[row]
        )
        if found and not objective.has_model:
            lost = int(result.kind[row] == "degenerate")
            inverse, is_lost = _of_likelihood(found.hessian[row], ways, least, lost)
        else:
            inverse, is_lost = _of_squares(problem, place, ways, least)
        own = inverse * box.width * box.width[:, None]
        own[is_lost], own[:, is_lost] = np.nan, np.nan
        own[is_lost, is_lost] = np.inf
        is_held = np.abs(ways).max(axis=1, initial=0) <= tolerances.negligible * box.zoom(place)
        own[is_held], own[:, is_held] = np.nan, np.nan
        covariance[row][np.ix_(box.free, box.free)] = own
    errors = Errors(covariance, objective.output_size * objective.has_model)
    notes = errors.notes(0, result.names, box.full_lower < box.full_upper) if len(x) else []
    return dataclasses.replace(result, errors=errors, message=" ".join([result.message, *notes]))
