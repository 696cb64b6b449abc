"""Laplace's approximation at each mode, and the ascents that tell to which mode a place belongs."""

from typing import NamedTuple

import numpy as np
from scipy import special

from gdp_jax._src.analyses.posterior import coordinates
from gdp_jax._src.analyses.posterior.copies import Copies
from gdp_jax._src.analyses.posterior.mixture import Mixture
from gdp_jax._src.base.matrices import equilibrate_rows
from gdp_jax._src.base.numerics import NEVER_ZERO, reflected, stack_rows, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, Starts, polish

UNIFORM_PRECISION = 12.0
"""That of a uniform law on the unit interval. No mode is wider than the box."""
_SAME = 0.5
"""An ascent that ends within this many standard errors of a mode has reached it."""
_MOST_STRAYS = 16
_LAPLACE_DRAWS = 32
"""For each coordinate, to carry a normal law over to the open coordinates."""


class Modes(NamedTuple):
    """Local maxima of the log density. Matrices are in units of the box's sides."""

    x: Rows
    height: PerRow
    covariance: np.ndarray
    """Laplace's, with infinite variances where the curvature is singular."""
    spread: np.ndarray
    """A covariance that is finite, and no wider than the box or than the slope at a face allows."""

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, problem: Problem, x: Rows, on_edges: bool = False) -> "Modes":
        """The modes at these places, which may be `on_edges` of the density's support."""
        value, slope, curvature = problem.team.spread(problem.evaluate, problem.real(x))
        slope, curvature = (np.nan_to_num(a, posinf=0, neginf=0) for a in (slope, curvature))
        # Where a face holds a mode, the density falls from it as an exponential, of variance 1 / slope².
        is_held = problem.box.inward(x) * slope > np.abs(curvature.diagonal(0, 1, 2)) ** 0.5
        identity, is_coupled = np.eye(x.shape[1]), ~(is_held[:, None] | is_held[..., None])
        precision = curvature * is_coupled + identity * (is_held * slope**2)[:, None]
        precision += on_edges * is_coupled * slope[:, None] * slope[..., None]
        scale = equilibrate_rows(precision + UNIFORM_PRECISION * identity)
        outer = scale[:, None] * scale[..., None]
        sizes, axes = np.linalg.eigh(outer * precision)
        is_flat = sizes <= problem.tolerances.negligible * sizes[:, -1:]
        covariance = outer * (axes / np.where(is_flat, np.inf, sizes)[:, None] @ axes.mT)
        is_unknown = (axes**2 * is_flat[:, None]).sum(axis=2) > problem.tolerances.half_precision
        covariance[is_unknown[:, None] & is_unknown[..., None]] = np.inf
        bounded = axes * np.abs(sizes)[:, None] @ axes.mT + UNIFORM_PRECISION * identity * outer
        return cls(x.astype(float), -value, covariance, outer * np.linalg.inv(bounded))

    @property
    def log_masses(self) -> PerRow:
        """Roughly, and up to a constant."""
        return self.height + np.linalg.slogdet(self.spread)[1] / 2

    @np.errstate(all="ignore")
    def are_on_edges(self, problem: Problem) -> np.ndarray:
        """Which are not stationary, and not on a face either, so that an edge of the support must hold them."""
        slope = problem.gradients_together(problem.real(self.x))[1] * ~problem.box.inward(
            self.x
        ).astype(bool)
        return np.einsum("ni,nij,nj->n", slope, self.spread, slope) > _SAME**2

    def copies(self, problem: Problem) -> Copies:
        """The alignment of places to these modes."""
        return Copies(
            problem.space, self.x, self.spread.diagonal(0, 1, 2) ** 0.5 * problem.box.width
        )

    def numbers_of(self, problem: Problem, x: Rows) -> PerRow:
        """The nearest mode at which each row or one of its copies lies, or -1."""
        numbers, least = np.full(len(x), -1), np.full(len(x), _SAME**2)
        for number in range(len(self.x)):
            own = take(self, [number])
            offsets = (own.copies(problem).aligned(x)[0] - own.x) / problem.box.width
            squares = (np.linalg.solve(own.spread[0], offsets.T) * offsets.T).sum(axis=0)
            numbers[squares < least], least = number, np.fmin(least, squares)
        return numbers

    def mixture(self, box: Box, random: np.random.Generator) -> Mixture:
        """One component for each mode, in open coordinates."""
        normals = random.normal(size=(_LAPLACE_DRAWS * box.dimension, box.dimension))
        normals = np.vstack([normals, -normals])
        normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / len(normals))).T
        means, covariances = [], []
        for centre, spread in zip(box.to_unit(self.x), self.spread, strict=True):
            unit = (
                centre + normals @ np.linalg.cholesky(spread + NEVER_ZERO * np.eye(len(spread))).T
            )
            u = coordinates.to_open(
                box, box.lower + box.width * np.where(box.open, unit, reflected(unit))
            )
            means.append(u.mean(axis=0))
            covariances.append(np.atleast_2d(np.cov(u.T)))
        weights = special.softmax(self.log_masses)
        return Mixture.of(weights, np.array(means), np.array(covariances), np.arange(len(means)))


def ascend(problem: Problem, x: Rows) -> tuple[Rows, PerRow]:
    """Where ascents from x end, and the heights there, which are NaN if they reached no maximum."""
    ends = polish(problem, Starts.at(problem.box.clip(x), 0, 1, FINE_RADIUS))
    return ends.x.astype(float), np.where(ends.promising & ~ends.unfinished, -ends.value, np.nan)


def with_strays(problem: Problem, modes: Modes, x: Rows, heights: PerRow) -> Modes:
    """The modes, and after them some others among these ends of ascents, the highest first."""
    x = x[np.argsort(-heights)[: np.isfinite(heights).sum()]]
    x = x[modes.numbers_of(problem, x) < 0]
    for _ in range(_MOST_STRAYS):
        if not len(x):
            break
        new = Modes.at(problem, x[:1])
        modes, x = stack_rows([modes, new]), x[1:][new.numbers_of(problem, x[1:]) < 0]
    return modes
