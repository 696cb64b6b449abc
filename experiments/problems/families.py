"""Systems with a parameter, and the places of their bifurcations.

The first two are from MatCont's manual (Dhooge, Govaerts, Kuznetsov and others), which gives the values to six decimals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Known(NamedTuple):
    f: Callable
    lower: list
    upper: list
    interval: tuple
    curves: int
    folds: list
    hopfs: list
    crossings: list


def morris_lecar(state, current):
    """The fast part of a model of a barnacle's muscle fibre."""
    v, w = state

    def gate(middle, width):
        return (1 + jnp.tanh((v - middle) / width)) / 2

    leaks = 0.5 * (v + 0.5) + 2 * w * (v + 0.7) + gate(-0.01, 0.15) * (v - 1)
    return jnp.stack([current - leaks, 1.15 * (gate(0.1, 0.145) - w) * jnp.cosh((v - 0.1) / 0.29)])


def catalyst(covers, q):
    """Bykov, Yablonskii and Kim's oxidation of carbon monoxide."""
    x, y, s = covers
    free, reaction = 1 - x - y - s, 10 * x * y
    return jnp.stack(
        [
            5 * free**2 - 2 * x**2 - reaction,
            q * free - 0.1 * y - reaction,
            0.0675 * (free - 0.4 * s),
        ]
    )


def lorenz(state, rho):
    x, y, z = state
    return jnp.stack([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])


KNOWN = {
    "Morris-Lecar": Known(morris_lecar, [-0.8, 0], [0.5, 1], (-0.1, 0.2), 1, [-0.020727, 0.083257], [0.075659], []),
    "Catalytic oscillator": Known(
        catalyst, [0, 0, 0], [1, 1, 1], (0.8, 1.3), 1, [1.042049, 1.052200], [1.040992, 1.051557], []
    ),
    "Lorenz": Known(lorenz, [-12, -12, -1], [12, 12, 35], (0, 30), 2, [], [470 / 19] * 2, [1]),
}  # fmt: skip


def with_isola(x, p, centre, axes, turn, bend):
    """An S-shaped branch and an ellipse in the plane of u and p, where u is the first coordinate of `turn @ x`.

    The other coordinates follow u, so that the branches are bent in every direction.
    """
    u, *others = turn @ x
    du, dp = (u - centre[0]) / axes[0], (p - centre[1]) / axes[1]
    ring = du**2 + dp**2 + axes[2] * du * dp - 1
    main = p - bend[0] * (4 * u**3 - bend[1] * u)
    first = main * ring * axes[0] * axes[1]
    rest = [jnp.sin(bend[2] * u + p) * 0.2 - each for each in others]
    return turn.T @ jnp.stack([first, *rest])


def isola_data(seed):
    """The dimension and the arguments of a family whose isola is from 1e-3 to 0.1 of the box across."""
    random = np.random.default_rng(seed)
    d, size = 1 + seed % 3, 1e-3 if seed % 2 else 10 ** random.uniform(-3, -1)
    axes = np.array(
        [size * random.uniform(0.5, 1), size * random.uniform(0.5, 1), random.uniform(-1, 1)]
    )
    bend = np.array([random.uniform(0.5, 2), random.uniform(0.3, 1.5), random.uniform(1, 4)])
    while True:
        centre, u = random.uniform(-0.6, 0.6, 2), np.linspace(-2, 2, 40_001)
        gaps = np.hypot(u - centre[0], bend[0] * (4 * u**3 - bend[1] * u) - centre[1])
        # Every fourth isola lies close beside the main branch.
        if 2 * size + 1e-3 < gaps.min() < (4 * size + 0.01 if seed % 4 == 1 else np.inf):
            return d, (centre, axes, np.linalg.qr(random.normal(size=(d, d)))[0], bend)
