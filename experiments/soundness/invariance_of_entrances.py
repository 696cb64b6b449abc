"""As `invariance`, for infinite bounds, more equations than unknowns, complex unknowns, conserved totals and fits.

python -m experiments.soundness.invariance_of_entrances [cases] [first seed]
"""

import sys

import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from experiments.soundness import invariance
from experiments.soundness.invariance import FUNCTIONS, SYSTEMS, Known, judged

OVERDETERMINED = {
    "three curves": Known(
        lambda u: jnp.stack([u @ u - 5, u[0] * u[1] - 2, u[0] + u[1] - 3]),
        3,
        np.array([[1.0, 2], [2, 1]]),
    ),
    "two cubics": Known(
        lambda u: jnp.concatenate([u - u**3, (u * u - 1) * (u - 0.5)]), 2, np.array([[-1.0], [1]])
    ),
    "near miss": Known(lambda u: jnp.concatenate([u * u - 1, u - 1.5]), 2, np.empty((0, 1))),
}
ANALYTIC = {
    "cube roots": Known(lambda z: z**3 - 8, 3, np.array([[2, 0], [-1, 3**0.5], [-1, -(3**0.5)]]))
}
CONSERVING = {
    "exchange": Known(
        lambda u: jnp.array([1, -1]) * (u[0] - u[0] ** 3),
        2,
        np.array([[-1.0, 1.5], [0, 0.5], [1, -0.5]]),
        ("stable", "unstable", "stable"),
        constraint=lambda u: u.sum() - 0.5,
    )
}
RESIDUALS = {
    "Himmelblau's": Known(
        lambda u: jnp.stack([u[0] ** 2 + u[1] - 11, u[0] + u[1] ** 2 - 7, 1 + 0 * u[0]]),
        5,
        invariance.HIMMELBLAU.points[:4],
    )
}


def _opened(disguise, key):
    """Each side is infinite in about three cases of four, and one always is."""
    is_open = np.random.default_rng(key).random((2, len(disguise.unit))) < 0.75
    is_open[1, 0] = True
    return np.where(is_open, [[-np.inf], [np.inf]], disguise[3:5])


def unbounded(known, disguise, key):
    result = gdp.find(disguise.shown(known.f), *_opened(disguise, key), key=key, **disguise.call)
    return judged(result, disguise, known.points, known.kinds)


def unbounded_minima(known, disguise, key):
    result = gdp.minimize(
        disguise.shown(known.f), *_opened(disguise, key), key=key, **disguise.call
    )
    minima = known.points[np.array(known.kinds) == "minimum"]
    values = np.array([float(known.f(u)) for u in minima])
    return judged(result, disguise, minima, best=values < values.min() + 1e-6)


def unbounded_roots(known, disguise, key):
    result = gdp.roots(disguise.shown(known.f), *_opened(disguise, key), key=key, **disguise.call)
    return judged(result, disguise, known.points)


def overdetermined(known, disguise, key):
    """The first equation has units of its own."""

    def equations(x, shift, unit, factor):
        values = known.f((x - shift) / unit)
        return factor[0] * values[0], factor[1] * values[1:]

    return judged(
        gdp.roots(equations, *disguise[3:5], key=key, **disguise.call), disguise, known.points
    )


def complex_unknown(known, disguise, key):
    def f(z, shift, unit, factor):
        return factor[0] * known.f(
            (z.real - shift[0]) / unit[0] + 1j * ((z.imag - shift[1]) / unit[1])
        )

    corners = (complex(*corner) for corner in disguise[3:5])
    return judged(gdp.roots(f, *corners, key=key, **disguise.call), disguise, known.points)


def conserved(known, disguise, key):
    field = disguise.shown(known.f)

    def rates(x, shift, unit, factor):
        return field(x, shift, unit, factor) * (unit / unit.max())

    totals = disguise.shown(known.constraint, 1)
    result = gdp.roots(rates, *disguise[3:5], key=key, constraint=totals, **disguise.call)
    return judged(result, disguise, known.points, known.kinds)


def least_squares(known, disguise, key):
    result = gdp.least_squares(disguise.shown(known.f), *disguise[3:5], key=key, **disguise.call)
    return judged(result, disguise, known.points, best=slice(None))


CALLS = {
    unbounded: FUNCTIONS,
    unbounded_minima: FUNCTIONS,
    unbounded_roots: SYSTEMS,
    overdetermined: OVERDETERMINED,
    complex_unknown: ANALYTIC,
    conserved: CONSERVING,
    least_squares: RESIDUALS,
}


def run(seed):
    return invariance.run(seed, tuple(CALLS), CALLS)


if __name__ == "__main__":
    invariance.main(*map(int, sys.argv[1:]), turns=tuple(CALLS), calls=CALLS)
