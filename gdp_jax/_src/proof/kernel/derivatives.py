"""Derivatives of nodes as more nodes, so that f is read only once.

Reverse mode gives a gradient at the cost of a few values. Across a branch it adds up shares of both sides, whose
bounds always hold zero, so there forward mode is used.
Reference: Griewank and Walther, Evaluating Derivatives (2008).
"""

from gdp_jax._src.proof.kernel.graph import ONE, UNBRANCHED, ZERO, ball
from gdp_jax._src.proof.kernel.native import call_entry, compiled, most
from gdp_jax._src.proof.kernel.records import Graph
from gdp_jax._src.proof.kernel.simplifying import add, apply, replay
from gdp_jax._src.proof.tape import operations as op


@compiled
def _chained(g: Graph, i: int, a: int, b: int, factor: int) -> int:
    """A factor times the derivative of node i by its operand a, where b is the other."""
    start, stop = g.pieces[2 * g.code[i]], g.pieces[2 * g.code[i] + 1]
    if factor == ZERO or g.code[a] <= 0 or start == stop:
        return ZERO
    g.images[start], g.images[start + 1], g.images[start + 2], g.images[start + 3] = a, b, i, factor
    replay(g, start + 4, stop)
    return g.images[stop - 1]


@compiled
def _tangent(g: Graph, i: int) -> int:
    code, a, b = g.code[i], g.first[i], g.second[i]
    t, u = g.tangents[a], g.tangents[b]
    if t == ZERO and u == ZERO:
        return ZERO
    if code == op.LIMITED:
        return t
    if code == op.UNKNOWN:  # Its slope varies, even where those of its operands do not.
        return apply(g, code, i, i)
    if code == op.PAIR or code == op.TABLE or code == op.SEAM:
        return apply(g, code, t if code == op.PAIR else a, u)
    if code == op.MAXIMUM:
        both = apply(g, op.PAIR, u, apply(g, op.PAIR, t, ZERO))
        return t if t == u else apply(g, op.TABLE, apply(g, op.LESS, b, a), both)
    return add(g, _chained(g, i, a, b, t), _chained(g, i, b, a, u))


@compiled
def mark_needed(g: Graph) -> int:
    """Count the uses of each node by those `given`, in `marks`. Returns the end of the nodes that have any."""
    end = 0
    for k in range(g.count):
        g.marks[g.given[k]] += 1
        end = most(end, g.given[k] + 1)
    for i in range(end - 1, 0, -1):
        if g.marks[i] and g.code[i] > op.VARIABLE:
            # What a multiple uses is used as often as the multiple is.
            g.marks[g.first[i]] += 1 + (g.code[i] == op.SCALE and g.marks[i] > 1)
            g.marks[g.second[i]] += 1
    return end


def rewrite(g: Graph) -> int:
    """Fill an empty graph from its raw tape. In any other, find the derivatives of the nodes `given` by the variables."""
    if not g.size:
        for value in (0.0, 1.0, -1.0):
            ball(g, 0, 0, 0, value, 0.0)
        for i in range(g.raw_size):
            replay(g, i, i + 1)
            is_quotient = g.raw_code[i] == op.PRODUCT or g.raw_code[i] == op.DIVIDE
            if g.limits and i < g.own_size and is_quotient:
                g.quotient = g.images[i]
                g.images[i] = call_entry(g.limits, g)
        return 0
    end, d, tangents = mark_needed(g), g.variables, g.tangents
    if g.count == 1 and g.traits[g.given[0]] & UNBRANCHED:
        tangents[g.given[0]] = ONE
        for i in range(end - 1, 0, -1):
            if g.code[i] == op.LIMITED:
                tangents[g.first[i]] = add(g, tangents[g.first[i]], tangents[i])
            elif g.code[i] > op.VARIABLE:
                a, b = g.first[i], g.second[i]
                tangents[a] = add(g, tangents[a], _chained(g, i, a, b, tangents[i]))
                tangents[b] = add(g, tangents[b], _chained(g, i, b, a, tangents[i]))
        for j in range(d):
            g.results[j] = tangents[g.unknowns[j]]
        return 0
    for j in range(d):
        for i in range(end):
            if g.marks[i]:
                tangents[i] = _tangent(g, i) if g.code[i] > op.VARIABLE else int(i == g.unknowns[j])
        for k in range(g.count):
            g.results[k * d + j] = tangents[g.given[k]]
    return 0
