"""Initial designs."""

import functools

import numpy as np
from scipy.stats import qmc

from gdp_jax._src.base.checks import check_choice, check_integer, seed_of
from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.base.shapes import Key, Point

DESIGNS = ("diagonal", "random", "latin", "sobol")
_BITS, _KEPT_DESIGNS = 30, 16


def unit_design(name: str, size: int, dimension: int, random: np.random.Generator) -> np.ndarray:
    """`size` points of the unit cube."""
    check_choice("design", name, DESIGNS)
    check_integer("size", size, 1)
    if name == "diagonal":
        return np.repeat(np.arange(size)[:, None] / size, dimension, axis=1)
    if name == "random":
        return random.random((size, dimension))
    if name == "latin":
        return qmc.LatinHypercube(dimension, rng=random).random(size)
    return qmc.Sobol(dimension, rng=random).random(power_of_two(size))[:size]


@functools.lru_cache(_KEPT_DESIGNS)
def _sobol_digits(size: int, dimension: int) -> np.ndarray:
    return (qmc.Sobol(dimension, bits=_BITS, rng=0).random(size) * 2**_BITS).astype(np.uint32)


def shifted_sobol(size: int, dimension: int, random: np.random.Generator) -> np.ndarray:
    """A Sobol design under a random digital shift, which is as even as a new scrambling, and far quicker."""
    digits = _sobol_digits(power_of_two(size), dimension)[:size]
    return (digits ^ random.integers(2**_BITS, size=dimension, dtype=np.uint32)) / 2**_BITS


def design(name: str, size: int, lower: Point, upper: Point, key: Key = 0) -> np.ndarray:
    """`size` points (size, d) of a box, from the seed `key`.

    `name` is `"diagonal"`, `"random"`, `"latin"` or `"sobol"`.
    The diagonal is the paper's, which starts at `lower` and stops one step short of `upper`.

    >>> design("diagonal", 4, [-10], [10]).ravel().tolist()
    [-10.0, -5.0, 0.0, 5.0]
    """
    low, high = np.atleast_1d(np.asarray(lower, float), np.asarray(upper, float))
    random = np.random.default_rng(seed_of(key))
    return low + (high - low) * unit_design(name, size, len(low), random)
