"""Symmetric landscapes, with their published numbers of points by Morse index."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from gdp_jax import symmetry as sym


@dataclasses.dataclass(frozen=True)
class Landscape:
    f: Callable
    lower: np.ndarray
    upper: np.ndarray
    counts: list[int]
    symmetry: list
    constraint: Callable | None = None
    kind: str = "all"

    def search(self, search=gdp.find, **keywords):
        keywords = ({"kind": self.kind} if search is gdp.find else {}) | keywords
        geometry = {"symmetry": self.symmetry, "constraint": self.constraint}
        return search(self.f, self.lower, self.upper, **geometry, **keywords)


def squared_distances(x):
    i, j = np.triu_indices(len(x), 1)
    return ((x[i] - x[j]) ** 2).sum(axis=1)


def lennard_jones(x):
    inverse = squared_distances(x) ** -3
    return 4 * (inverse**2 - inverse).sum()


def coulomb(x):
    return (squared_distances(x) ** -0.5).sum()


def equal_masses(x):
    return coulomb(x) * ((x - x.mean(axis=0)) ** 2).sum() ** 0.5


def xy_ring(angles):
    """The first angle is held at zero."""
    angles = jnp.append(0.0, angles)
    return jnp.sum(1 - jnp.cos(angles - jnp.roll(angles, 1)))


def on_unit_sphere(x):
    return (x**2).sum(axis=1) - 1


def cube(shape, half):
    return np.full(shape, -half), np.full(shape, half)


def cluster(n, counts=()):
    return Landscape(lennard_jones, *cube((n, 3), 2.0), counts, [sym.Permutation(), sym.Rigid()])


def thomson(n):
    symmetry = [sym.Permutation(), sym.Rigid(translations=False)]
    return Landscape(coulomb, *cube((n, 3), 1.0), [1], symmetry, on_unit_sphere, "minimum")


# LJ7 is from Doye and Wales, J. Chem. Phys. 116, 3777 (2002), who call it near complete. The equal
# masses are from Moczurad and Zgliczyński, arXiv:1812.07279, who prove it.
LANDSCAPES = {
    "XY ring": Landscape(xy_ring, *cube(4, np.pi), [3, 10, 10, 5, 2], [sym.Periodic()]),
    "LJ4": cluster(4, [1, 1, 2, 1, 1]),
    "LJ5": cluster(5, [1, 2, 4, 6, 6, 2, 1]),
    "LJ6": cluster(6, [2, 3, 13, 24, 30, 26, 16, 5, 1]),
    "Five equal masses": Landscape(
        equal_masses, *cube((5, 2), 2.0), [2, 1, 1, 1], [sym.Permutation(), sym.Rigid(scale=True)]
    ),
    "Thomson 8": thomson(8),
    "Thomson 12": thomson(12),
    "LJ7": cluster(7, [4, 12, 44, 98, 168, 190, 168, 101, 45, 11, 1]),
}


def morse_defect(result):
    """Zero if a catalogue of like particles in space obeys Morse theory, and else what it lacks.

    For a pair potential that repels when near and attracts when far, the labelled points must give
    the Poincaré series of the configuration space up to rotation, Π (1 + kt²) / (1 - t⁴), at t = -1.
    A straight line, which a rotation leaves in place, counts with its index over two.
    """
    n = result.x.shape[1]
    is_line = np.linalg.matrix_rank(result.x - result.x.mean(axis=1, keepdims=True), 1e-6) == 1
    signed = np.where(is_line, -result.index / 2, (-1) ** result.index) @ result.multiplicity
    return round(signed + math.factorial(n) / 2 * sum(k / (k + 1) for k in range(2, n)))
