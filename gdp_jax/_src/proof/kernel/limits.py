"""Bound a quotient across a removable 0/0, as in (eᵃ - eᵇ) / (a - b) or sin(x) / x.

By the mean value theorem φ(u) - φ(v) is (u - v) φ'(ξ), for a ξ between u and v. So each factor above and below the line
is taken apart into such slopes and a plain difference. If one difference is on both sides, it cancels. What is left
equals the quotient wherever that is defined, and has finite bounds. Only those bounds are used: ξ is no function of x.
"""

from gdp_jax._src.proof.kernel.graph import MINUS_ONE, ONE, TOTAL, ZERO, ball, node
from gdp_jax._src.proof.kernel.native import compiled, least, most
from gdp_jax._src.proof.kernel.records import MOST_FACTORS, Graph
from gdp_jax._src.proof.kernel.simplifying import add, apply
from gdp_jax._src.proof.tape import operations as op

# A factor is four numbers: u, v, its power of 1 or -1, and a curve. It is u - v, or else that curve's slope between them.
_U, _V, _POWER, _CURVE = range(4)


@compiled
def _push(g: Graph, count: int, u: int, v: int, power: int, curve: int) -> int:
    """Past the room for them, factors are only counted."""
    if count < MOST_FACTORS:
        at = 4 * count
        g.factors[at + _U], g.factors[at + _V] = u, v
        g.factors[at + _POWER], g.factors[at + _CURVE] = power, curve
    return count + 1


@compiled
def _multiple(g: Graph, x: int) -> tuple[int, int]:
    """x as a node times a constant."""
    if g.code[x] == op.SCALE:
        return g.first[x], g.second[x]
    return (ONE, x) if g.code[x] <= 0 else (x, ONE)


@compiled
def _is_opposite(g: Graph, c: int, d: int) -> bool:
    return g.radius[c] + g.radius[d] == 0 and g.centre[c] == -g.centre[d]


@compiled
def _split(g: Graph, u: int, v: int) -> tuple[int, int, int, int]:
    """u - v as the difference of two other nodes, times a third or a curve's slope between them. The first is -1 if it is none."""
    code, a, b = g.code[u], g.first[u], g.second[u]
    if v == ZERO:
        if code == op.PRODUCT or code == op.SCALE:
            return a, ZERO, b, 0
        if code == op.ADD:
            (p, c), (q, d) = _multiple(g, a), _multiple(g, b)
            return p if _is_opposite(g, c, d) else -1, q, c, 0
        is_odd = code == op.EXPM1 or code == op.LOG1P or code == op.SIN or code == op.TANH
        return a if is_odd else -1, ZERO, ONE, op.EXP if code == op.EXPM1 else code
    if v == ONE and code == op.EXP:
        return a, ZERO, ONE, code
    if code != g.code[v]:
        return -1, ZERO, ONE, 0
    p, q = g.first[v], g.second[v]
    if code == op.EXP or code == op.LOG or code == op.SIN or code == op.TANH:
        return a, p, ONE, code
    if code == op.ADD or code == op.SCALE or code == op.PRODUCT:
        shared = b if (a - p) * (a - q) else a
        if not (shared - p) * (shared - q):
            return a + b - shared, p + q - shared, ONE if code == op.ADD else shared, 0
    return -1, ZERO, ONE, 0


@compiled
def _factorise(g: Graph, quotient: int) -> int:
    """Returns the number of factors."""
    factors, k, count = g.factors, 0, _push(g, 0, quotient, ZERO, 1, 0)
    while k < count <= MOST_FACTORS:
        at = 4 * k
        u, v, power = factors[at + _U], factors[at + _V], factors[at + _POWER]
        if factors[at + _CURVE]:
            k += 1
        elif u < v:
            factors[at + _U], factors[at + _V] = v, u
            count = _push(g, count, MINUS_ONE, ZERO, 1, 0)
        elif v == ZERO and g.code[u] == op.RECIPROCAL:
            factors[at + _U], factors[at + _POWER] = g.first[u], -power
        else:
            p, q, times, curve = _split(g, u, v)
            if p < 0:
                k += 1
                continue
            factors[at + _U], factors[at + _V] = p, q
            if curve:
                count = _push(g, count, most(p, q), least(p, q), power, curve)
            elif times != ONE:
                count = _push(g, count, times, ZERO, power, 0)
    return count


@compiled
def _written(g: Graph, u: int, v: int, curve: int) -> int:
    """A factor as a node."""
    if not curve:
        return add(g, u, apply(g, op.PRODUCT, v, MINUS_ONE))
    # A table whose index may be 0 or 1 is bounded by the hull of its entries.
    both = node(g, op.PAIR, u, node(g, op.PAIR, v, ZERO))
    between = node(g, op.TABLE, ball(g, op.TABLE, ZERO, ZERO, 0.5, 0.5), both)
    if curve == op.LOG or curve == op.LOG1P:
        return node(g, op.RECIPROCAL, between if curve == op.LOG else add(g, ONE, between), ZERO)
    if curve == op.TANH:
        return node(
            g, op.RECIPROCAL, node(g, op.SQUARE, node(g, op.COSH, between, ZERO), ZERO), ZERO
        )
    return node(g, op.COS if curve == op.SIN else curve, between, ZERO)


def with_limit(g: Graph) -> int:
    """The graph's `quotient` itself, or a node that also has the bounds of what is left of it."""
    quotient = g.quotient
    count = MOST_FACTORS + 1 if g.traits[quotient] & TOTAL else _factorise(g, quotient)
    factors, has_slope, has_lost_a_zero = g.factors, False, False
    for at in range(0, 4 * count if count <= MOST_FACTORS else 0, 4):
        u, v, curve = factors[at + _U], factors[at + _V], factors[at + _CURVE]
        has_slope |= curve > 0
        for other in range(0, at, 4):
            is_same = (
                factors[other + _U] == u
                and factors[other + _V] == v
                and factors[other + _CURVE] == curve
            )
            if is_same and g.code[u] > 0 and factors[at + _POWER] * factors[other + _POWER] < 0:
                factors[at + _POWER] = factors[other + _POWER] = 0
                has_lost_a_zero |= not curve and (v != ZERO or g.code[u] != op.EXP)
    if not (has_slope and has_lost_a_zero):
        return quotient
    left = ONE
    for at in range(0, 4 * count, 4):
        if factors[at + _POWER]:
            factor = _written(g, factors[at + _U], factors[at + _V], factors[at + _CURVE])
            # Slopes must not be merged as functions of one ξ would be, so this is not simplified.
            factor = factor if factors[at + _POWER] > 0 else node(g, op.RECIPROCAL, factor, ZERO)
            left = node(g, op.PRODUCT, left, factor)
    return node(g, op.LIMITED, quotient, left)
