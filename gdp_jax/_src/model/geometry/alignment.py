"""Lay one set of rows on another: by a permutation, and for particles by a rigid motion too."""

import numpy as np
from scipy import optimize

from gdp_jax._src.base.shapes import PerRow


def assign(costs: np.ndarray, tolerance: PerRow) -> np.ndarray:
    """For each matrix (n, n), a different column for each row, at costs within the tolerance if it can."""
    chosen = costs.argmin(axis=2)
    clashes = (np.sort(chosen, axis=1) != np.arange(costs.shape[1])).any(axis=1)
    is_hopeful = costs.min(axis=2).max(axis=1) <= tolerance
    chosen[clashes] = np.arange(costs.shape[1])
    # Nearest neighbours fail only where rows all but coincide.
    for case in np.flatnonzero(clashes & is_hopeful):
        chosen[case] = optimize.linear_sum_assignment(~(costs[case] <= tolerance[case]))[1]
    return chosen


def _unit(vectors: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(
        length > 0, vectors / np.where(length > 0, length, 1), np.eye(vectors.shape[-1])[0]
    )


def _frames(first: np.ndarray, second: np.ndarray, is_linear: np.ndarray) -> np.ndarray:
    """Right-handed axes, as rows: one along `first`, and in space the next towards `second`."""
    along = _unit(first)
    if first.shape[1] == 2:
        return np.stack([along, along[:, ::-1] * [-1, 1]], axis=1)
    second = np.where(is_linear[:, None], np.eye(3)[np.abs(along).argmin(axis=1)], second)
    normal = _unit(np.cross(along, second))
    normal = _unit(normal - along * np.sum(normal * along, axis=1, keepdims=True))
    return np.stack([along, np.cross(normal, along), normal], axis=1)


def anchors(x: np.ndarray, tolerance: PerRow) -> tuple[PerRow, PerRow, np.ndarray]:
    """Two particles that fix each cluster's orientation well, and whether one is enough."""
    cases, first = np.arange(len(x)), np.linalg.norm(x, axis=2).argmax(axis=1)
    along = _unit(x[cases, first])[:, None]
    aside = np.linalg.norm(x - along * np.sum(x * along, axis=2, keepdims=True), axis=2)
    one_is_enough = (aside.max(axis=1) <= tolerance / 2) | (x.shape[2] == 2)
    return first, np.where(one_is_enough, first, aside.argmax(axis=1)), one_is_enough


def rigid_matches(
    x: np.ndarray, others: np.ndarray, species: PerRow, reflections: bool, tolerance: PerRow
) -> PerRow:
    """For every motion about the origin that lays a cluster x (k, n, 2 or 3) on its other, that cluster's number.

    Such a motion must take some two particles to the other's anchors, so only those are tried.
    """
    cases, alike = np.arange(len(x)), species[:, None] == species
    first, second, is_linear = anchors(others, tolerance)
    a, b, slack = others[cases, first], others[cases, second], 2 * tolerance[:, None]

    def could_be(anchor: np.ndarray, number: PerRow) -> np.ndarray:
        gap = np.linalg.norm(x, axis=2) - np.linalg.norm(anchor, axis=1, keepdims=True)
        return alike[number] & (np.abs(gap) <= slack)

    case, i, j = np.nonzero(could_be(a, first)[:, :, None] & could_be(b, second)[:, None])
    span = np.linalg.norm(x[case, i] - x[case, j], axis=1) - np.linalg.norm(a - b, axis=1)[case]
    kept = (np.abs(span) <= 2 * slack[case, 0]) & ((i == j) == is_linear[case])
    case, i, j = case[kept], i[kept], j[kept]

    placed = x[case] @ _frames(x[case, i], x[case, j], is_linear[case]).mT
    if reflections:
        mirrored = placed * np.append(np.ones(x.shape[2] - 1), -1)
        case, placed = np.tile(case, 2), np.concatenate([placed, mirrored])
    placed = placed @ _frames(a, b, is_linear)[case]
    costs = np.abs(placed[:, None] - others[case][:, :, None]).max(axis=3)
    partners = assign(np.where(alike, costs, np.inf), tolerance[case])
    gaps = np.abs(np.take_along_axis(placed, partners[..., None], axis=1) - others[case])
    fits = gaps.max(axis=(1, 2), initial=0) <= tolerance[case]
    return case[fits]
