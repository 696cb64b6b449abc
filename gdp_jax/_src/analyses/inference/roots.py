"""The stationary points of a posterior's mean, and of functions drawn from an ensemble."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.inference import compiled
from gdp_jax._src.analyses.inference.ensemble import Ensemble
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.numerics import first_of_neighbours, power_of_two, stack_rows, take
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.bayes import gp

_SAME = 1e-4
_GRID_PER_SCALE, _FEWEST_A_SIDE = 3.5, 10
"""Noisy data leave ripples of about a length scale, and each must span several grid points."""
_GRID_SIZES = (128, 512, 2048)
_TRIED = (24, 96, 512)
"""Starts for each drawn function. These come in few sizes, as each compiles anew."""
_SAME_ROOT = 0.05
"""Of the grid's spacing."""


class Roots(NamedTuple):
    """Stationary points of the posterior mean."""

    x: np.ndarray
    hessian: np.ndarray
    deviation: np.ndarray

    @property
    def indices(self) -> np.ndarray:
        """The number of negative eigenvalues of each."""
        return (np.linalg.eigvalsh(np.nan_to_num(self.hessian)) < 0).sum(axis=-1)

    def within(self, low: np.ndarray, side: np.ndarray) -> "Roots":
        """The same roots, if their unit cube is a box with this corner and these sides."""
        return Roots(
            low + side * self.x, self.hessian / np.outer(side, side), side * self.deviation
        )


class DrawnRoots(NamedTuple):
    """One row for each stationary point of each drawn function."""

    x: np.ndarray
    indices: np.ndarray
    draw: np.ndarray


def _distinct(x: np.ndarray, converged: np.ndarray, gap: float) -> np.ndarray:
    return np.flatnonzero(converged)[first_of_neighbours(x[converged], gap)]


def of_mean(
    posterior: gp.Posterior, first: np.ndarray, count: int, random: np.random.Generator
) -> Roots:
    """Search the mean from `count` starts: the `first`, and then a design."""
    starts = np.concatenate([first, unit_design("sobol", count, first.shape[1], random)])[:count]
    x, converged, *rest = compiled.mean_roots(posterior, starts)
    return take(Roots(x, *rest), _distinct(x, converged, _SAME))


def _grid(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A regular grid, padded with a far point to one of a few sizes, and its spacing."""
    sides = np.maximum(_GRID_PER_SCALE / scales, _FEWEST_A_SIDE)
    size = next((size for size in _GRID_SIZES if size >= sides.prod()), _GRID_SIZES[-1])
    sides = np.maximum(sides * (size / sides.prod()) ** (1 / len(sides)), 1).astype(int)
    grid = (np.indices(sides).reshape(len(sides), -1).T + 0.5) / sides
    return np.concatenate([grid, np.full((size, len(sides)), np.nan)])[:size], 1 / sides


def of_draws(
    ensemble: Ensemble, known: np.ndarray, draws: int, team: Team, random: np.random.Generator
) -> DrawnRoots:
    """The points of `draws` functions. Each point is a draw from the Kac–Rice density of its place.

    That density is the posterior's for a zero gradient, weighted by the Hessian's determinant.
    """
    d = known.shape[1]
    grid, spacing = _grid(ensemble.length_scales)
    tried = min(next((n for n in _TRIED if n >= 1.5 * len(known) + 3 * d), _TRIED[-1]), len(grid))
    # In few dimensions the grid is fine enough by itself.
    known = np.resize(known, (power_of_two(len(known)) if d > 2 and len(known) else 0, d))
    rows, kernel = ensemble.with_chances(draws, random), compiled.drawn_roots(tried)
    ends = team.spread(lambda mine: kernel((grid, spacing, known), mine), rows)
    parts = []
    for number, (x, converged, indices) in enumerate(zip(*map(np.concatenate, ends), strict=True)):
        kept = _distinct(np.column_stack([x / spacing, indices]), converged, _SAME_ROOT)
        parts.append(DrawnRoots(x[kept], indices[kept], np.full(len(kept), number)))
    return stack_rows(parts)
