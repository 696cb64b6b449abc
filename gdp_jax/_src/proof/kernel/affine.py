"""Affine forms: each node as a linear function of x, and a slack that shrinks with the square of the box.

With x = centre + radius ξ, a node is its centre + gradient·ξ + δ, for a δ within its slack. Each δ is a sum of
those of the node's terms, weighted `by` its own linearisation, and of a new part within its `error`. That part takes in
all rounding, so the relation is exact, and `relaxation` can let the parts cancel.

Reference: de Figueiredo and Stolfi, Numerical Algorithms 37, 147 (2004).
"""

from gdp_jax._src.proof.kernel.decisions import (
    AT_FIRST,
    AT_SECOND,
    BY_FIRST,
    BY_SECOND,
    ERROR,
    LINE,
    VALUE,
)
from gdp_jax._src.proof.kernel.intervals import bound, entries, linear_terms
from gdp_jax._src.proof.kernel.native import (
    add_scaled,
    at,
    clear,
    inlined,
    least,
    most,
    size_of,
)
from gdp_jax._src.proof.kernel.records import CLEARED, FLOOR, GOES_ON, SURPRISE, Work
from gdp_jax._src.proof.kernel.rounding import EPS, INF, TINY, down, middle, up
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.operations import PARTIAL, VOID

_LARGEST = 1e300


@inlined
def _linearise(w: Work, i: int) -> tuple[float, float]:
    """The centre and the error of a node that has just been bounded. It also writes the slopes in its terms."""
    flat, out, by, first = w.flat, w.out, w.by, w.flat.start[i]
    code = flat.code[i]
    if code == op.SUM:
        centre, size = flat.offset[i], abs(flat.offset[i])
        for k in range(first, flat.start[i + 1]):
            by[k], j = flat.factors[k], flat.terms[k]
            if by[k]:
                centre += by[k] * w.centre[j]
                size += abs(by[k]) * (abs(w.centre[j]) + w.reach[j] + w.slack[j])
        return centre, flat.blur[i] * size + flat.offset_error[i]
    if code == op.TABLE or code == op.SEAM:
        chosen, last = entries(w, i)
        by[chosen] = 1.0
        return w.centre[flat.terms[chosen]], 0.0 if chosen == last else INF
    if code == op.RANK:
        return 0.0, INF
    a, b = flat.terms[first], flat.terms[first + 1]
    if code == op.PRODUCT:
        (u, r), (v, s) = middle(w.low[a], w.high[a]), middle(w.low[b], w.high[b])
        value, error, p, q = u * v, r * s, v, u
    elif code == op.SQUARE:
        (u, r), v = middle(w.low[a], w.high[a]), 0.0
        value, error, p, q = u * u + r * r / 2, r * r / 2, 2 * u, 0.0
    else:
        value, error = out[VALUE], INF if code == op.SHIFT else out[ERROR]
        p, u, q, v = out[BY_FIRST], out[AT_FIRST], out[BY_SECOND], out[AT_SECOND]
        if code == op.LOG_SUM:  # Its line is in a - b.
            value, error, u = value - p * u, error + 2 * EPS * (abs(value) + abs(p * u)), 0.0
    by[first], by[first + 1], u, v = p, q, w.centre[a] - u, w.centre[b] - v
    size = abs(value) + error + abs(p) * (abs(u) + w.reach[a]) + abs(q) * (abs(v) + w.reach[b])
    return value + p * u + q * v, error + 4 * EPS * size + TINY


@inlined
def _form(w: Work, i: int) -> bool:
    """False if the node has no value at any wanted place, though it is defined."""
    flat = w.flat
    low, high, state = bound(w, i, LINE)
    low, high = most(low, w.low[i]), least(high, w.high[i])
    centre, error = _linearise(w, i)
    first, count = flat.slope_span[2 * i], flat.slope_span[2 * i + 1] - flat.slope_span[2 * i]
    slopes, slack = at(w.gradient, i * w.width + first), error
    clear(slopes, count)
    start, stop = linear_terms(w, i)
    for k in range(start, stop):
        j = flat.terms[k]
        if w.by[k]:
            slack += abs(w.by[k]) * w.slack[j]
            begin = flat.slope_span[2 * j]
            add_scaled(
                at(slopes, begin - first),
                at(w.gradient, j * w.width + begin),
                w.by[k],
                flat.slope_span[2 * j + 1] - begin,
            )
    slack *= 1 + flat.blur[i] + 4 * EPS
    reach = size_of(slopes, count) * (1 + (count + 2) * EPS)
    if abs(centre) + slack + reach < _LARGEST and state < VOID:
        spread = up(slack + reach)
        low, high = most(down(centre - spread), low), least(up(centre + spread), high)
    else:
        clear(slopes, count)
        for k in range(start, stop):
            w.by[k] = 0.0
        (centre, error), reach = middle(w.low[i], w.high[i]), 0.0
        slack = error
    w.centre[i], w.slack[i], w.reach[i], w.error[i] = centre, slack, reach, error
    if low <= high and flat.bits[i] < 0:
        w.low[i], w.high[i] = low, high
    return low <= high or state >= PARTIAL


def affine(w: Work) -> int:
    """It must follow `intervals`, and sharpens their bounds. A multiplier is all error."""
    flat, s = w.flat, w.search
    for j in range(flat.variables):
        i = flat.constants + j
        w.centre[i], radius = middle(w.low[i], w.high[i])
        if j < s.dimension:
            w.gradient[i * w.width + j] = w.reach[i] = radius
        else:
            w.slack[i] = w.error[i] = radius
    s.effort += w.cost * (2 + w.width / 16)
    for i in range(flat.constants + flat.variables, flat.size):
        if not _form(w, i):
            return CLEARED
    if w.has_value:
        notes, i = at(s.box, 2 * s.dimension), flat.outputs[0]
        notes[FLOOR], notes[SURPRISE] = most(notes[FLOOR], w.low[i]), w.slack[i]
    for k in range(flat.rows):
        if (
            w.low[flat.outputs[k]] > w.wanted[2 * k + 1]
            or w.high[flat.outputs[k]] < w.wanted[2 * k]
        ):
            return CLEARED
    return GOES_ON
