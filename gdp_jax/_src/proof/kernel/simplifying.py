"""Write each operation as the same real function, in a form whose bounds are sharper or cheaper.

Bounds forget that two occurrences of a number are the same, so most rules leave fewer. None drops a node that may be NaN.
"""

from gdp_jax._src.proof.kernel.graph import (
    MINUS_ONE,
    NOT_NEGATIVE,
    ONE,
    TOTAL,
    ZERO,
    ball,
    fold,
    node,
)
from gdp_jax._src.proof.kernel.native import ceil, compiled, least, most
from gdp_jax._src.proof.kernel.records import Graph
from gdp_jax._src.proof.kernel.rounding import INF, TINY, down, up
from gdp_jax._src.proof.tape import operations as op

SHARP = 1e-13
"""A constant is a factor in a sum only if its relative error is below this, as it blurs the other terms too."""
_MODEST = 1e30
"""A factor beyond this, or below its inverse, is not moved, as it may keep a product from overflowing."""
_BY_PRODUCTS, _HIGHEST_POWER = 64, 2.0**30


@compiled
def _made(g: Graph, code: int, a: int, b: int) -> int:
    folded = fold(g, code, a, b)
    return folded if folded >= 0 else node(g, code, a, b)


@compiled
def _scale(g: Graph, x: int, c: int) -> int:
    """x times the constant c."""
    if g.code[x] == op.SCALE:
        both = fold(g, op.PRODUCT, g.second[x], c)
        if both >= 0 and abs(g.centre[both]) < INF:
            x, c = g.first[x], both
    size = abs(g.centre[c])
    if c == ONE or (c == ZERO and g.traits[x] & TOTAL):
        return x if c == ONE else ZERO
    if g.code[x] > 0 and (c == ZERO or (TINY < size < INF and g.radius[c] <= SHARP * size)):
        return node(g, op.SCALE, x, c)
    return _made(g, op.PRODUCT, least(x, c), most(x, c))


@compiled
def add(g: Graph, a: int, b: int) -> int:
    """a + b."""
    a, b = least(a, b), most(a, b)
    return b if a == ZERO else _made(g, op.ADD, a, b)


@compiled
def _inside(g: Graph, x: int, code: int) -> int:
    """The first operand of x if that is such an operation, and else ZERO."""
    return g.first[x] if g.code[x] == code else ZERO


@compiled
def _power(g: Graph, x: int, n: float) -> int:
    """For a whole n from 1."""
    if g.code[x] <= 0 and n <= _BY_PRODUCTS:
        result = ONE
        for _ in range(int(n)):
            result = _scale(g, result, x)
        return result
    if n == 1 or g.code[x] == op.EXP:
        return (
            x if n == 1 else node(g, op.EXP, _scale(g, g.first[x], ball(g, 0, 0, 0, n, 0.0)), ZERO)
        )
    if g.code[x] == op.SQUARE or g.code[x] == op.POWER:
        x, n = g.first[x], n * most(g.centre[g.second[x]], 2.0)
    return (
        node(g, op.SQUARE, x, ZERO) if n == 2 else _made(g, op.POWER, x, ball(g, 0, 0, 0, n, 0.0))
    )


@compiled
def _reciprocal(g: Graph, x: int) -> int:
    folded = fold(g, op.DIVIDE, ONE, x)
    if folded >= 0:
        return folded
    if g.code[x] == op.EXP:
        return node(g, op.EXP, _scale(g, g.first[x], MINUS_ONE), ZERO)
    if _inside(g, x, op.ADD) == ONE and g.code[g.second[x]] == op.EXP:
        return node(g, op.LOGISTIC, _scale(g, g.first[g.second[x]], MINUS_ONE), ZERO)
    return node(g, op.RECIPROCAL, x, ZERO)


@compiled
def _bare(g: Graph, x: int) -> tuple[int, int]:
    """x as a node times a constant."""
    if g.code[x] == op.SCALE and 1 / _MODEST < abs(g.centre[g.second[x]]) < _MODEST:
        return g.first[x], g.second[x]
    return (ONE, x) if g.code[x] <= 0 else (x, ONE)


@compiled
def _as_power(g: Graph, x: int) -> tuple[int, float]:
    if g.code[x] == op.SQUARE or g.code[x] == op.POWER:
        return g.first[x], most(g.centre[g.second[x]], 2.0)
    return x, 1.0


@compiled
def _product(g: Graph, a: int, b: int) -> int:
    """Of two nodes that are `_bare`."""
    a, b = least(a, b), most(a, b)
    (first, m), (second, n) = _as_power(g, a), _as_power(g, b)
    if a == ONE or first == second:
        return b if a == ONE else _power(g, first, m + n)
    if (
        g.code[a] == op.EXP
        and g.code[b] == op.LOGISTIC
        and g.first[b] == _scale(g, g.first[a], MINUS_ONE)
    ):
        return node(g, op.LOGISTIC, g.first[a], ZERO)
    if g.code[a] == op.EXP and g.code[b] == op.EXP:
        return _made(g, op.EXP, add(g, g.first[a], g.first[b]), ZERO)
    return node(g, op.X_LOG_X, a, ZERO) if _inside(g, b, op.LOG) == a else node(g, op.PRODUCT, a, b)


@compiled
def _multiply(g: Graph, a: int, b: int) -> int:
    """Constants move outward, into the sum that follows."""
    if g.code[a] <= 0 or g.code[b] <= 0:
        return _scale(g, b, a) if g.code[a] <= 0 else _scale(g, a, b)
    if _inside(g, most(a, b), op.LOG) == least(a, b):
        return _product(g, a, b)
    (a, c), (b, d) = _bare(g, a), _bare(g, b)
    a, b = least(a, b), most(a, b)
    total = _inside(g, b, op.RECIPROCAL)
    if (
        g.code[a] == op.EXP
        and g.code[total] == op.ADD
        and (g.first[total] == a or g.second[total] == a)
    ):
        # eᵗ / (eᵗ + u) is 1 / (1 + u e⁻ᵗ).
        u, e = _bare(g, g.first[total] + g.second[total] - a)
        result = _reciprocal(g, add(g, ONE, _scale(g, _product(g, u, _reciprocal(g, a)), e)))
    else:
        result = _product(g, a, b)
    return _scale(g, _scale(g, result, c), d)


@compiled
def _raise(g: Graph, x: int, exponent: int) -> int:
    p, error = g.centre[exponent], g.radius[exponent]
    is_whole = ceil(down(p - error)) <= up(p + error)
    if (
        g.code[exponent] > 0
        or not abs(p) < _HIGHEST_POWER
        or (is_whole and ceil(p) - p + error > 0)
    ):
        return node(g, op.UNKNOWN, x, exponent)
    if not is_whole and (abs(p) != 0.5 or error):
        return _made(g, op.REAL_POWER, x, exponent)
    if p == 0:
        return ONE
    result = _power(g, x, abs(p)) if is_whole else _made(g, op.SQRT, x, ZERO)
    return result if p > 0 else _reciprocal(g, result)


@compiled
def _log_sum(g: Graph, a: int, b: int) -> int:
    a, b = least(a, b), most(a, b)
    return _made(g, op.SOFTPLUS, b, ZERO) if a == ZERO else _made(g, op.LOG_SUM, a, b)


@compiled
def _log(g: Graph, x: int) -> int:
    """That of an exponential, or of a sum of them, is taken without them."""
    result, rest = -1, x
    while rest != ZERO:
        term, rest = (g.second[rest], g.first[rest]) if g.code[rest] == op.ADD else (rest, ZERO)
        term, rest = (rest, term) if g.code[term] == op.ADD else (term, rest)
        if term != ONE and g.code[term] != op.EXP:
            return _made(g, op.LOG, x, ZERO)
        exponent = _inside(g, term, op.EXP)
        result = exponent if result < 0 else _log_sum(g, result, exponent)
    return _made(g, op.LOG, x, ZERO) if result < 0 else result


@compiled
def _sum(g: Graph, a: int, b: int) -> int:
    """JAX writes ln(eᵖ + e^q) as max(p, q) + ln(1 + e^-|p - q|), each part of which has a kink."""
    top, rest = (a, b) if g.code[a] == op.MAXIMUM else (b, a)
    negated = _inside(g, rest, op.SOFTPLUS)
    gap = _inside(g, _inside(g, negated, op.SCALE), op.ABSOLUTE)
    if g.code[top] == op.MAXIMUM and gap != ZERO and g.second[negated] == MINUS_ONE:
        p, q = g.first[top], g.second[top]
        if gap == add(g, p, _scale(g, q, MINUS_ONE)) or gap == add(g, q, _scale(g, p, MINUS_ONE)):
            return _log_sum(g, p, q)
    return add(g, a, b)


@compiled
def apply(g: Graph, code: int, a: int, b: int) -> int:
    """Any operation."""
    if code == op.ADD:
        return _sum(g, a, b)
    if code == op.PRODUCT or code == op.DIVIDE:
        result = fold(g, code, a, b)
        if result < 0 and code == op.DIVIDE:
            b, c = _bare(g, b)
            b = (
                _scale(g, _reciprocal(g, b), _reciprocal(g, c))
                if c != ZERO
                else node(g, op.RECIPROCAL, c, c)
            )
        return result if result >= 0 else _multiply(g, a, b)
    if code == op.RAISE:
        return _raise(g, a, b)
    if code == op.LOG or (code == op.LOG1P and g.code[a] == op.EXP):
        return _log(g, a if code == op.LOG else add(g, ONE, a))
    if code == op.EQUAL and a == b:
        code, b = op.DEFINED, ZERO
    if code == op.IS_CONSTANT or (
        (code == op.DEFINED or code == op.FINITE) and g.traits[a] & TOTAL
    ):
        return ZERO if code == op.IS_CONSTANT and g.code[a] > 0 else ONE
    if code == op.MAXIMUM and (a == b or least(g.centre[a], g.centre[b]) == -INF):
        return a if g.centre[b] == -INF else b
    if (
        code == op.COPY
        or (code == op.ABSOLUTE and g.traits[a] & NOT_NEGATIVE)
        or (code == op.TRUNCATE and g.bits[a] == 0)
    ):
        return a
    if code == op.PAIR or code == op.TABLE or code == op.SEAM:
        return ZERO if b == ZERO and (a == ZERO or code != op.PAIR) else node(g, code, a, b)
    return node(g, code, a, b) if code == op.UNKNOWN else _made(g, code, a, b)


@compiled
def replay(g: Graph, start: int, stop: int) -> None:
    """Find the images of these nodes of the raw tape."""
    images = g.images
    for i in range(start, stop):
        code, a, b = g.raw_code[i], g.raw_first[i], g.raw_second[i]
        if code <= op.VARIABLE:
            images[i] = (
                node(g, code, a, 0) if code else ball(g, code, a, 0, g.values[a], g.radii[a])
            )
            continue
        index = images[a]
        if code == op.TABLE or code == op.SEAM or code == op.REMOVABLE:
            is_pair = g.raw_second[b] and not g.raw_second[b - 1]
            if g.code[index] == 0 or (
                is_pair and images[g.raw_first[b]] == images[g.raw_first[b - 1]]
            ):
                images[i] = images[g.raw_first[b - int(g.centre[index])]]
                continue
            if code == op.REMOVABLE:
                finite = apply(g, op.FINITE, images[g.raw_first[b - 1]], ZERO)
                code, index = op.TABLE, apply(g, op.MAXIMUM, index, finite)
        images[i] = apply(g, code, index, images[b])
