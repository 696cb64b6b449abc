"""Published square systems, with the number of real solutions in each one's box.

Each is a function of a list of unknowns and of a module with `sin`, `cos`, `exp` and `sinh`, so that JAX and
IBEX can both read it. Sources: Floudas and others, Handbook of Test Problems in Local and Global Optimization
(1999), section 14.1; the benchmarks of IBEX, RealPaver, COPRIN and PHCpack; Nakatsukasa, Noferini and Townsend,
Numerische Mathematik 129, 181 (2015).
"""

import math
from collections.abc import Callable
from typing import NamedTuple


class Case(NamedTuple):
    equations: Callable
    lower: list
    upper: list
    count: int


CASES = {}


def case(count, lower, upper, size=None):
    def register(equations):
        ends = ([float(end)] * size if size else list(map(float, end)) for end in (lower, upper))
        CASES[equations.__name__] = Case(equations, *ends, count)
        return equations

    return register


@case(9, -5, 5, 2)
def himmelblau(u, _):
    x, y = u
    return [
        4 * x**3 + 4 * x * y + 2 * y**2 - 42 * x - 14,
        4 * y**3 + 4 * x * y + 2 * x**2 - 26 * y - 22,
    ]


@case(1, 1e-4, 100, 5)
def combustion(y, _):
    """Propane burning in air."""
    root = math.sqrt(40)
    first, second = y[0] * y[1] + y[0], y[1] * y[2] ** 2
    r5, r6 = 0.193 * y[2] ** 2, 0.002597 / root * y[2]
    r7, r8 = 0.003448 / root * y[1] * y[2], 0.00001799 / 40 * y[1]
    r9, r10 = 0.0002155 / root * y[1] * y[3], 0.00003846 / 40 * y[1] ** 2
    return [
        first - 3 * y[4],
        2 * y[0] * y[1] + y[0] + second + r7 + r8 + r9 + 3 * r10 - 10 * y[4],
        2 * second + 2 * r5 + r6 + r7 - 8 * y[4],
        r9 + 2 * y[3] ** 2 - 40 * y[4],
        first + second + r5 + r6 + r7 + r8 + r9 + r10 + y[3] ** 2 - 1,
    ]


@case(2, (0.25, 1.5), (1, math.tau))
def ferraris_tronconi(u, m):
    (x, y), e, quarter = u, math.e, 0.25 / math.pi
    return [
        (m.sin(x * y) - x) / 2 - quarter * y,
        (1 - quarter) * (m.exp(2 * x) - e) + 4 * e * quarter * y - 2 * e * x,
    ]


@case(2, -2, 2, 5)
def brown(x, _):
    return [*(each + sum(x) - 6 for each in x[:-1]), math.prod(x) - 1]


@case(16, -1, 1, 8)
def robot_kinematics(u, _):
    c1, s1, c2, s2, _, s3, c4, s4 = u
    return [
        0.004731 * c1 * c2 - 0.3578 * s1 * c2 - 0.1238 * c1 - 0.001637 * s1 - 0.9338 * s2 + c4 - 0.3571,
        0.2238 * c1 * c2 + 0.7623 * s1 * c2 + 0.2638 * c1 - 0.07745 * s1 - 0.6734 * s2 - c4 - 0.6022,
        s3 * s4 + 0.3578 * c1 + 0.004731 * s1,
        0.2238 * s1 - 0.7623 * c1 + 0.3461,
        *(c**2 + s**2 - 1 for c, s in zip(u[::2], u[1::2], strict=True)),
    ]  # fmt: skip


@case(1, 0, 10, 9)
def circuit_design(x, m):
    """Ebers and Moll's transistor, fitted to four measurements."""
    measured = zip(
        (0.485, 0.752, 0.869, 0.982),
        (0.369, 1.254, 0.703, 1.455),
        (5.2095, 10.0677, 22.9274, 20.2153),
        (23.3037, 101.779, 111.461, 191.267),
        (28.5132, 111.8467, 134.3884, 211.4823),
        strict=True,
    )
    gain, rows = 1 - x[0] * x[1], [x[0] * x[2] - x[1] * x[3]]
    for g1, g2, g3, g4, g5 in measured:
        forward = m.exp(x[4] * (g1 - g3 / 1000 * x[6] - g5 / 1000 * x[7]))
        reverse = m.exp(x[5] * (g1 - g2 - g3 / 1000 * x[6] + g4 / 1000 * x[8]))
        rows.append(gain * x[2] * (forward - 1) + g4 * x[1] - g5)
        rows.append(gain * x[3] * (reverse - 1) - g5 * x[0] + g4)
    return rows


@case(8, (-100, -100, 0, 0), (100, 100, math.tau, math.tau))
def sjirk_boon(u, m):
    def wave(function, harmonic):
        return u[0] * function(harmonic * u[2]) + u[1] * function(harmonic * u[3])

    return [wave(m.cos, 3) + 5, wave(m.cos, 1) - 3, wave(m.sin, 3), wave(m.sin, 1) - 4]


@case(9, 1e-8, math.tau - 1e-8, 10)
def trigonometric(x, m):
    shared = len(x) - sum(map(m.cos, x))
    return [shared + i * (1 - m.cos(each)) - m.sin(each) for i, each in enumerate(x, 1)]


def stencils(x, left, right):
    padded = [left, *x, right]
    return zip(padded, x, padded[2:], strict=False)


@case(1, -10, 10, 10)
def troesch(x, m):
    return [2 * b - a - c + 10 / 11**2 * m.sinh(10 * b) for a, b, c in stencils(x, 0, 1)]


@case(16, -1e8, 1e8, 3)
def cyclohexane(x, _):
    ring = zip(x, [*x[1:], x[0]], strict=True)
    return [a**2 * (1 + b**2) + b * (b - 24 * a) + 13 for a, b in ring]


def lagged(x):
    """Each entry plus the sum of products at its own lag, as in Morgan's model of an economy."""
    return [
        each + sum(a * b for a, b in zip(x, x[lag:], strict=False)) for lag, each in enumerate(x, 1)
    ]


@case(8, -1e8, 1e8, 8)
def reduced_economy(x, _):
    return [*(each - k * x[-1] for k, each in enumerate(lagged(x[:-1]), 1)), sum(x[:-1]) + 1]


@case(7, -1e8, 1e8, 8)
def yamamura(x, _):
    """A circuit of tunnel diodes."""
    return [2.5 * v**3 - 10.5 * v**2 + 11.8 * v + sum(x) - i for i, v in enumerate(x, 1)]


@case(32, -1e8, 1e8, 5)
def brent(x, _):
    return [3 * b * (a - 2 * b + c) + (c - a) ** 2 / 4 for a, b, c in stencils(x, 0, 20)]


@case(18, -1e3, 1e3, 4)
def caprasse(u, _):
    """Some of its roots are multiple, so no proof can close."""

    def pair(x, y, z, t):
        quartic = 4 * x * y**2 * z + 4 * x**2 * y * t + 2 * y**3 * t - x**3 * z
        quadratic = 4 * x**2 + 4 * x * z - 10 * y**2 - 10 * y * t
        return [y**2 * z + 2 * x * y * t - 2 * x - z, quartic + quadratic + 2]

    t, x, y, z = u
    return pair(x, y, z, t) + pair(z, t, x, y)


@case(8, -1e8, 1e8, 9)
def bellido(u, _):
    """The poses of a parallel manipulator."""
    (x1, y1, z1), (x2, y2, z2), (x3, y3, z3) = u[:3], u[3:6], u[6:]
    return [
        (x1 - 6) ** 2 + y1**2 + z1**2 - 104,
        x2**2 + (y2 - 6) ** 2 + z2**2 - 104,
        x3**2 + (y3 - 12) ** 2 + (z3 - 6) ** 2 - 80,
        x1 * (x2 - 6) + y2 * (y1 - 6) + z1 * z2 - 52,
        x1 * (x3 - 6) + y3 * (y1 - 12) + z3 * (z1 - 6) + 64,
        x2 * x3 + y3 * (y2 - 12) + z3 * (z2 - 6) - 6 * y2 + 32,
        2 * y1 + 2 * z1 - x2 - y2 - 2 * z2 - x3 - z3 + 18,
        x1 + y1 + 2 * z1 + 2 * x2 + 2 * z2 - 2 * x3 + y3 - z3 - 38,
        x1 + z1 - 2 * x2 + y2 - z2 + 2 * x3 - 2 * y3 + 8,
    ]


@case(16, -100, 100, 8)
def economy(x, _):
    return [*(each - k / 8 * x[-1] for k, each in enumerate(lagged(x)[:-1], 1)), sum(x) + 1]


@case(32, -1.1, 1.1, 7)
def katsura(x, _):
    """The distribution of fields in a spin glass."""
    mirrored = [*x[:0:-1], *x]
    rows = [
        sum(a * b for a, b in zip(mirrored, mirrored[lag:], strict=False)) - each
        for lag, each in enumerate(x[:-1])
    ]
    return [*rows, x[0] + 2 * sum(x[1:]) - 1]


@case(10, -10, 10, 5)
def cyclic(x, _):
    twice, n = [*x, *x], len(x)
    sums = [sum(math.prod(twice[i : i + run]) for i in range(n)) for run in range(1, n)]
    return [*sums, math.prod(x) - 1]


@case(103, -4, 4, 2)
def chebfun_2_5(u, m):
    x, y = u
    return [
        2 * y * m.cos(y**2) * m.cos(2 * x) - m.cos(y),
        2 * m.sin(y**2) * m.sin(2 * x) - m.sin(x),
    ]


@case(49, -1, 1, 2)
def chebfun_7_4(u, m):
    """24 of its roots lie on the boundary."""
    x, y = u
    return [m.sin(3 * math.pi * x) * m.cos(x * y), m.sin(3 * math.pi * y) * m.cos(m.sin(x * y))]


@case(39, -1, 1, 2)
def chebfun_8_2(u, m):
    x, y = u
    return [y + m.sin(10 * x - y / 10), m.cos(10 * y - x / 10) - x]


@case(15, (-3, -2), (3, 2))
def camel_gradient(u, _):
    x, y = u
    return [2 * x**5 - 8.4 * x**3 + 8 * x + y, 16 * y**3 - 8 * y + x]
