"""Bound each node from the bounds on its operands."""

from gdp_jax._src.proof.kernel.decisions import HIGH, LOW, RANGE
from gdp_jax._src.proof.kernel.native import (
    at,
    call_rule,
    ceil,
    compiled,
    copy,
    floor,
    inlined,
    least,
    most,
)
from gdp_jax._src.proof.kernel.records import GOES_ON, Work
from gdp_jax._src.proof.kernel.rounding import HUGE, INF, TINY, down, product, up
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.operations import PARTIAL, ROUGH, SMOOTH, VOID

_SHRINK = 2.0**-40
_MOST_STAIRS = 3
"""Each doubles the passes."""


@compiled
def _vast_end(w: Work, i: int, sign: float) -> float:
    """A lower bound on `sign` times a sum that has overflowed."""
    flat = w.flat
    total = (sign * flat.offset[i] - flat.offset_error[i]) * _SHRINK - TINY
    size = abs(total)
    for k in range(flat.start[i], flat.start[i + 1]):
        factor, j = sign * flat.factors[k], flat.terms[k]
        if factor:
            term = least(
                factor * ((w.low[j] if factor > 0 else w.high[j]) * _SHRINK) - abs(factor) * TINY,
                HUGE * 2.0**-24,
            )
            total, size = total + term, size + abs(term)
    return down((total - 2 * flat.blur[i] * size) / _SHRINK)


@inlined
def _sum(w: Work, i: int) -> tuple[float, float, int]:
    flat, state = w.flat, SMOOTH
    low = high = flat.offset[i]
    under = over = abs(low)
    lowest, highest = low - (flat.offset_error[i] - TINY), high + (flat.offset_error[i] - TINY)
    for k in range(flat.start[i], flat.start[i + 1]):
        factor, j = flat.factors[k], flat.terms[k]
        state = most(state, w.state[j])
        if factor:
            p, q = (w.low[j], w.high[j]) if factor > 0 else (-w.high[j], -w.low[j])
            lowest, highest = least(lowest, p), most(highest, q)
            p, q = abs(factor) * p, abs(factor) * q
            low, high, under, over = low + p, high + q, under + abs(p), over + abs(q)
    if flat.blur[i]:
        low -= flat.blur[i] * under + flat.offset_error[i]
        high += flat.blur[i] * over + flat.offset_error[i]
        if not (under < INF and over < INF):
            low, high = _vast_end(w, i, 1.0), -_vast_end(w, i, -1.0)
        # Padding does not hide a sign that is sure.
        low, high = (
            most(low, 0.0) if lowest >= 0 else low,
            least(high, 0.0) if highest <= 0 else high,
        )
    return low, high, state


@inlined
def entries(w: Work, i: int) -> tuple[int, int]:
    """The places among the terms of the first and the last entry that a table may choose."""
    first, last = w.flat.start[i] + 1, w.flat.start[i + 1] - 1
    index, top = w.flat.terms[first - 1], float(last - first)
    return first + int(least(most(w.low[index], 0.0), top)), first + int(
        most(least(w.high[index], top), 0.0)
    )


@compiled
def _table(w: Work, i: int) -> tuple[float, float, int]:
    first, last = entries(w, i)
    low, high, state = INF, -INF, ROUGH if first < last and w.flat.code[i] == op.TABLE else SMOOTH
    for k in range(first, last + 1):
        j = w.flat.terms[k]
        state = most(state, least(w.state[j], PARTIAL))
        if w.state[j] < VOID:
            low, high = least(low, w.low[j]), most(high, w.high[j])
    return (low, high, state) if low <= high else (-INF, INF, VOID)


@compiled
def _rank(w: Work, i: int) -> tuple[float, float, int]:
    """By bisection, which moves an end only for an entry that is surely on that side."""
    terms, first = w.flat.terms, w.flat.start[i] + 1
    a, count = terms[first - 1], w.flat.start[i + 1] - first - 2
    if w.state[a] >= PARTIAL:
        return 0.0, float(count), ROUGH
    low, stop = 0, count
    while low < stop:
        k = (low + stop) >> 1
        low, stop = (k + 1, stop) if w.high[terms[first + k]] < w.low[a] else (low, k)
    start, high = low, count
    while start < high:
        k = (start + high) >> 1
        start, high = (start, k) if w.low[terms[first + k]] >= w.high[a] else (k + 1, high)
    return float(low), float(high), ROUGH


@inlined
def linear_terms(w: Work, i: int) -> tuple[int, int]:
    """The places from and up to which an affine form takes in a node's terms. Of a list it takes at most one."""
    code, first = w.flat.code[i], w.flat.start[i]
    if code == op.TABLE or code == op.SEAM:
        first = entries(w, i)[0]
        return first, first + 1
    return first, first if code == op.RANK else w.flat.start[i + 1]


@inlined
def ask_rule(w: Work, task: int, i: int) -> int:
    """Do a task of `decisions` for a node that has a rule."""
    flat, out = w.flat, w.out
    code, a, b = flat.code[i], flat.terms[flat.start[i]], flat.terms[flat.start[i] + 1]
    out[0], out[1], out[2], out[3] = w.low[a], w.high[a], w.low[b], w.high[b]
    first, second = w.state[a], w.state[b]
    if code <= op.EQUAL:  # An infinite constant is no NaN.
        first = SMOOTH if a < flat.constants and first == PARTIAL else first
        second = SMOOTH if b < flat.constants and second == PARTIAL else second
    second = SMOOTH if code == op.LIMITED else second
    rule = w.curves if code >= op.FIRST_CURVE else w.decisions
    return call_rule(rule, task, code, most(first, second), at(w.memo, 4 * i), out)


@inlined
def bound(w: Work, i: int, task: int) -> tuple[float, float, int]:
    """The ends and the state of a node. For one that has a rule, the task may also be its line."""
    flat = w.flat
    code, a = flat.code[i], flat.terms[flat.start[i]]
    if code == op.SUM:
        low, high, state = _sum(w, i)
    elif code == op.PRODUCT:
        b = flat.terms[flat.start[i] + 1]
        low, high = product(w.low[a], w.high[a], w.low[b], w.high[b])
        state = most(w.state[a], w.state[b])
    elif code == op.SQUARE:
        near, far = most(most(w.low[a], -w.high[a]), 0.0), most(-w.low[a], w.high[a])
        low, high, state = most(down(near * near), 0.0), up(far * far), w.state[a]
    elif code <= op.SEAM:
        low, high, state = _table(w, i)
    elif code == op.RANK:
        low, high, state = _rank(w, i)
    elif code == op.SHIFT and w.is_shift_fixed:
        return w.low[i], w.high[i], SMOOTH
    else:
        state = ask_rule(w, task, i)
        low, high = w.out[LOW], w.out[HIGH]
    if flat.bits[i] >= 0 and high - low < 2.0**60:
        grain = float(1 << flat.bits[i])
        low, high = ceil(low * grain) / grain, floor(high * grain) / grain
        state = SMOOTH if low == high and state == ROUGH else state
    return low, high, state


@compiled
def _bound_all(w: Work, start: int, stop: int) -> None:
    for i in range(start, stop):
        w.low[i], w.high[i], w.state[i] = bound(w, i, RANGE)


@compiled
def _case_by_case(w: Work, count: int) -> None:
    """Bound the tape once for each way that the `pins` can fall, and keep the hull.

    A spline looks up its piece by a whole number, and then subtracts that from x. Both must mean the same piece.
    """
    size, saved = w.flat.size, w.saved
    copy(w.saved_state, w.state, size)
    copy(saved, w.low, size)
    for i in range(size):
        saved[size + i], saved[2 * size + i] = (
            (w.low[i], w.high[i]) if i < w.pins[0] else (INF, -INF)
        )
    for case in range(1 << count):
        is_possible = True
        for k in range(count):
            i = w.pins[k]
            _bound_all(w, w.pins[k - 1] + 1 if k else i, i + 1)
            step = saved[i] + (case >> k & 1)
            is_possible &= w.low[i] <= step <= w.high[i]
            w.low[i] = w.high[i] = step
        _bound_all(w, w.pins[count - 1] + 1, size)
        for i in range(size if is_possible else 0):
            saved[size + i] = least(saved[size + i], w.low[i])
            saved[2 * size + i] = most(saved[2 * size + i], w.high[i])
    copy(w.low, at(saved, size), size)
    copy(w.high, at(saved, 2 * size), size)
    copy(w.state, w.saved_state, size)
    w.search.effort += w.cost * (1 << count)


def intervals(w: Work) -> int:
    """Bound all nodes throughout the search's box.

    Whether a place is a minimum depends on those round it, so for optima the box is a little wider, up to the walls.
    """
    flat, s, d = w.flat, w.search, w.search.dimension
    for j in range(flat.variables):
        low, high = (
            (s.box[j], s.box[d + j]) if j < d else (w.given[2 * (j - d)], w.given[2 * (j - d) + 1])
        )
        if s.is_optimum and j < d:
            low, high = most(down(low), s.walls[j]), least(up(high), s.walls[d + j])
        w.low[flat.constants + j], w.high[flat.constants + j] = low, high
    w.is_shift_fixed = 0
    _bound_all(w, flat.constants + flat.variables, flat.size)
    w.is_shift_fixed, count = 1, 0
    s.effort += w.cost
    for k in range(w.stair_count):
        i = w.stairs[k]
        if w.high[i] - w.low[i] == 1 and w.state[i] < PARTIAL:
            w.pins[count], count = i, count + 1
    if 0 < count <= _MOST_STAIRS:
        _case_by_case(w, count)
    return GOES_ON
