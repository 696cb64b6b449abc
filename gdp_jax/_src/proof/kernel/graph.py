"""Nodes that are shared, and constants that are folded without losing what rounding takes.

A constant is a ball. An exact one is known by its value. Any other is known by how it was made, as two
numbers in one ball need not be equal.
"""

from gdp_jax._src.proof.kernel.decisions import HIGH, LOW, RANGE
from gdp_jax._src.proof.kernel.native import (
    at,
    bits_of,
    call_rule,
    compiled,
    floor,
    fused,
    least,
    most,
)
from gdp_jax._src.proof.kernel.records import Graph
from gdp_jax._src.proof.kernel.rounding import INF, NAN, TINY, middle, up
from gdp_jax._src.proof.tape import operations as op

ZERO, ONE, MINUS_ONE = range(3)
"""The first nodes of a graph."""
TOTAL, NOT_NEGATIVE, UNBRANCHED = 1, 2, 4
"""A node's traits: it is finite for every x; it is never below 0; its derivative goes through no table or maximum."""
_MOST_BITS = 20
_NORMAL = 1e-280
"""Above this, what a product or a quotient loses to rounding does not underflow."""
_NEVER_INFINITE = sum(
    1 << code
    for code in (
        *range(op.ADD, op.UNKNOWN), op.POWER, op.CBRT, op.EXP, op.EXPM1, op.SIN, op.COS, op.ATAN,
        op.SINH, op.COSH, op.TANH, op.ASINH, op.LOGISTIC, op.SOFTPLUS, op.ERF, op.ERFC, op.LOG_SUM,
    )
)  # fmt: skip


@compiled
def _find(g: Graph, code: int, a: int, b: int) -> int:
    """The node of this key, which is added if it is new. In a full graph it is the last."""
    place = (
        (a * 0x2545F4914F6CDD1D + b * 0x1B873593CC9E2D51 + code * 0x632BE59BD9B4E019) >> 29
    ) & g.mask
    while g.buckets[place]:
        i = g.buckets[place] - 1
        if g.first[i] == a and g.second[i] == b and g.code[i] == code:
            return i
        place = (place + 1) & g.mask
    i = g.size
    if i == g.capacity:
        return ZERO
    g.size, g.code[i], g.first[i], g.second[i] = i + 1, code, a, b
    g.buckets[place] = 0 if code == op.UNKNOWN else i + 1  # Two unknown functions are not the same.
    return i


@compiled
def ball(g: Graph, code: int, a: int, b: int, centre: float, radius: float) -> int:
    """The constant that an operation makes of a and b."""
    centre += 0.0
    if radius == 0:
        code, a, b = -1, bits_of(centre) >> 32, bits_of(centre) << 32 >> 32
    new = g.size
    i = _find(g, -1 - code, a, b)
    if i == new:
        g.centre[i], g.radius[i] = centre, radius
        g.bits[i] = -1 if radius or floor(2 * centre) != 2 * centre else floor(centre) != centre
        g.traits[i] = TOTAL * (abs(centre) < INF) + NOT_NEGATIVE * (centre >= radius) + UNBRANCHED
    return i


@compiled
def node(g: Graph, code: int, a: int, b: int) -> int:
    """An operation as it stands."""
    new = g.size
    i = _find(g, code, a, b)
    if i != new:
        return i
    if code == op.VARIABLE:
        g.bits[i], g.traits[i] = -1, TOTAL + UNBRANCHED
        return i
    traits, bits = g.traits[a] & g.traits[b], -1
    if op.LESS <= code <= op.RANK:
        bits = 0
    elif code == op.TABLE:
        bits = g.bits[b]
    elif least(g.bits[a], g.bits[b]) >= 0 and (code <= op.PRODUCT or code == op.MAXIMUM):
        bits = (
            g.bits[a] + g.bits[b]
            if code == op.SCALE or code == op.PRODUCT
            else most(g.bits[a], g.bits[b])
        )
    if not _NEVER_INFINITE >> code & 1:
        traits &= ~TOTAL
    if code > op.PRODUCT:
        traits = traits & ~NOT_NEGATIVE | NOT_NEGATIVE * (code == op.SQUARE or code == op.EXP)
    if op.LESS <= code <= op.SHIFT:
        traits |= UNBRANCHED | TOTAL * (code <= op.FINITE or code == op.RANK or code == op.SHIFT)
    elif op.TABLE <= code <= op.MAXIMUM or code == op.UNKNOWN:
        traits &= ~UNBRANCHED
    traits = g.traits[a] if code == op.LIMITED else traits
    g.bits[i], g.traits[i] = -1 if bits > _MOST_BITS else bits, traits
    return i


@compiled
def _by_rule(g: Graph, code: int, a: int, b: int) -> tuple[float, float]:
    rule, out = g.curves if code >= op.FIRST_CURVE else g.decisions, g.scratch
    x, r, y, s = g.centre[a], g.radius[a], g.centre[b], g.radius[b]
    if code == op.FINITE:
        return 1.0 * (abs(x) < INF), 0.0
    if not rule:
        return 0.0, INF
    out[0], out[1] = (-up(r - x), up(x + r)) if r else (x, x)
    out[2], out[3] = (-up(s - y), up(y + s)) if s else (y, y)
    out[12] = out[13] = NAN
    state = call_rule(
        rule, RANGE, code, op.SMOOTH if x == x and y == y else op.VOID, at(out, 12), out
    )
    if state >= op.PARTIAL:
        return NAN, 0.0 if state == op.VOID else INF
    return (out[LOW], 0.0) if out[LOW] == out[HIGH] else middle(out[LOW], out[HIGH])


@compiled
def fold(g: Graph, code: int, a: int, b: int) -> int:
    """An operation on two constants as a constant, or -1 if they are none or it has no finite ball."""
    if g.code[a] > 0 or g.code[b] > 0:
        return -1
    x, r, y, s = g.centre[a], g.radius[a], g.centre[b], g.radius[b]
    if code > op.PRODUCT:
        z, spread = _by_rule(g, code, a, b)
        return ball(g, code, a, b, z, spread) if spread < INF else -1
    if code == op.ADD:  # Knuth's two-sum.
        z = x + y
        spread = r + s + abs((x - (z - (z - x))) + (y - (z - x)))
    elif code == op.PRODUCT:
        z = x * y
        spread = abs(fused(x, y, -z)) + (abs(x) + r) * s + abs(y) * r
    else:
        z = x / y
        spread = (abs(fused(z, y, -x)) + r + abs(z) * s) / most(abs(y) - s, 0.0)
    if not (abs(x) < INF and abs(y) < INF) and (code == op.ADD or r + s == 0):
        return ball(g, code, a, b, z, 0.0)
    if code != op.ADD and a != ZERO and b != ZERO and least(abs(x), abs(z)) < _NORMAL:
        spread += TINY / least(abs(y), 1.0) if code == op.DIVIDE else TINY
    return (
        ball(g, code, a, b, z, up(up(spread)) if spread else 0.0) if abs(z) + spread < INF else -1
    )
