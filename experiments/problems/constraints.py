"""Published constrained problems: minimise f where g is at most zero and h is zero.

Each is a function of a list of unknowns and of a module with `sin` and `exp`, and returns f, g and h. Sources: Liang and
others, Problem Definitions for the CEC 2006 Special Session (with equations that hold exactly); Hock and Schittkowski,
Test Examples for Nonlinear Programming Codes (1981); Floudas and others, Handbook of Test Problems (1999), 2.1.1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple


class Programme(NamedTuple):
    parts: Callable
    lower: list
    upper: list
    best: float


PROGRAMMES = {}


def programme(best, lower, upper):
    def register(parts):
        PROGRAMMES[parts.__name__] = Programme(
            parts, list(map(float, lower)), list(map(float, upper)), best
        )
        return parts

    return register


def dot(numbers, x):
    return sum(number * each for number, each in zip(numbers, x, strict=True) if number)


@programme(-15, [0] * 13, [1] * 9 + [100] * 3 + [1])
def g01(x, _):
    a, y = x[:3], x[9:12]
    pairs = [2 * (a[i] + a[j]) + y[i] + y[j] - 10 for j in range(3) for i in range(j)]
    caps = [8 * each for each in a] + [2 * p + q for p, q in zip(x[3:9:2], x[4:9:2], strict=True)]
    rest = [each - cap for each, cap in zip([*y, *y], caps, strict=True)]
    return 5 * sum(each - each**2 for each in x[:4]) - sum(x[4:]), pairs + rest, []


@programme(5126.4981096, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])
def g05(x, m):
    def flow(*angles):
        return 1000 * sum(m.sin(angle - 0.25) for angle in angles)

    p, q, s, t = x
    balances = [flow(-s, -t) + 894.8 - p, flow(s, s - t) + 894.8 - q, flow(t, t - s) + 1294.8]
    return 3 * p + 2 * q + (p**3 + 2 / 3 * q**3) * 1e-6, [s - t - 0.55, t - s - 0.55], balances


@programme(-6961.81387558015, [13, 0], [100, 100])
def g06(x, _):
    outer, inner = ((x[0] - centre) ** 2 + (x[1] - 5) ** 2 for centre in (5, 6))
    return (x[0] - 10) ** 3 + (x[1] - 20) ** 3, [100 - outer, inner - 82.81], []


@programme(24.3062090682, [-10] * 10, [10] * 10)
def g07(x, _):
    squares = [
        (each - centre) ** 2
        for each, centre in zip(x[2:], (10, 5, 3, 1, 0, 11, 10, 7), strict=True)
    ]
    f = x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + 45
    return f + dot((1, 4, 1, 2, 5, 7, 2, 1), squares), [
        dot((4, 5, 0, 0, 0, 0, -3, 9, 0, 0), x) - 105,
        dot((10, -8, 0, 0, 0, 0, -17, 2, 0, 0), x),
        dot((-8, 2, 0, 0, 0, 0, 0, 0, 5, -2), x) - 12,
        3 * (x[0] - 2) ** 2 + 4 * (x[1] - 3) ** 2 + 2 * x[2] ** 2 - 7 * x[3] - 120,
        5 * x[0] ** 2 + 8 * x[1] + (x[2] - 6) ** 2 - 2 * x[3] - 40,
        x[0] ** 2 + 2 * (x[1] - 2) ** 2 - 2 * x[0] * x[1] + 14 * x[4] - 6 * x[5],
        0.5 * (x[0] - 8) ** 2 + 2 * (x[1] - 4) ** 2 + 3 * x[4] ** 2 - x[5] - 30,
        6 * x[1] - 3 * x[0] + 12 * (x[8] - 8) ** 2 - 7 * x[9],
    ], []  # fmt: skip


@programme(680.630057374402, [-10] * 7, [10] * 7)
def g09(x, _):
    f = (x[0] - 10) ** 2 + 5 * (x[1] - 12) ** 2 + x[2] ** 4 + 3 * (x[3] - 11) ** 2 + 10 * x[4] ** 6
    return f + 7 * x[5] ** 2 + x[6] ** 4 - 4 * x[5] * x[6] - 10 * x[5] - 8 * x[6], [
        2 * x[0] ** 2 + 3 * x[1] ** 4 + x[2] + 4 * x[3] ** 2 + 5 * x[4] - 127,
        7 * x[0] + 3 * x[1] + 10 * x[2] ** 2 + x[3] - x[4] - 282,
        23 * x[0] + x[1] ** 2 + 6 * x[5] ** 2 - 8 * x[6] - 196,
        4 * x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1] + 2 * x[2] ** 2 + 5 * x[5] - 11 * x[6],
    ], []  # fmt: skip


@programme(7049.24802052867, [100, 1000, 1000] + [10] * 5, [10_000] * 3 + [1000] * 5)
def g10(x, _):
    """Three heat exchangers."""
    areas, (t1, t2, u1, u2, u3) = x[:3], x[3:]
    return sum(areas), [
        0.0025 * (t1 + u1) - 1,
        0.0025 * (t2 + u2 - t1) - 1,
        0.01 * (u3 - t2) - 1,
        100 * areas[0] - areas[0] * u1 + 833.33252 * t1 - 83333.333,
        areas[1] * t1 - areas[1] * u2 + 1250 * (t2 - t1),
        areas[2] * t2 - areas[2] * u3 + 2500 * (500 - t2),
    ], []  # fmt: skip


@programme(0.75, [-1, -1], [1, 1])
def g11(x, _):
    return x[0] ** 2 + (x[1] - 1) ** 2, [], [x[1] - x[0] ** 2]


@programme(0.0539498478, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3)
def g13(x, m):
    sphere = sum(each**2 for each in x) - 10
    return (
        m.exp(math.prod(x)),
        [],
        [sphere, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
    )


@programme(17.0140173, [1] * 4, [5] * 4)
def hs071(x, _):
    return x[0] * x[3] * sum(x[:3]) + x[2], [25 - math.prod(x)], [sum(each**2 for each in x) - 40]


@programme(5, [2, 0], [50, 50])
def hs018(x, _):
    return 0.01 * x[0] ** 2 + x[1] ** 2, [25 - x[0] * x[1], 25 - x[0] ** 2 - x[1] ** 2], []


@programme(-17, [0] * 5, [1] * 5)
def floudas(x, _):
    f = dot((42, 44, 45, 47, 47.5), x) - 50 * sum(each**2 for each in x)
    return f, [dot((20, 12, 11, 7, 4), x) - 40], []
