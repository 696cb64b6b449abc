"""A lower bound on f over the feasible part of each box, from the linear forms of f and of the constraints.

Any multipliers give a valid bound, so the simplex method that finds good ones needs no care for rounding.
References: Neumaier and Shcherbina, Mathematical Programming 99, 283 (2004); Koberstein, The Dual Simplex Method
(thesis, Paderborn, 2005), for the ratio test that flips bounds.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take

_EPS = np.finfo(float).eps
_MET, _LEAST_PIVOT = 1e-13, 1e-11
"""Rows have size 1. One is met within the first, and an entry below the second is taken for zero."""


class Programs(NamedTuple):
    """For each box: minimise cost·e for e within `ends`, where rows·e must be within `limits`."""

    cost: np.ndarray
    ends: np.ndarray
    """(n, 2, symbols)."""
    rows: np.ndarray
    limits: np.ndarray
    """(n, 2, m), and finite."""


class _Tableau(NamedTuple):
    """The basic variables and the cost in terms of the others. The variables are e and then rows·e."""

    table: np.ndarray
    reduced: np.ndarray
    basic: np.ndarray
    others: np.ndarray
    ends: np.ndarray
    box: np.ndarray


def _exchange(at: _Tableau, row: np.ndarray, column: np.ndarray) -> None:
    """Pivot in place."""
    each = np.arange(len(row))
    pivot, leaving = at.table[each, row, column], at.basic[each, row]
    new = -at.table[each, row] / pivot[:, None]
    new[each, column] = 1 / pivot
    for part in at.table, at.reduced[:, None]:
        factors = part[each, :, column]
        part[each, :, column] = 0
        part += factors[:, :, None] * new[:, None]
    at.table[each, row] = new
    at.basic[each, row], at.others[each, column] = at.others[each, column], leaving


def multipliers(programs: Programs) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows, by the dual simplex method; and whether they only show that no e meets the rows."""
    (count, m, d), every = programs.rows.shape, np.arange(len(programs.cost))
    ends = np.concatenate([programs.ends, programs.limits], axis=2)
    numbers = np.tile(np.arange(d + m), (count, 1))
    at = _Tableau(
        programs.rows.copy(), programs.cost.copy(), numbers[:, d:], numbers[:, :d], ends, every
    )
    found, is_ray = np.zeros((count, d + m)), np.zeros(count, bool)
    for _ in range(2 * (m + 2)):
        each = np.arange(len(at.box))
        found[at.box] = 0
        found[at.box[:, None], at.others] = at.reduced
        low, high = (np.take_along_axis(at.ends[:, side], at.others, 1) for side in (0, 1))
        least, most = (np.take_along_axis(at.ends[:, side], at.basic, 1) for side in (0, 1))
        is_low = at.reduced >= 0
        values = np.einsum("nmd,nd->nm", at.table, np.where(is_low, low, high))
        misses = np.maximum(least - values, values - most)
        row = misses.argmax(axis=1)
        miss, way = misses[each, row], np.sign(least - values)[each, row]
        pull = way[:, None] * at.table[each, row]
        helps = np.where(is_low, pull, -pull) > _LEAST_PIVOT
        order = np.argsort(np.where(helps, np.abs(at.reduced / pull), np.inf), axis=1)
        made_up = np.cumsum(
            np.take_along_axis(helps * np.abs(pull) * (high - low), order, 1), axis=1
        )
        fails = (miss > _MET) & ~(made_up[:, -1] >= miss)
        is_ray[at.box[fails]], found[at.box[fails]] = True, 0
        found[at.box[fails, None], at.others[fails]] = -pull[fails]
        found[at.box[fails], at.basic[each, row][fails]] = way[fails]
        column = order[each, (made_up >= miss[:, None]).argmax(axis=1)]
        at, row, column = take((at, row, column), (miss > _MET) & ~fails)
        if not len(row):
            break
        _exchange(at, row, column)
    return np.nan_to_num(found[:, d:], posinf=0, neginf=0), is_ray


def safe_bound(programs: Programs, weights: np.ndarray) -> np.ndarray:
    """A number that cost·e is surely not below, for any e that the program allows."""
    cost, ends, rows, limits = programs
    rest = cost - np.einsum("nm,nmd->nd", weights, rows)
    terms = np.hstack([(weights[:, None] * limits).min(axis=1), (rest[:, None] * ends).min(axis=1)])
    size = np.abs(terms).sum(axis=1) + np.abs(cost).sum(axis=1)
    size += np.einsum("nm,nmd->n", np.abs(weights), np.abs(rows))
    return terms.sum(axis=1) - (4 + terms.shape[1]) * (_EPS * size + np.finfo(float).tiny)
