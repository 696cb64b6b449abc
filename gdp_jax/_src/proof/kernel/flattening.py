"""From a graph to the flat tape that is bounded: only what some outputs need, with each sum as one node."""

from gdp_jax._src.proof.kernel.derivatives import mark_needed
from gdp_jax._src.proof.kernel.graph import ZERO
from gdp_jax._src.proof.kernel.native import compiled, fused, least, most
from gdp_jax._src.proof.kernel.records import LANES, Flat, Ints
from gdp_jax._src.proof.kernel.rounding import EPS, TINY
from gdp_jax._src.proof.kernel.simplifying import SHARP
from gdp_jax._src.proof.tape import operations as op

_LARGEST = 1e140
"""A product of two factors that are below this, and above its inverse, is a normal number."""


@compiled
def _lost(x: float, y: float) -> float:
    """What rounding takes from x + y."""
    z = x + y
    return abs((x - (z - (z - x))) + (y - (z - x)))


@compiled
def _gather(flat: Flat, root: int, i: int, first: int) -> int:
    """Write the terms of the sum at `root` as node i, from `first` on, and return their end.

    A partial sum that has no other use is taken apart. Each factor is carried with a bound on its error.
    """
    g, stack, stacked, end = flat.graph, flat.stack, flat.stacked, first
    offset = error = blur = 0.0
    depth, stack[0], stacked[0], stacked[1] = 1, root, 1.0, 0.0
    while depth:
        depth -= 1
        n, factor, doubt = stack[depth], stacked[2 * depth], stacked[2 * depth + 1]
        code, c = g.code[n], g.second[n] if g.code[n] == op.SCALE else n
        value = factor * g.centre[c]
        missed = (
            abs(fused(factor, g.centre[c], -value))
            + doubt * abs(g.centre[c])
            + (abs(factor) + doubt) * g.radius[c]
        )
        is_normal = (factor == 0 or 1 / _LARGEST < abs(factor) < _LARGEST) and doubt <= SHARP * abs(
            factor
        )
        is_normal &= abs(g.centre[c]) < _LARGEST and (c == ZERO or abs(g.centre[c]) > 1 / _LARGEST)
        if code == op.ADD and (n == root or g.marks[n] == 1):
            stack[depth], stack[depth + 1] = g.second[n], g.first[n]
            stacked[2 * depth + 2], stacked[2 * depth + 3] = factor, doubt
            depth += 2
        elif code == op.SCALE and (n == root or is_normal):
            stack[depth], stacked[2 * depth], stacked[2 * depth + 1] = g.first[n], value, missed
            depth += 1
        elif code <= 0 and is_normal:
            offset, error = offset + value, error + missed + _lost(offset, value)
        else:
            k = flat.slots[n]
            if first <= k < end and flat.terms[k] == n:
                total = flat.factors[k] + factor
                missed = (
                    stacked[2 * g.size + 2 + k - first] + doubt + _lost(flat.factors[k], factor)
                )
                if missed <= SHARP * abs(total):
                    flat.factors[k], stacked[2 * g.size + 2 + k - first] = total, missed
                    blur = most(missed / abs(total), blur)
                    continue
            flat.slots[n], flat.terms[end], flat.factors[end] = end, n, factor
            stacked[2 * g.size + 2 + end - first], blur = doubt, most(doubt / abs(factor), blur)
            end += 1
    is_copy = end == first + 1 and abs(flat.factors[first]) == 1 and abs(offset) + error + blur == 0
    flat.offset[i], flat.offset_error[i] = offset, 0.0 if is_copy else 1.01 * error + TINY
    flat.blur[i] = 0.0 if is_copy else 1.01 * blur + (end - first + 4) * (0.51 * EPS)
    return end


@compiled
def _write(flat: Flat, n: int, i: int, first: int) -> int:
    """Write node n of the graph as node i, with its operands still by their numbers in the graph. Returns their end."""
    g = flat.graph
    code, rest = g.code[n], g.second[n]
    flat.code[i], flat.bits[i] = (
        op.SUM if code == op.ADD or code == op.SCALE else most(code, 0),
        g.bits[n],
    )
    if code == op.ADD or code == op.SCALE:
        return _gather(flat, n, i, first)
    if code <= op.VARIABLE:
        flat.offset[i], flat.offset_error[i] = g.centre[n], g.radius[n]
        return first
    flat.terms[first] = g.first[n]
    while g.code[rest] == op.PAIR:
        first += 1
        flat.terms[first], rest = g.first[rest], g.second[rest]
    flat.terms[first + 1] = rest
    return first + 2


@compiled
def _join(spans: Ints, i: int, start: int, stop: int) -> None:
    if start < stop:
        spans[2 * i] = least(spans[2 * i], start) if spans[2 * i + 1] else start
        spans[2 * i + 1] = most(spans[2 * i + 1], stop)


@compiled
def _find_spans(flat: Flat) -> None:
    slopes, rows = flat.slope_span, flat.row_span
    for j in range(flat.graph.variables):
        _join(slopes, flat.constants + j, j & -LANES, (j & -LANES) + LANES)
    for k in range(flat.rows):
        _join(rows, flat.outputs[k], k & -LANES, (k & -LANES) + LANES)
    for i in range(flat.size):
        for k in range(flat.start[i], flat.start[i + 1]):
            _join(slopes, i, slopes[2 * flat.terms[k]], slopes[2 * flat.terms[k] + 1])
        back = flat.size - 1 - i
        for k in range(flat.start[back], flat.start[back + 1]):
            _join(rows, flat.terms[k], rows[2 * back], rows[2 * back + 1])


def flatten(flat: Flat) -> int:
    """Returns 0 if the terms have no room. Of the `flat.variables`, the graph's first so many have slopes."""
    g, places = flat.graph, flat.places
    mark_needed(g)
    # A first writing, which is thrown away, shows which nodes are left once the sums are gathered.
    places[ZERO] = 1
    for k in range(g.count):
        places[g.given[k]] = 1
    total = 0
    for n in range(g.size - 1, 0, -1):
        if places[n]:
            for k in range(_write(flat, n, 0, 0)):
                places[flat.terms[k]], total = 1, total + 1
    if total > flat.room:
        return 0
    for n in range(g.size):
        if places[n] and g.code[n] <= 0:
            _write(flat, n, flat.size, 0)
            places[n], flat.size = flat.size, flat.size + 1
    flat.constants = flat.size
    for j in range(flat.variables):
        _write(flat, g.unknowns[j], flat.size, 0)
        places[g.unknowns[j]], flat.size = flat.size, flat.size + 1
    for n in range(g.size):
        if places[n] and g.code[n] > op.VARIABLE:
            i = flat.size
            flat.start[i + 1] = _write(flat, n, i, flat.start[i])
            for k in range(flat.start[i], flat.start[i + 1]):
                flat.terms[k] = places[flat.terms[k]]
            places[n], flat.size = i, i + 1
    for k in range(g.count):
        flat.outputs[k] = places[g.given[k]]
    _find_spans(flat)
    return 1
