"""Linear programs on the `relaxation`: the least f, and both ends of each side.

All variables have two ends, so any basis is a start for the dual simplex method.

References: Fourer, Notes on the dual simplex method (1994), for flipping bounds; Gleixner, Berthold, Müller and Weltge,
Journal of Global Optimization 67, 731 (2017), for skipping the ends that an earlier solution reaches.
"""

from gdp_jax._src.proof.kernel.native import (
    add_scaled_sizes,
    at,
    clear,
    compiled,
    copy,
    dot,
    least,
    most,
)
from gdp_jax._src.proof.kernel.records import CLEARED, FLOOR, GOES_ON, Work
from gdp_jax._src.proof.kernel.relaxation import LEAST_PIVOT, keep_cube, narrow, pivot, row_of
from gdp_jax._src.proof.kernel.rounding import INF, down
from gdp_jax._src.proof.tape import operations as op

_FEASIBLE = 1e-9
_NO_GAIN = 0.05
"""An end is skipped if a solution comes within this share of the side."""
_NEWTON_WINS = 0.25
"""If Newton's step has left less than this share of each side, another pass gains more than any program."""
_SPARE_PIVOTS = 10
_IDLE = 0.05
"""In choosing a cut, a row with no multiplier counts this much beside f."""


@compiled
def _most_violated(w: Work) -> tuple[int, float]:
    """The row whose basic variable is furthest out, and by how much it is too high. Their values follow the `point`."""
    worst, excess = -1, _FEASIBLE
    for r in range(w.live_count):
        value = w.point[w.most_columns + r] = dot(row_of(w, w.tableau, r), w.point, w.columns)
        over, under = value - w.ends[2 * w.basic[r] + 1], w.ends[2 * w.basic[r]] - value
        if most(over, under) > abs(excess):
            worst, excess = r, over if over > under else -under
    w.search.effort += w.columns * (4 + w.live_count / 4)
    return worst, excess


@compiled
def _entering(w: Work, r: int, excess: float) -> int:
    """The column that can mend row r at least cost, after flipping those that are cheaper and do not suffice; or -1."""
    row, costs, count = row_of(w, w.tableau, r), row_of(w, w.tableau, w.live_count), 0
    way, excess = (1.0, excess) if excess > 0 else (-1.0, -excess)
    for j in range(w.columns):
        # No branch is taken, as none could be foreseen.
        w.order[count], w.ratios[count] = j, (abs(costs[j]) + LEAST_PIVOT) / abs(row[j])
        count += (abs(row[j]) > LEAST_PIVOT) & (
            w.point[j] != w.ends[2 * w.nonbasic[j] + (way * row[j] < 0)]
        )
    while count:
        best, cheapest = 0, w.ratios[0]
        for k in range(1, count):
            best += (k - best) * (w.ratios[k] < cheapest)
            cheapest = least(w.ratios[k], cheapest)
        q = w.order[best]
        end = w.ends[2 * w.nonbasic[q] + (way * row[q] < 0)]
        excess -= abs(row[q] * (end - w.point[q]))
        if excess <= _FEASIBLE / 2:
            return q
        count -= 1
        w.point[q], w.order[best], w.ratios[best] = end, w.order[count], w.ratios[count]
    return -1


@compiled
def _skip_reached(w: Work) -> None:
    for k in range(w.columns + w.live_count):
        v = w.nonbasic[k] if k < w.columns else w.basic[k - w.columns]
        if v < w.search.dimension:
            value = w.point[k if k < w.columns else w.most_columns + k - w.columns]
            near = _NO_GAIN * (w.ends[2 * v + 1] - w.ends[2 * v])
            w.is_done[2 * v] |= value <= w.ends[2 * v] + near
            w.is_done[2 * v + 1] |= value >= w.ends[2 * v + 1] - near


@compiled
def _push(w: Work, variable: int, sign: float) -> bool:
    """Narrow a variable at the end of this sign. False if nothing is feasible."""
    costs = row_of(w, w.tableau, w.live_count)
    for j in range(w.columns):
        costs[j] = w.nonbasic[j] == variable
    for r in range(w.live_count):
        if w.basic[r] == variable:
            copy(costs, row_of(w, w.tableau, r), w.columns)
    for j in range(w.columns):
        v = w.nonbasic[j]
        # A side that the objective is indifferent to goes to an end that is still to be shown reachable.
        is_up = sign * costs[j] > 0 if costs[j] else v < w.search.dimension and w.is_done[2 * v] > 0
        w.point[j] = w.ends[2 * v + is_up]
    for _ in range(w.live_count + _SPARE_PIVOTS):
        r, excess = _most_violated(w)
        if r < 0:
            _skip_reached(w)
            break
        q = _entering(w, r, excess)
        if q < 0:
            if not narrow(w, w.basic[r], row_of(w, w.tableau, r)):
                return False
            break
        w.point[q] = w.ends[2 * w.basic[r] + (excess > 0)]
        pivot(w, r, q)
    return narrow(w, variable, costs)


@compiled
def _raise_floor(w: Work) -> bool:
    """f is the first row. The multipliers of the others are kept as `weights`."""
    notes, own, costs = (
        at(w.search.box, 2 * w.search.dimension),
        w.most_columns,
        row_of(w, w.tableau, w.live_count),
    )
    if not _push(w, own, -1.0):
        return False
    least_f = down(
        w.centre[w.flat.outputs[0]] + down((w.ends[2 * own] - w.private[0]) / w.scale[0])
    )
    notes[FLOOR], w.weights[0] = most(notes[FLOOR], least_f), w.scale[0]
    for j in range(w.columns):
        if w.nonbasic[j] > own:
            k = w.live[w.nonbasic[j] - own]
            w.weights[k] += abs(costs[j]) * w.scale[k]
    return True


def programs(w: Work) -> int:
    """It must follow `newton`."""
    s, d, widest = w.search, w.search.dimension, 0.0
    for j in range(d):
        w.is_done[2 * j] = w.is_done[2 * j + 1] = s.box[d + j] - s.box[j] <= s.finest[j]
        widest = widest if w.is_done[2 * j] else most(widest, w.ends[2 * j + 1] - w.ends[2 * j])
    for k in range(w.height):
        w.weights[k] = _IDLE * w.scale[k]
    if s.is_optimum and w.scale[0] and not _raise_floor(w):
        return CLEARED
    if widest < 2 * _NEWTON_WINS or s.box[2 * d + FLOOR] > s.enough:
        return GOES_ON
    for end in range(2 * d):
        if not w.is_done[end] and not _push(w, end >> 1, 1.0 if end & 1 else -1.0):
            return CLEARED
    return keep_cube(w)


def blame(w: Work) -> int:
    """Put each node's error down to the sides that its operands vary with, weighted by the multipliers. It must follow `programs`.

    A side along which all is linear gets none. Reference: Araya and Neveu, Journal of Global Optimization 71, 483 (2018).
    """
    flat, s = w.flat, w.search
    clear(s.blame, w.width)
    for i in range(flat.constants + flat.variables, flat.size):
        if flat.code[i] == op.SUM or not w.error[i] < INF:
            continue
        weight = 0.0
        for k in range(flat.row_span[2 * i], flat.row_span[2 * i + 1]):
            weight += w.weights[k] * abs(w.adjoint[i * w.height + k])
        for k in range(flat.start[i], flat.start[i + 1]):
            j = flat.terms[k]
            if w.reach[j] and weight:
                add_scaled_sizes(
                    s.blame, at(w.gradient, j * w.width), weight * w.error[i] / w.reach[j], w.width
                )
    s.effort += w.cost * (w.width + w.height) / 16
    return GOES_ON
