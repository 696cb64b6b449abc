"""Bounds on the Lagrange multipliers that any constrained point of a box must have.

If the gradients of the conditions that may be active are independent throughout the box, then at each such point
∇f + Σ wᵢ ∇cᵢ = 0. That linear system with interval coefficients bounds w, or shows that there is none.
The conditions are the constraints and then the walls. The gradients follow the tape's rows among its outputs.

Reference: Hansen and Walster, Global Optimization Using Interval Analysis (2004), chapter 15.
"""

import math

from gdp_jax._src.proof.kernel.native import (
    add_scaled,
    at,
    clear,
    compiled,
    copy,
    dot,
    inlined,
    most,
)
from gdp_jax._src.proof.kernel.records import CLEARED, GOES_ON, SKIPS, Reals, Work
from gdp_jax._src.proof.kernel.rounding import EPS, INF, TINY, down, middle, up
from gdp_jax._src.proof.tape.operations import PARTIAL, SMOOTH

_DEPARTURE = 0.9
"""The preconditioned gradients may differ from the identity by rows that sum to this."""
_PARALLEL = 1 - 1e-6
"""Unit gradients whose product is above this repeat each other."""
_CENTRE, _RADIUS, _DUAL = range(3)
_WEIGHT, _ERROR, _DEPARTS, _SIGNED, _TWINNED = range(5)
_PADDED = 1.001
"""This factor covers the rounding of a few plain operations."""


@inlined
def _vector(w: Work, column: int, part: int) -> Reals:
    """Column 0 is f's gradient, and each other that of a condition."""
    return at(w.normals, column * (3 * w.width + 8) + part * w.width)


@inlined
def _facts(w: Work, column: int) -> Reals:
    return _vector(w, column, 3)


@compiled
def _load(w: Work, column: int, function: int) -> float:
    """Write the gradient of f or of a constraint as a ball, in units of the sides and of its length. Returns that, or NaN if it is not smooth."""
    flat, d, side = w.flat, w.search.dimension, w.search.spans
    centre, radius = _vector(w, column, _CENTRE), _vector(w, column, _RADIUS)
    state, largest = w.state[flat.outputs[function]], TINY
    for j in range(d):
        i = flat.outputs[flat.rows + function * d + j]
        centre[j], radius[j] = middle(
            down(w.low[i] * side[2 * d + j]), up(w.high[i] * side[2 * d + j])
        )
        state, largest = most(state, w.state[i]), most(largest, abs(centre[j]))
    total = 0.0
    for j in range(d):
        total += (centre[j] / largest) * (centre[j] / largest)
    length = largest * math.sqrt(most(total, 1.0))
    for j in range(d):
        centre[j], radius[j] = (
            centre[j] / length,
            up(radius[j] / length + EPS * abs(centre[j] / length)),
        )
    return length if state == SMOOTH else math.nan


@compiled
def _place(w: Work, new: int, is_signed: int) -> int:
    """The column of a condition that has been written as the `new` one.

    An inequality that nearly repeats an earlier one becomes part of it, as any mixture of the two lies in their hull.
    """
    centre, radius = _vector(w, new, _CENTRE), _vector(w, new, _RADIUS)
    _facts(w, new)[_SIGNED], _facts(w, new)[_TWINNED] = is_signed, 0.0
    for old in range(1, new if is_signed else 0):
        other, spread = _vector(w, old, _CENTRE), _vector(w, old, _RADIUS)
        if _facts(w, old)[_SIGNED] and dot(centre, other, w.width) > _PARALLEL:
            for j in range(w.search.dimension):
                spread[j] = most(spread[j], up(abs(centre[j] - other[j]) + radius[j]))
            _facts(w, old)[_TWINNED] = 1.0
            return old
    return new


@compiled
def _gather(w: Work) -> int:
    """The number of columns, or 0 if the conditions that may be active are too many or not smooth."""
    s, d, count, constraints = w.search, w.search.dimension, 1, w.equations + w.inequalities
    for c in range(constraints + d * s.is_optimum):
        w.order[c], j = 0, c - constraints
        if j < 0:
            i, is_signed = w.flat.outputs[1 + c], c >= w.equations
            if is_signed and not (s.is_optimum and (w.high[i] >= 0 or w.state[i] >= PARTIAL)):
                continue
            w.weights[1 + c] = _load(w, count, 1 + c)
            if not w.weights[1 + c] < INF:
                return 0
        else:
            at_lower, at_upper = s.box[j] == s.walls[j], s.box[d + j] == s.walls[d + j]
            if not (at_lower or at_upper):
                continue
            clear(_vector(w, count, _CENTRE), 2 * w.width)
            _vector(w, count, _CENTRE)[j], is_signed = (
                1.0 if at_upper else -1.0,
                at_lower != at_upper,
            )
        w.order[c] = _place(w, count, is_signed)
        count += w.order[c] == count
        if count > d + 1:
            return 0
    return count


@compiled
def _times(w: Work, row: Reals, column: int) -> tuple[float, float]:
    """A row of numbers times a column, as a ball."""
    centre, radius, d = _vector(w, column, _CENTRE), _vector(w, column, _RADIUS), w.search.dimension
    spread = TINY
    for j in range(d):
        spread += abs(row[j]) * (radius[j] + (d + 2) * EPS * abs(centre[j]))
    return dot(row, centre, w.width), _PADDED * spread


@compiled
def _solve(w: Work, count: int) -> bool:
    """Whether the columns are surely independent. If so, bound their weights, by rows that nearly invert them."""
    for i in range(1, count):
        copy(_vector(w, i, _DUAL), _vector(w, i, _CENTRE), w.width)
    for i in range(1, count):
        dual, column = _vector(w, i, _DUAL), _vector(w, i, _CENTRE)
        inverse = 1 / dot(dual, column, w.width)
        for j in range(w.width):
            dual[j] *= inverse
        for k in range(1, count):
            if k != i:
                add_scaled(
                    _vector(w, k, _DUAL), dual, -dot(_vector(w, k, _DUAL), column, w.width), w.width
                )
    worst = largest = 0.0
    for i in range(1, count):
        facts, departure = _facts(w, i), 0.0
        for k in range(1, count):
            centre, radius = _times(w, _vector(w, i, _DUAL), k)
            departure += abs(centre - (i == k)) + radius
        centre, radius = _times(w, _vector(w, i, _DUAL), 0)
        if not (departure < _DEPARTURE and abs(centre) + radius < INF):
            return False
        facts[_WEIGHT], facts[_ERROR], facts[_DEPARTS] = -centre, radius, departure
        worst, largest = most(worst, departure), most(largest, abs(centre) + radius)
    for i in range(1, count):
        _facts(w, i)[_ERROR] = _PADDED * (
            _facts(w, i)[_ERROR] + _facts(w, i)[_DEPARTS] * largest / (1 - worst)
        )
    return True


@compiled
def _is_unbalanced(w: Work, count: int) -> bool:
    """Whether a weight has the wrong sign, or f surely slopes along a direction that is nearly square to the columns."""
    for i in range(1, count):
        if _facts(w, i)[_SIGNED] and _facts(w, i)[_WEIGHT] < -_facts(w, i)[_ERROR]:
            return True
    across = _vector(w, 0, _DUAL)
    for j in range(w.search.dimension if count <= w.search.dimension else 0):
        clear(across, w.width)
        across[j] = 1.0
        for i in range(1, count):
            add_scaled(across, _vector(w, i, _DUAL), -_vector(w, i, _CENTRE)[j], w.width)
        slope, doubt = _times(w, across, 0)
        for i in range(1, count):
            centre, radius = _times(w, across, i)
            doubt += (abs(centre) + radius) * (abs(_facts(w, i)[_WEIGHT]) + _facts(w, i)[_ERROR])
        if abs(slope) > _PADDED * doubt:
            return True
    return False


def multipliers(w: Work) -> int:
    """It must follow `intervals`, and sets the variables that the next pass is `given`."""
    s, d = w.search, w.search.dimension
    for j in range(d):
        s.spans[2 * d + j] = (
            abs(s.box[j]) + abs(s.box[d + j]) + s.knee[j] if s.knee[j] else s.side[j]
        )
    steepness, count = _load(w, 0, 0), _gather(w)
    s.effort += 2.0 * count * (count + d) * d
    if not (steepness < INF and count and _solve(w, count)):
        return SKIPS
    if _is_unbalanced(w, count):
        return CLEARED
    constraints = w.equations + w.inequalities
    for c in range(constraints):
        low = high = 0.0
        if w.order[c]:
            facts, unit = _facts(w, w.order[c]), steepness / w.weights[1 + c]
            if not TINY < unit < INF:
                return SKIPS
            low, high = (
                down((facts[_WEIGHT] - facts[_ERROR]) * unit),
                up((facts[_WEIGHT] + facts[_ERROR]) * unit),
            )
            low = 0.0 if facts[_TWINNED] else most(low, 0.0) if facts[_SIGNED] else low
        w.given[2 * c], w.given[2 * c + 1] = low, high
        w.given[2 * (constraints + c)] = w.given[2 * (constraints + c) + 1] = w.order[c] > 0
    return GOES_ON
