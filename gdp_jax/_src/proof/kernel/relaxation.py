"""The rows as a linear system, and Newton's step on it.

Each row that is required gives y = M z, for z in a cube and y between two ends. The first of z are the ξ of `affine`.
The others stand for the errors of nodes that several rows share, so that those can cancel.

A tableau holds the `basic` variables in terms of the others. It is only ever used to guess weights: for any weights λ,
c·z = (c - Mᵀλ)·z + λ·y, and the ends of z and y bound that. So a bound is safe whatever went wrong in the tableau.

References: Neumaier and Shcherbina, Mathematical Programming 99, 283 (2004); Hansen and Sengupta, BIT 21, 203 (1981).
"""

from gdp_jax._src.proof.kernel.intervals import linear_terms
from gdp_jax._src.proof.kernel.native import (
    add_scaled,
    add_scaled_sizes,
    at,
    clear,
    compiled,
    copy,
    inlined,
    least,
    most,
    size_of,
)
from gdp_jax._src.proof.kernel.records import CLEARED, GOES_ON, LANES, Reals, Work
from gdp_jax._src.proof.kernel.rounding import EPS, INF, TINY, down, up
from gdp_jax._src.proof.tape import operations as op

LEAST_PIVOT = 1e-11
_NEGLIGIBLE = 1e-3
"""An error that is below this share of each row's is not worth a column."""
_SMALLEST = 1e-280
"""A row that is smaller cannot be scaled."""


@inlined
def row_of(w: Work, table: Reals, r: int) -> Reals:
    """A row of the matrix or of the tableau."""
    return at(table, r * w.most_columns)


@compiled
def _choose_rows(w: Work) -> None:
    """Those that are finite, and that bind or are f. Each is scaled to about 1."""
    flat, w.live_count = w.flat, 0
    for k in range(flat.rows):
        i = flat.outputs[k]
        size = w.reach[i] + w.slack[i]
        binds = w.wanted[2 * k] > w.centre[i] - size or w.wanted[2 * k + 1] < w.centre[i] + size
        w.scale[k] = 0.0
        if _SMALLEST < size < INF and (binds or (k == 0 and w.search.is_optimum)):
            w.live[w.live_count], w.scale[k] = k, 1 / size
            w.live_count += 1


@compiled
def _share_errors(w: Work) -> None:
    """One pass backwards finds how each row changes with each node's error.

    Rounding adds to a node's adjoint a small share of what its parents gave it. That costs a row no more than
    the same share of each node's slack, times its adjoint.
    """
    flat, height, spans = w.flat, w.height, w.flat.row_span
    for i in range(flat.size):
        clear(at(w.adjoint, i * height + spans[2 * i]), spans[2 * i + 1] - spans[2 * i])
    clear(w.private, height)
    for r in range(w.live_count):
        w.adjoint[flat.outputs[w.live[r]] * height + w.live[r]] = 1.0
    rounding, farthest = (flat.busiest + 2) * EPS, 0.0
    for i in range(flat.size - 1, -1, -1):
        first, count = spans[2 * i], spans[2 * i + 1] - spans[2 * i]
        own, error, sharers = at(w.adjoint, i * height + first), w.error[i], 0
        if not 0 < w.slack[i] < INF:
            continue
        start, stop = linear_terms(w, i)
        for k in range(start, stop):
            if w.by[k] and w.slack[flat.terms[k]]:
                add_scaled(at(w.adjoint, flat.terms[k] * height + first), own, w.by[k], count)
        if (flat.code[i] != op.SUM or not w.reach[i]) and w.columns < w.most_columns:
            for k in range(count):
                sharers += (
                    abs(own[k]) * error * w.scale[first + k] > _NEGLIGIBLE * w.weights[first + k]
                )
        if sharers > 1:
            for r in range(w.live_count):
                row_of(w, w.matrix, r)[w.columns] = (
                    w.adjoint[i * height + w.live[r]] * error * w.scale[w.live[r]]
                )
            w.columns, error = w.columns + 1, 0.0
        add_scaled_sizes(at(w.private, first), own, error + rounding * w.slack[i], count)
        farthest = most(farthest, w.slack[i])
    for k in range(flat.rows):
        w.private[k] = w.private[k] * (1 + flat.size * EPS) + TINY * (1 + farthest)


@compiled
def _set_up(w: Work) -> None:
    """The matrix, the ends of z and then of y, and a tableau in which y is basic."""
    flat, d, n = w.flat, w.search.dimension, w.most_columns
    _choose_rows(w)
    for k in range(flat.rows):
        w.weights[k] = w.slack[flat.outputs[k]] * w.scale[k] if w.scale[k] else 0.0
    clear(w.matrix, w.live_count * n)
    w.columns = d
    _share_errors(w)
    w.columns = (w.columns + LANES - 1) & -LANES
    for j in range(w.columns):
        w.nonbasic[j], w.ends[2 * j], w.ends[2 * j + 1] = j, -1.0, 1.0
    for r in range(w.live_count):
        k, row = w.live[r], row_of(w, w.matrix, r)
        i, scale = flat.outputs[k], w.scale[k]
        add_scaled(row, at(w.gradient, i * w.width), scale, w.width)
        size = size_of(row, w.columns) * (1 + n * EPS) + TINY
        if not size + w.private[k] < INF:
            clear(row, w.columns)
            size, w.private[k] = 0.0, INF
        w.private[k] = up(w.private[k] * scale + 2 * EPS * size)
        low, high = (
            down((w.wanted[2 * k] - w.centre[i]) * scale),
            up((w.wanted[2 * k + 1] - w.centre[i]) * scale),
        )
        w.ends[2 * (n + r)] = most(down(low - w.private[k]), -size)
        w.ends[2 * (n + r) + 1] = least(up(high + w.private[k]), size)
        w.basic[r] = n + r
        copy(row_of(w, w.tableau, r), row, w.columns)
    clear(row_of(w, w.tableau, w.live_count), w.columns)
    w.search.effort += w.cost * (1 + w.height / 16)


@compiled
def pivot(w: Work, r: int, q: int) -> None:
    """Exchange the basic variable of row r with the other one of column q. The row after the last is an objective's."""
    row, n = row_of(w, w.tableau, r), w.columns
    inverse = 1 / row[q]
    for j in range(n):
        row[j] *= -inverse
    row[q] = inverse
    for k in range(w.live_count + 1):
        other = row_of(w, w.tableau, k)
        if k != r and other[q]:
            factor, other[q] = other[q], 0.0
            add_scaled(other, row, factor, n)
            w.search.effort += n / 4
    w.basic[r], w.nonbasic[q] = w.nonbasic[q], w.basic[r]


@compiled
def safe_ends(w: Work, variable: int, guess: Reals) -> tuple[float, float]:
    """Bounds on a variable, from a `guess` of it in terms of those that are not basic."""
    rest, first = w.ratios, w.most_columns
    clear(rest, w.columns)
    low = high = 0.0
    size = 1.0
    if variable < first:
        rest[variable] = 1.0
    else:
        copy(rest, row_of(w, w.matrix, variable - first), w.columns)
    for j in range(w.columns):
        v, weight = w.nonbasic[j], guess[j]
        if v >= first and weight:
            add_scaled(rest, row_of(w, w.matrix, v - first), -weight, w.columns)
            p, q = weight * w.ends[2 * v], weight * w.ends[2 * v + 1]
            low, high, size = low + least(p, q), high + most(p, q), size + abs(weight)
            w.search.effort += w.columns / 4
    for j in range(w.search.dimension):
        p, q, rest[j] = rest[j] * w.ends[2 * j], rest[j] * w.ends[2 * j + 1], 0.0
        low, high = low + least(p, q), high + most(p, q)
    # The entries of a row of the matrix add up to about 1 at most.
    spread = size_of(rest, w.columns) + 4 * (w.live_count + w.columns) * EPS * size
    return (low - spread, high + spread) if spread < INF else (-INF, INF)


@compiled
def narrow(w: Work, variable: int, guess: Reals) -> bool:
    """Whether anything is left of a variable's ends, once they are within `safe_ends`."""
    low, high = safe_ends(w, variable, guess)
    low, high = most(low, w.ends[2 * variable]), least(high, w.ends[2 * variable + 1])
    w.ends[2 * variable], w.ends[2 * variable + 1] = low, high
    return low <= high


@compiled
def keep_cube(w: Work) -> int:
    """Narrow the search's box to the ends of ξ."""
    box, d = w.search.box, w.search.dimension
    for j in range(d):
        centre, radius = w.centre[w.flat.constants + j], w.reach[w.flat.constants + j]
        box[j] = most(down(centre + down(radius * w.ends[2 * j])), box[j])
        box[d + j] = least(up(centre + up(radius * w.ends[2 * j + 1])), box[d + j])
        if box[j] > box[d + j]:
            return CLEARED
    return GOES_ON


def newton(w: Work) -> int:
    """It must follow `affine`. Each equation is solved for the side that it says most of."""
    s, d = w.search, w.search.dimension
    _set_up(w)
    for r in range(w.live_count):
        if w.ends[2 * (w.most_columns + r)] > w.ends[2 * (w.most_columns + r) + 1]:
            return CLEARED
        if w.flat.variables == d:
            add_scaled_sizes(s.blame, row_of(w, w.matrix, r), 1.0, w.width)
    for r in range(w.live_count):
        row, k, q, best = row_of(w, w.tableau, r), w.live[r], -1, LEAST_PIVOT
        for j in range(d if w.wanted[2 * k + 1] - w.wanted[2 * k] < INF else 0):
            if w.nonbasic[j] == j and abs(row[j]) > best:
                q, best = j, abs(row[j])
        if q >= 0:
            pivot(w, r, q)
    for r in range(w.live_count):
        if not narrow(w, w.basic[r], row_of(w, w.tableau, r)):
            return CLEARED
    return keep_cube(w)
