"""Carry what the rows must be back to x, and on to the other rows: if a + b must be 0, a must lie in -b.

From here on, bounds hold only at the wanted places. A node is carried back only if it cannot be NaN at one:
because it is defined throughout, or because a row that is required would then be NaN too.

References: Benhamou, Goualard, Granvilliers and Puget, ICLP 1999, for the two passes; Trombettoni and Chabert,
CP 2007, for shaving; Neveu, Trombettoni and Araya, Constraints 20, 452 (2015), for doing that only while it pays.
"""

import math

from gdp_jax._src.proof.kernel.decisions import HIGH, INVERSE, LOW, RANGE
from gdp_jax._src.proof.kernel.intervals import ask_rule, bound, entries
from gdp_jax._src.proof.kernel.native import (
    at,
    compiled,
    copy,
    inlined,
    leading_zeros,
    least,
    lowest_bit,
    most,
)
from gdp_jax._src.proof.kernel.records import CLEARED, FLOOR, GOES_ON, REST, WAIT, Words, Work
from gdp_jax._src.proof.kernel.rounding import EPS, INF, TINY, below, down, up
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.operations import PARTIAL, VOID

_WORTH_TELLING = 0.8
"""A node's parents are bounded again if it has shrunk to this share."""
_MOST_ROUNDS = 50
_VAST = 1e300
"""Sums of terms that are cut off here cannot overflow."""
_SLICES = 8
_PAYS, _LONGEST_WAIT = 0.5, 64
"""Shaving pays if it leaves less than this share of a box's volume. Each time that it does not, it waits twice as long."""


@inlined
def _mark(bits: Words, i: int) -> None:
    bits[i >> 6] |= 1 << (i & 63)


@inlined
def _store(w: Work, i: int, low: float, high: float, but: int) -> None:
    """Keep narrower bounds, and if they are worth it, tell all parents `but` one."""
    if (
        high - low < _WORTH_TELLING * (w.high[i] - w.low[i])
        or w.low[i] < 0 <= low
        or high <= 0 < w.high[i]
    ):
        for k in range(w.flat.parent_start[i], w.flat.parent_start[i + 1]):
            if w.flat.parents[k] != but:
                _mark(w.stale, w.flat.parents[k])
    w.low[i], w.high[i] = low, high


@compiled
def _require(w: Work, i: int, low: float, high: float, parent: int) -> bool:
    """Whether node i can be a number between those."""
    low, high = most(low, w.low[i]), least(high, w.high[i])
    if low > w.low[i] or high < w.high[i] or w.state[i] >= PARTIAL:
        _store(w, i, low, high, parent)
        _mark(w.dirty, i)
    return low <= high and w.state[i] < VOID


@inlined
def _term(w: Work, k: int, blur: float) -> tuple[float, float]:
    """A term of a sum, padded so far that adding up any of them in any order loses nothing."""
    factor, j = w.flat.factors[k], w.flat.terms[k]
    if not factor:
        return 0.0, 0.0
    p, q = factor * w.low[j], factor * w.high[j]
    p, q = least(least(p, q), _VAST), most(most(p, q), -_VAST)
    return p - blur * abs(p), q + blur * abs(q)


@compiled
def _of_sum(w: Work, i: int) -> bool:
    """Each term lies in the whole less the others, which are those before it and those after it."""
    flat, rests, first = w.flat, w.rests, w.flat.start[i]
    blur, low, high = flat.blur[i] + 2 * EPS, 0.0, 0.0
    for k in range(flat.start[i + 1] - 1, first - 1, -1):
        rests[2 * (k - first)], rests[2 * (k - first) + 1] = low, high
        p, q = _term(w, k, blur)
        low, high = low + p, high + q
    error = flat.offset_error[i] + blur * abs(flat.offset[i]) + TINY
    low, high = flat.offset[i] - error, flat.offset[i] + error
    for k in range(first, flat.start[i + 1]):
        (p, q), factor = _term(w, k, blur), flat.factors[k]
        start, stop = (
            w.low[i] - (high + rests[2 * (k - first) + 1]),
            w.high[i] - (low + rests[2 * (k - first)]),
        )
        if start > p or stop < q or w.state[flat.terms[k]] >= PARTIAL:
            start, stop = (
                (start / factor, stop / factor) if factor > 0 else (stop / factor, start / factor)
            )
            start, stop = (below(start, blur), -below(-stop, blur)) if factor else (-INF, INF)
            if not _require(w, flat.terms[k], start, stop, i):
                return False
        low, high = low + p, high + q
    return True


@compiled
def _of_product(w: Work, i: int, x: int, y: int, low: float, high: float) -> bool:
    """Narrow x, whose product with y is from `low` to `high`."""
    c, d = w.low[y], w.high[y]
    if d < 0 or (c <= 0 and high < 0):
        low, high, c, d = -high, -low, -d, -c
    start, stop = -INF, INF
    if c > 0:
        start, stop = down(low / (d if low > 0 else c)), up(high / (c if high > 0 else d))
    elif low > 0:  # x lies outside a gap round zero.
        left, right = up(-low / abs(c)), down(low / abs(d))
        start, stop = right if w.low[x] > left else start, left if w.high[x] < right else stop
    return _require(w, x, start, stop, -1)


@compiled
def _carry_back(w: Work, i: int) -> bool:
    flat, low, high = w.flat, w.low[i], w.high[i]
    code, a = flat.code[i], flat.terms[flat.start[i]]
    if code == op.SUM:
        return _of_sum(w, i)
    b = flat.terms[flat.start[i] + 1]
    if code == op.PRODUCT:
        return _of_product(w, i, a, b, low, high) and _of_product(w, i, b, a, low, high)
    if code == op.RECIPROCAL:
        return _of_product(w, i, a, i, 1.0, 1.0)
    if code == op.SQUARE:
        near, far = down(math.sqrt(most(low - TINY, 0.0))), up(math.sqrt(most(high, 0.0) + TINY))
        return _require(
            w, a, near if w.low[a] > -near else -far, -near if w.high[a] < near else far, i
        )
    if code <= op.SEAM:
        first, last = entries(w, i)
        return first < last or _require(w, flat.terms[first], low, high, i)
    if code < op.HELD or code == op.SHIFT or code == op.UNKNOWN:
        return True
    out = w.out
    out[LOW], out[HIGH] = low, high
    ask_rule(w, INVERSE, i)
    return _require(w, a, out[0], out[1], i) and _require(w, b, out[2], out[3], i)


@compiled
def _bound_again(w: Work, i: int) -> bool:
    low, high, state = bound(w, i, RANGE)
    if state < PARTIAL and (w.low[i] > low or w.high[i] < high):
        _mark(w.dirty, i)
    low, high, w.state[i] = most(low, w.low[i]), least(high, w.high[i]), state
    if low <= high:
        _store(w, i, low, high, -1)
    return low <= high or state >= PARTIAL


@compiled
def _settle(w: Work) -> bool:
    """Whether a wanted place may be left, once the nodes that are marked have been dealt with."""
    flat, dirty, stale = w.flat, w.dirty, w.stale
    words, first, visits, is_open = (flat.size + 63) >> 6, flat.constants + flat.variables, 0, True
    for _ in range(_MOST_ROUNDS):
        before = visits
        for word in range(words):
            while stale[word] and is_open:
                i = 64 * word + lowest_bit(stale[word])
                stale[word] &= stale[word] - 1
                is_open, visits = _bound_again(w, i), visits + flat.start[i + 1] - flat.start[i]
        for word in range(words - 1, -1, -1):
            while dirty[word] and is_open:
                bit = 63 - leading_zeros(dirty[word])
                dirty[word] ^= 1 << bit
                i = 64 * word + bit
                is_open, visits = (
                    i < first or _carry_back(w, i),
                    visits + flat.start[i + 1] - flat.start[i],
                )
        if visits == before:
            break
    for word in range(words):
        dirty[word] = stale[word] = 0
    w.search.effort += 2 * w.cost * visits / (flat.start[flat.size] + 1)
    return is_open


@compiled
def keep_in_box(w: Work) -> int:
    """Narrow the search's box to the bounds on x, and raise its floor to that on f."""
    box, d = w.search.box, w.search.dimension
    if w.has_value:
        box[2 * d + FLOOR] = most(box[2 * d + FLOOR], w.low[w.flat.outputs[0]])
    for j in range(d):
        box[j] = most(box[j], w.low[w.flat.constants + j])
        box[d + j] = least(box[d + j], w.high[w.flat.constants + j])
        if box[j] > box[d + j]:
            return CLEARED
    return GOES_ON


def propagate(w: Work) -> int:
    """It must follow `conditions`."""
    is_open = True
    for k in range(w.flat.rows):
        if w.wanted[2 * k] <= w.wanted[2 * k + 1]:
            is_open &= _require(w, w.flat.outputs[k], w.wanted[2 * k], w.wanted[2 * k + 1], -1)
    return keep_in_box(w) if _settle(w) and is_open else CLEARED


@compiled
def _try_slice(w: Work, i: int, low: float, high: float) -> bool:
    """Whether a wanted place may have node i between those. If so, what follows joins the hull of such slices."""
    size, saved = w.flat.size, w.saved
    is_open = _require(w, i, low, high, -1) & _settle(w)
    for n in range(size if is_open else 0):
        saved[2 * size + n] = least(saved[2 * size + n], w.low[n])
        saved[3 * size + n] = most(saved[3 * size + n], w.high[n])
    copy(w.low, saved, size)
    copy(w.high, at(saved, size), size)
    copy(w.state, w.saved_state, size)
    w.search.effort += size
    return is_open


@compiled
def _shave_side(w: Work, i: int) -> bool:
    """Take slices off both ends, and keep the hull of the two that stay and of what lies between them."""
    size, saved, low, high = w.flat.size, w.saved, w.low[i], w.high[i]
    copy(saved, w.low, size)
    copy(at(saved, size), w.high, size)
    for n in range(size):
        saved[2 * size + n], saved[3 * size + n] = INF, -INF
    step, is_open = (high - low) / _SLICES, False
    while low < high and not is_open:
        cut = least(low + step, high)
        low, is_open = cut, _try_slice(w, i, low, cut)
    while low < high:
        cut = most(high - step, low)
        high, is_kept = cut, _try_slice(w, i, cut, high)
        if is_kept:
            if low < high:
                _try_slice(w, i, low, high)
            break
    if is_open:
        copy(w.low, at(saved, 2 * size), size)
        copy(w.high, at(saved, 3 * size), size)
    return is_open


def shave(w: Work) -> int:
    """It must follow `propagate`."""
    s, notes, left = w.search, at(w.search.box, 2 * w.search.dimension), 1.0
    if notes[REST] > 0:
        notes[REST] -= 1
        return GOES_ON
    copy(w.saved_state, w.state, w.flat.size)
    for i in range(w.flat.constants, w.flat.constants + s.dimension):
        if w.high[i] - w.low[i] > 1e6 * EPS * most(-w.low[i], w.high[i]) + s.finest[
            i - w.flat.constants
        ] + TINY and not _shave_side(w, i):
            return CLEARED
    for j in range(s.dimension):
        i = w.flat.constants + j
        left *= least((w.high[i] - w.low[i]) / (s.box[s.dimension + j] - s.box[j]), 1.0)
    notes[REST] = notes[WAIT] = (
        0.0 if left < _PAYS else least(2 * notes[WAIT] + 1, float(_LONGEST_WAIT))
    )
    return keep_in_box(w)
