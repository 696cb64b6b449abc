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


def _examine(problem: Problem, survey: Survey, x: np.ndarray, optimum: bool) -> Findings:
    box, eps, d = problem.box, problem.eps, problem.dimension
    value, full_gradient, full_hessian = problem.evaluate(x)
    known = np.where(np.isfinite(full_hessian), full_hessian, 0)
    grain = eps * np.abs(x) / box.width
    rounding = np.einsum("nij,nj->ni", np.abs(known), grain + eps / 100)
    pressing = np.select([x <= box.lower, x >= box.upper], [full_gradient, -full_gradient], 0)
    free = ~(optimum & (pressing > _MARGIN * rounding))
    pairs = free[:, :, None] & free[:, None, :]
    sound = np.isfinite(value) & np.isfinite(
        np.where(pairs, full_hessian + full_gradient[:, None], 0)
    ).all((1, 2))
    gradient = np.where(free & sound[:, None], full_gradient, 0)
    hessian = known * pairs

    scale = equilibrate(hessian)
    curvatures, vectors = np.linalg.eigh(
        scale[:, :, None] * hessian * scale[:, None] + np.eye(d) * ~free[:, None]
    )
    axes, size = (scale * free)[:, :, None] * vectors, np.abs(curvatures)
    span = np.abs(axes).max(axis=1)
    slopes = np.abs(np.einsum("ni,nij->nj", gradient, axes))
    length = largest(slopes * span / size, 1)

    # The trapezoid rule predicts the gradient nearby to third order; what it misses is noise.
    reach = (
        np.clip(_MARGIN * length, eps ** (2 / 3), max(1e-6, 2 * eps ** (2 / 3)))[:, None]
        + 16 * grain
    )
    offsets, near_gradient, near_hessian = probe(
        problem, x, pattern(_NOISE_PROBES, d) * (reach * free)[:, None]
    )
    mean_hessian = np.where(pairs[:, None], near_hessian + hessian[:, None], 0) / 2
    defect = near_gradient - gradient[:, None] - np.einsum("npij,npj->npi", mean_hessian, offsets)
    defect = np.where(free[:, None] & ~np.isnan(defect), defect, 0)
    noise = np.abs(defect).max(axis=1) + rounding * free
    stationary = (np.abs(gradient) <= _MARGIN * noise + underflow(problem)).all(axis=1)

    errors = np.nan_to_num((slopes + largest(defect @ axes, 1)) / size, nan=np.inf, posinf=np.inf)
    limit = eps**0.25
    capped = np.minimum(4 * errors, limit / np.maximum(span, 1e-300))
    radius = np.einsum("nij,nj->ni", np.abs(axes), capped) + 4 * grain + eps
    # The Hessian must hold over the error of x, and over a few of the least changes of x.
    along_axes = np.einsum("nij,pj,nj->npi", axes, pattern(2, d), capped)
    by_rounding = crossed(d) * (32 * (grain + eps) * free)[:, None]
    push = np.concatenate([along_axes, by_rounding], axis=1)
    change = np.where(pairs[:, None], probe(problem, x, push)[2] - hessian[:, None], 0)
    change = np.abs(np.swapaxes(axes, 1, 2)[:, None] @ change @ axes[:, None])
    change = largest(change, 1) / np.sqrt(size[:, :, None] * size[:, None])
    soft = ~(np.diagonal(change, axis1=1, axis2=2) < 0.5) | (4 * errors * span > limit)
    soft |= size <= 4 * d * eps * size.max(axis=1, keepdims=True)
    coupled = (change >= 0.5) & ~soft[:, None] & (size[:, :, None] <= size[:, None])
    soft = (soft | coupled.any(axis=2)) & (span > 0)
    # A curvature that is tiny beside the gradients in the box may be what rounding left of larger terms.
    units = axes / np.maximum(span, 1e-300)[:, None]
    weakness = size / span**2 / (np.abs(survey.gradient).max(axis=0) @ np.abs(units))
    weakness = np.where(span > 0, weakness, np.inf)
    least = weakness.min(axis=1)
    suspect = sound & stationary & ~soft.any(axis=1) & (least < eps**0.4)
    if suspect.any():
        weakest = units[np.arange(len(x)), :, weakness.argmin(axis=1)]
        suspect[suspect] = curvature_is_noise(
            problem, *take((x, gradient, hessian, weakest), suspect)
        )
        soft |= suspect[:, None] & (weakness < 100 * least[:, None])

    loudest = noise.max(axis=1)
    quiet = loudest <= (eps ** (1 / 3) / 4 + 100 * grain.max(axis=1)) * np.abs(hessian).max(
        axis=(1, 2)
    )
    regular = sound & stationary & quiet & ~soft.any(axis=1)
    faint = underflow(problem) / min(eps**0.6, 1e-7)
    dead = free & (np.maximum(np.abs(gradient), np.abs(hessian).max(axis=2)) < faint)
    far_pattern = _FAR * pattern(_FAR_PROBES, d)
    rest, far = ~regular, np.full((len(x), _FAR_PROBES, d), np.nan)
    far[rest] = np.abs(probe(problem, x[rest], far_pattern * free[rest, None])[1])
    faded = (dead & survey.fades & (far < faint).any(axis=1)).any(axis=1)
    # A point needs a gradient that is far larger some way off than any noise here.
    typical = np.sort(largest(far * free[:, None], 2), axis=1)[:, _FAR_PROBES // 2]
    rough = loudest > np.maximum(
        limit * typical, 1e3 * eps * np.abs(survey.gradient).max(axis=1).min()
    )
    verdict = np.select(
        [
            regular,
            ~sound,
            faded,
            rough,
            stationary & soft.any(axis=1),
            stationary | (length < eps**0.5),
        ],
        [
            Verdict.REGULAR,
            Verdict.ROUGH,
            Verdict.FADED,
            Verdict.ROUGH,
            Verdict.SINGULAR,
            Verdict.UNSETTLED,
        ],
        Verdict.SLOPED,
    )

    inverse = (axes / np.where(soft, np.inf, curvatures)[:, None]) @ np.swapaxes(axes, 1, 2)
    directions = np.einsum("nij,pj->npi", units * soft[:, None], crossed(d))
    steepest = np.maximum(np.abs(full_gradient / box.width).max(axis=1), 1e-300)
    points = Points(
        x=x,
        value=value,
        grad_norm=np.where(
            np.isinf(steepest),
            np.inf,
            steepest * np.linalg.norm(full_gradient / box.width / steepest[:, None], axis=1),
        ),
        eigenvalues=_eigenvalues(np.nan_to_num(known / box.width / box.width[:, None])),
        index=((curvatures < 0) & ~soft).sum(axis=1),
        nullity=soft.sum(axis=1),
        radius=2 * radius + 100 * eps * (eps < 1e-10),
        spread=np.where(
            soft.any(axis=1)[:, None], np.inf, np.linalg.norm(inverse * survey.scale, axis=2)
        ),
        isolated=np.ones(len(x), bool),
        hits=np.ones(len(x), int),
        jumps=np.zeros(len(x), int),
    )
    return Findings(
        verdict,
        points,
        np.nan_to_num(directions / np.abs(directions).max(axis=2, keepdims=True)),
        noise,
    )


@np.errstate(all="ignore")
def examine(problem: Problem, survey: Survey, x: np.ndarray, optimum: bool) -> Findings:
    """Judge this rank's candidates x. For an `optimum`, a bound may stand in for a zero slope."""
    block = max(1, _BLOCK_NUMBERS // problem.dimension**2)
    parts = [x[i : i + block] for i in range(0, max(len(x), 1), block)]
    return stack_rows([_examine(problem, survey, part, optimum) for part in parts])
