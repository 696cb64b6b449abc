"""Check candidates against the true gradient and Hessian.

No tolerance is absolute. The rounding noise of the gradient is measured at each candidate, and the
gradient must not stand above it. Noise over curvature is the error radius. A point is regular if
the Hessian hardly changes over that radius, which is Kantorovich's condition for Newton's method.
"""

import enum
from typing import NamedTuple

import numpy as np

from gdp_jax.catalogue.points import Points
from gdp_jax.catalogue.probes import (
    CURVATURE_EVALUATIONS,
    crossed,
    curvature_is_noise,
    largest,
    pattern,
    probe,
)
from gdp_jax.catalogue.survey import Survey, underflow
from gdp_jax.numerics import equilibrate, stack_rows, take
from gdp_jax.problem import Problem

_NOISE_PROBES, _FAR_PROBES, _SHAPE_PROBES = 4, 4, 4
EVALUATIONS = 1 + _NOISE_PROBES + _SHAPE_PROBES + _FAR_PROBES + CURVATURE_EVALUATIONS
"""The most that one candidate costs."""
_MARGIN = 8
_FAR = 0.03
_BLOCK_NUMBERS = 400_000


class Verdict(enum.IntEnum):
    """What a candidate turned out to be."""

    REGULAR = 0
    SINGULAR = 1
    SLOPED = 2
    """Plainly not stationary."""
    ROUGH = 3
    """A kink, a cusp or a pole."""
    FADED = 4
    """Flat because the gradient underflows."""
    UNSETTLED = 5
    """Nearly stationary, but not shown to be."""


class Findings(NamedTuple):
    """Each candidate's verdict, and its description in case it is a point."""

    verdict: np.ndarray
    points: Points
    soft: np.ndarray
    """(n, 2, d): unit directions in which the curvature is not known to be positive or negative."""
    noise: np.ndarray
    """The rounding noise of each gradient component."""


def _eigenvalues(hessian: np.ndarray) -> np.ndarray:
    """Eigenvalues of matrices whose rows differ greatly in size, which LAPACK wants largest first."""
    order = np.argsort(-np.abs(np.diagonal(hessian, axis1=1, axis2=2)), axis=1)
    rows = np.arange(len(hessian))[:, None, None]
    return np.linalg.eigvalsh(hessian[rows, order[:, :, None], order[:, None, :]])


class _Candidates:
    """The quadratic model of f at each row of x. Coordinates that a bound holds are masked out."""

    def __init__(self, problem: Problem, survey: Survey, x: np.ndarray, optimum: bool) -> None:
        box, eps, d = problem.box, problem.eps, problem.dimension
        self.problem, self.survey, self.x = problem, survey, x
        self.value, self.full_gradient, hessian = problem.evaluate(x)
        gradient, self.full_hessian = self.full_gradient, np.where(np.isfinite(hessian), hessian, 0)
        self.grain = eps * np.abs(x) / box.width
        self.rounding = np.einsum("nij,nj->ni", np.abs(self.full_hessian), self.grain + eps / 100)
        pressing = np.select([x <= box.lower, x >= box.upper], [gradient, -gradient], 0)
        self.free = free = ~(optimum & (pressing > _MARGIN * self.rounding))
        self.pairs = free[:, :, None] & free[:, None, :]
        finite = np.isfinite(np.where(self.pairs, hessian + gradient[:, None], 0)).all((1, 2))
        self.sound = np.isfinite(self.value) & finite
        self.gradient = np.where(free & self.sound[:, None], gradient, 0)
        self.hessian = self.full_hessian * self.pairs

        scale = equilibrate(self.hessian)
        scaled = scale[:, :, None] * self.hessian * scale[:, None] + np.eye(d) * ~free[:, None]
        self.curvatures, vectors = np.linalg.eigh(scaled)
        self.axes, self.size = (scale * free)[:, :, None] * vectors, np.abs(self.curvatures)
        self.span = np.abs(self.axes).max(axis=1)
        self.units = self.axes / np.maximum(self.span, 1e-300)[:, None]
        self.slopes = np.abs(np.einsum("ni,nij->nj", self.gradient, self.axes))
        self.newton_length = largest(self.slopes * self.span / self.size, 1)

    def defects(self) -> np.ndarray:
        """Samples of the gradient's noise: what the trapezoid rule misses of it nearby."""
        shortest = self.problem.eps ** (2 / 3)
        reach = np.clip(_MARGIN * self.newton_length, shortest, max(1e-6, 2 * shortest))
        reach = (reach[:, None] + 16 * self.grain) * self.free
        ways = pattern(_NOISE_PROBES, self.problem.dimension)
        offsets, gradient, hessian = probe(self.problem, self.x, ways * reach[:, None])
        mean = np.where(self.pairs[:, None], hessian + self.hessian[:, None], 0) / 2
        defect = gradient - self.gradient[:, None] - np.einsum("npij,npj->npi", mean, offsets)
        return np.where(self.free[:, None] & ~np.isnan(defect), defect, 0)

    def softness(self, defects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error of x, and the axes whose curvature does not hold over that error."""
        eps, d, axes, size = self.problem.eps, self.problem.dimension, self.axes, self.size
        errors = (self.slopes + largest(defects @ axes, 1)) / size
        errors, limit = 4 * np.nan_to_num(errors, nan=np.inf, posinf=np.inf), eps**0.25
        capped = np.minimum(errors, limit / np.maximum(self.span, 1e-300))
        radius = np.einsum("nij,nj->ni", np.abs(axes), capped) + 4 * self.grain + eps
        # It must also hold over a few of the least changes of x.
        along_axes = np.einsum("nij,pj,nj->npi", axes, pattern(2, d), capped)
        by_rounding = crossed(d) * (32 * (self.grain + eps) * self.free)[:, None]
        there = probe(self.problem, self.x, np.concatenate([along_axes, by_rounding], axis=1))[2]
        change = np.where(self.pairs[:, None], there - self.hessian[:, None], 0)
        change = np.abs(np.swapaxes(axes, 1, 2)[:, None] @ change @ axes[:, None])
        change = largest(change, 1) / np.sqrt(size[:, :, None] * size[:, None])
        soft = ~(np.diagonal(change, axis1=1, axis2=2) < 0.5) | (errors * self.span > limit)
        soft |= size <= 4 * d * eps * size.max(axis=1, keepdims=True)
        coupled = (change >= 0.5) & ~soft[:, None] & (size[:, :, None] <= size[:, None])
        return radius, (soft | coupled.any(axis=2)) & (self.span > 0)

    def cancelled(self, rows: np.ndarray) -> np.ndarray:
        """In `rows`, the axes whose curvature is only what rounding left of larger terms."""
        steepest = np.abs(self.survey.gradient).max(axis=0) @ np.abs(self.units)
        weakness = np.where(self.span > 0, self.size / self.span**2 / steepest, np.inf)
        least = weakness.min(axis=1)
        rows = rows & (least < self.problem.eps**0.4)
        if rows.any():
            weakest = self.units[np.arange(len(rows)), :, weakness.argmin(axis=1)]
            suspects = take((self.x, self.gradient, self.hessian, weakest), rows)
            rows[rows] = curvature_is_noise(self.problem, *suspects)
        return rows[:, None] & (weakness < 100 * least[:, None])

    def faults(self, rows: np.ndarray, loudest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of `rows` are flat by underflow, and which are rough, by the gradient some way off."""
        problem, eps, d = self.problem, self.problem.eps, self.problem.dimension
        far = np.full((len(rows), _FAR_PROBES, d), np.nan)
        offsets = _FAR * pattern(_FAR_PROBES, d) * self.free[rows, None]
        far[rows] = np.abs(probe(problem, self.x[rows], offsets)[1])
        faint = underflow(problem) / min(eps**0.6, 1e-7)
        dead = np.maximum(np.abs(self.gradient), np.abs(self.hessian).max(axis=2)) < faint
        faded = (self.free & dead & self.survey.fades & (far < faint).any(axis=1)).any(axis=1)
        typical = np.sort(largest(far * self.free[:, None], 2), axis=1)[:, _FAR_PROBES // 2]
        flattest = np.abs(self.survey.gradient).max(axis=1).min()
        return faded, loudest > np.maximum(eps**0.25 * typical, 1e3 * eps * flattest)

    def points(self, radius: np.ndarray, soft: np.ndarray) -> Points:
        """The description of each candidate as a point."""
        width, eps, once = self.problem.box.width, self.problem.eps, np.ones(len(self.x), int)
        stiffness = np.where(soft, np.inf, self.curvatures)
        inverse = (self.axes / stiffness[:, None]) @ np.swapaxes(self.axes, 1, 2)
        spread = np.linalg.norm(inverse * self.survey.scale, axis=2)
        return Points(
            x=self.x,
            value=self.value,
            grad_norm=np.hypot.reduce(self.full_gradient / width, axis=1, initial=0),
            eigenvalues=_eigenvalues(np.nan_to_num(self.full_hessian / width / width[:, None])),
            index=((self.curvatures < 0) & ~soft).sum(axis=1),
            nullity=soft.sum(axis=1),
            radius=2 * radius + 100 * eps * (eps < 1e-10),
            spread=np.where(soft.any(axis=1, keepdims=True), np.inf, spread),
            isolated=once == 1,
            hits=once,
            jumps=0 * once,
        )


def _examine(problem: Problem, survey: Survey, x: np.ndarray, optimum: bool) -> Findings:
    at, eps = _Candidates(problem, survey, x, optimum), problem.eps
    defects = at.defects()
    noise = np.abs(defects).max(axis=1) + at.rounding * at.free
    stationary = (np.abs(at.gradient) <= _MARGIN * noise + underflow(problem)).all(axis=1)
    radius, soft = at.softness(defects)
    soft |= at.cancelled(at.sound & stationary & ~soft.any(axis=1))
    allowed = (eps ** (1 / 3) / 4 + 100 * at.grain.max(axis=1)) * np.abs(at.hessian).max((1, 2))
    regular = at.sound & stationary & (noise.max(axis=1) <= allowed) & ~soft.any(axis=1)
    faded, rough = at.faults(~regular, noise.max(axis=1))
    conditions, verdicts = zip(
        (regular, Verdict.REGULAR),
        (~at.sound, Verdict.ROUGH),
        (faded, Verdict.FADED),
        (rough, Verdict.ROUGH),
        (stationary & soft.any(axis=1), Verdict.SINGULAR),
        (stationary | (at.newton_length < eps**0.5), Verdict.UNSETTLED),
        strict=True,
    )
    ways = np.einsum("nij,pj->npi", at.units * soft[:, None], crossed(problem.dimension))
    ways = np.nan_to_num(ways / np.abs(ways).max(axis=2, keepdims=True))
    return Findings(
        np.select(conditions, verdicts, Verdict.SLOPED), at.points(radius, soft), ways, noise
    )


@np.errstate(all="ignore")
def examine(problem: Problem, survey: Survey, x: np.ndarray, optimum: bool) -> Findings:
    """Judge this rank's candidates x. For an `optimum`, a bound may stand in for a zero slope."""
    block = max(1, _BLOCK_NUMBERS // problem.dimension**2)
    parts = [x[i : i + block] for i in range(0, max(len(x), 1), block)]
    return stack_rows([_examine(problem, survey, part, optimum) for part in parts])
