"""The quadratic model of f at candidate points, and how far rounding lets it be trusted."""

import numpy as np

from gdp_jax.local import tangents
from gdp_jax.local.points import Points
from gdp_jax.local.probes import Lens, crossed, curvature_is_noise, largest, pattern
from gdp_jax.local.survey import Survey, underflow
from gdp_jax.numerics import equilibrate, take

NOISE_PROBES, FAR_PROBES, SHAPE_PROBES = 4, 4, 4
MARGIN = 8
"""A gradient that stands this many times above its measured noise is not zero."""
_FAR = 0.03
"""The share of the box at which the gradient is sampled for its usual size."""
_LONGEST_PROBE = 1e-6
"""Beyond this share of the box, the trapezoid rule's own error would pass for noise."""
_ERROR_FACTOR = 4
"""A few samples understate the worst noise."""
_STEADY = 0.5
"""Kantorovich's bound: a curvature that changes by less than this share keeps its sign."""
_SMOOTH = 1e-3
"""Away from a seam, the Hessian changes by less than this share over a probe."""
_ROUNDING_STEPS = 32
"""A curvature must also hold over this many of the least changes of x."""
_ALIKE_WEAKNESS = 100
"""Axes within this factor of a curvature that proves to be noise are taken for noise too."""


def ordered_eigenvalues(hessian: np.ndarray) -> np.ndarray:
    """Eigenvalues of matrices whose rows differ greatly in size, which LAPACK wants largest first."""
    order = np.argsort(-np.abs(np.diagonal(hessian, axis1=1, axis2=2)), axis=1)
    rows = np.arange(len(hessian))[:, None, None]
    return np.linalg.eigvalsh(hessian[rows, order[:, :, None], order[:, None, :]])


class Candidates:
    """The model at each point of a lens, in its units. Coordinates that a bound holds are masked."""

    def __init__(self, lens: Lens, survey: Survey, optimum: bool) -> None:
        problem, x = lens.problem, lens.x
        box, eps, d = problem.box, problem.eps, problem.dimension
        self.lens, self.survey, self.eps = lens, survey, eps
        sight = lens.sight()
        self.value, self.full_gradient, hessian = sight.value, sight.gradient, sight.hessian
        gradient, self.full_hessian = self.full_gradient, np.where(np.isfinite(hessian), hessian, 0)
        self.grain = eps * np.abs(x) / lens.width
        self.rounding = np.einsum("nij,nj->ni", np.abs(self.full_hessian), self.grain + eps / 100)
        pressing = np.where(box.inward(x) != 0, box.inward(x) * gradient, 0)
        self.free = free = ~(optimum & (pressing > MARGIN * self.rounding))
        self.pairs = free[:, :, None] & free[:, None, :]
        finite = np.isfinite(np.where(self.pairs, hessian + gradient[:, None], 0)).all((1, 2))
        self.sound = np.isfinite(self.value) & finite
        self.gradient = np.where(free & self.sound[:, None], gradient, 0)
        self.hessian = self.full_hessian * self.pairs
        self.stiffened = tangents.stiffened(sight) * self.pairs
        """The Hessian, but with a curvature in the directions that a surface closes."""

        scale = equilibrate(self.stiffened)
        scaled = scale[:, :, None] * self.stiffened * scale[:, None] + np.eye(d) * ~free[:, None]
        self.curvatures, vectors = np.linalg.eigh(scaled)
        self.axes, self.size = (scale * free)[:, :, None] * vectors, np.abs(self.curvatures)
        self.span = np.abs(self.axes).max(axis=1)
        self.units = self.axes / np.maximum(self.span, 1e-300)[:, None]
        self.slopes = np.abs(np.einsum("ni,nij->nj", self.gradient, self.axes))
        self.newton_length = largest(self.slopes * self.span / self.size, 1)

    def defects(self) -> np.ndarray:
        """Samples of the gradient's noise: what the trapezoid rule misses of it nearby."""
        shortest = self.eps ** (2 / 3)
        # A straight probe leaves a curved surface by the square of its length, which is not noise.
        longest = 0 if self.lens.problem.space.is_curved else _LONGEST_PROBE
        reach = np.clip(MARGIN * self.newton_length, shortest, max(longest, 2 * shortest))
        reach = (reach[:, None] + 16 * self.grain) * self.free
        ways = pattern(NOISE_PROBES, self.lens.problem.dimension)
        offsets, gradient, hessian = self.lens.probe(ways * reach[:, None])
        mean = np.where(self.pairs[:, None], hessian + self.hessian[:, None], 0) / 2
        defect = gradient - self.gradient[:, None] - np.einsum("npij,npj->npi", mean, offsets)
        bend = 2 * (mean - self.hessian[:, None])
        is_noise = ~self._crosses_seam(bend, offsets, defect)[..., None] & ~np.isnan(defect)
        return np.where(self.free[:, None] & is_noise, defect, 0)

    def _crosses_seam(
        self, bend: np.ndarray, offsets: np.ndarray, defect: np.ndarray
    ) -> np.ndarray:
        """Which probes met a jump in the Hessian that explains their defect, and their opposites none."""
        change, size = np.abs(bend).max(axis=(2, 3)), np.abs(self.hessian).max(axis=(1, 2))[:, None]
        opposite = np.roll(change, NOISE_PROBES // 2, axis=1)
        explained = largest(defect, 2) <= largest(np.einsum("npij,npj->npi", bend, offsets), 2)
        return (change > _STEADY * size) & (opposite < _SMOOTH * size) & explained

    def error_along_axes(self, defects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Noise over curvature, capped, and the axes for which it is too large to locate x."""
        errors = (self.slopes + largest(defects @ self.axes, 1)) / self.size
        errors = _ERROR_FACTOR * np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        limit = self.eps**0.25 / np.maximum(self.span, 1e-300)
        return np.minimum(errors, limit), errors > limit

    def radius(self, errors: np.ndarray) -> np.ndarray:
        """The error of each coordinate."""
        return np.einsum("nij,nj->ni", np.abs(self.axes), errors) + 4 * self.grain + self.eps

    def _curvature_changes(self, errors: np.ndarray) -> np.ndarray:
        """(n, d, d): how much the Hessian changes within the error, relative to its curvatures."""
        axes, d = self.axes, self.lens.problem.dimension
        along_axes = np.einsum("nij,pj,nj->npi", axes, pattern(2, d), errors)
        least_change = (self.grain + self.eps) * self.free
        by_rounding = crossed(d) * _ROUNDING_STEPS * least_change[:, None]
        there = self.lens.probe(np.concatenate([along_axes, by_rounding], axis=1))[2]
        change = np.where(self.pairs[:, None], there - self.hessian[:, None], 0)
        change = np.abs(np.swapaxes(axes, 1, 2)[:, None] @ change @ axes[:, None])
        return largest(change, 1) / np.sqrt(self.size[:, :, None] * self.size[:, None])

    def soft_axes(self, errors: np.ndarray, unlocated: np.ndarray) -> np.ndarray:
        """The axes whose curvature does not hold over the error of x."""
        size, change = self.size, self._curvature_changes(errors)
        unsteady = ~(np.diagonal(change, axis1=1, axis2=2) < _STEADY)
        lost_beside_others = size <= 4 * size.shape[1] * self.eps * size.max(axis=1, keepdims=True)
        soft = unlocated | unsteady | lost_beside_others
        # Of two axes whose coupling is unsteady, the weaker is in doubt.
        coupled = (change >= _STEADY) & ~soft[:, None] & (size[:, :, None] <= size[:, None])
        return (soft | coupled.any(axis=2)) & (self.span > 0)

    def cancelled(self, rows: np.ndarray) -> np.ndarray:
        """In `rows`, the axes whose curvature is only what rounding left of larger terms."""
        steepest = np.abs(self.survey.gradient).max(axis=0) * self.lens.zoom**2
        if self.lens.problem.space.is_curved:
            # Where particles overlap, the survey has gradients that no point comes near.
            steepest = np.abs(self.stiffened).max(axis=2)
        steepest = np.einsum("ni,nij->nj", steepest, np.abs(self.units))
        weakness = np.where(self.span > 0, self.size / self.span**2 / steepest, np.inf)
        least = weakness.min(axis=1)
        rows = rows & (least < self.eps**0.4)
        if rows.any():
            weakest = self.units[np.arange(len(rows)), :, weakness.argmin(axis=1)]
            suspects = take((self.gradient, self.hessian, weakest), rows)
            rows[rows] = curvature_is_noise(self.lens.part(rows), *suspects)
        return rows[:, None] & (weakness < _ALIKE_WEAKNESS * least[:, None])

    def faults(self, rows: np.ndarray, loudest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of `rows` are flat by underflow, and which are rough, by the gradient some way off."""
        problem, eps, d = self.lens.problem, self.eps, self.lens.problem.dimension
        far = np.full((len(rows), FAR_PROBES, d), np.nan)
        offsets = _FAR * pattern(FAR_PROBES, d) * self.free[rows, None]
        far[rows] = np.abs(self.lens.part(rows).probe(offsets)[1])
        faint = underflow(problem) / min(eps**0.6, 1e-7)
        dead = np.maximum(np.abs(self.gradient), np.abs(self.hessian).max(axis=2)) < faint
        faded = (self.free & dead & self.survey.fades & (far < faint).any(axis=1)).any(axis=1)
        typical = np.sort(largest(far * self.free[:, None], 2), axis=1)[:, FAR_PROBES // 2]
        flattest = np.abs(self.survey.gradient).max(axis=1).min()
        return faded, loudest > np.maximum(eps**0.25 * typical, 1e3 * eps * flattest)

    def points(self, radius: np.ndarray, soft: np.ndarray) -> Points:
        """The description of each candidate as a point, in units of the box."""
        width, zoom, once = self.lens.width, self.lens.zoom, np.ones(len(radius), int)
        stiffness = np.where(soft, np.inf, self.curvatures)
        inverse = (self.axes / stiffness[:, None]) @ np.swapaxes(self.axes, 1, 2)
        spread = zoom * np.linalg.norm(inverse * (self.survey.scale * zoom)[:, None], axis=2)
        hessian = np.nan_to_num(self.full_hessian / width[:, None] / width[:, :, None])
        if self.lens.problem.space.is_curved:
            eigenvalues, grad_norm = tangents.curvatures(self.lens.problem, self.lens.x)
        else:
            eigenvalues = ordered_eigenvalues(hessian)
            grad_norm = np.hypot.reduce(self.full_gradient / width, axis=1, initial=0)
        return Points(
            x=self.lens.x,
            value=self.value,
            grad_norm=grad_norm,
            eigenvalues=eigenvalues,
            index=((self.curvatures < 0) & ~soft).sum(axis=1),
            nullity=soft.sum(axis=1),
            radius=zoom * (2 * radius + 100 * self.eps * (self.eps < 1e-10)),
            spread=np.where(soft.any(axis=1, keepdims=True), np.inf, spread),
            isolated=once == 1,
            hits=once,
            jumps=0 * once,
        )
