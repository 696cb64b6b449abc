"""Mass that has no maximum of its own, as a slab under a spike has none.

Round each heavy mode, normal laws are tried at every scale up to that of the box. So is the one that the
curvature gives at a draw from each. A law is kept if its draws show mass that those before it do not explain.
"""

import numpy as np
from scipy import special

from gdp_jax._src.analyses.posterior.copies import Copies
from gdp_jax._src.analyses.posterior.modes import UNIFORM_PRECISION, Modes
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Problem

_MODES, _MOST = 4, 4
"""So many of the heaviest modes are looked round, and at most so many laws are kept."""
_GROWTH, _RUNGS = 3.0, 40
_DRAWS = 24
_UNEXPLAINED = 6.0
"""A place counts if its log density is so much above that of the laws so far."""
_LEAST_LOG_SHARE = -7.0
"""Of the mass that those laws hold."""


def _ladder(modes: Modes, row: int) -> Modes:
    sizes, axes = np.linalg.eigh(modes.spread[row])
    sizes = (
        np.maximum(sizes, np.finfo(float).eps * sizes.max())
        * _GROWTH ** (2 * np.arange(1, _RUNGS))[:, None]
    )
    sizes = sizes[: 1 + (sizes.min(axis=1) * UNIFORM_PRECISION < 1).sum()].clip(
        max=1 / UNIFORM_PRECISION
    )
    return take(modes, np.full(len(sizes), row))._replace(spread=axes * sizes[:, None] @ axes.T)


def _roots(laws: Modes) -> np.ndarray:
    sizes, axes = np.linalg.eigh(laws.spread)
    return axes * np.sqrt(np.maximum(sizes, np.finfo(float).eps * sizes[:, -1:]))[:, None]


def _log_densities(laws: Modes, log_masses: PerRow, unit_offsets: np.ndarray) -> np.ndarray:
    """Of each law, times its mass, at offsets (..., laws, d) from its centre."""
    roots = _roots(laws)
    white = np.einsum("kij,...kj->...ki", np.linalg.inv(roots), unit_offsets)
    return log_masses - np.linalg.slogdet(roots)[1] - (white**2).sum(axis=-1) / 2


def _drawn(problem: Problem, laws: Modes, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(count, laws, d): draws from each law; and their log densities, up to the constant that `log_masses` lacks."""
    normals = problem.random("shoulders", count).normal(size=(count, *laws.x.shape))
    offsets = np.einsum("kij,nkj->nki", _roots(laws), normals)
    return laws.x + offsets * problem.box.width, _log_densities(
        laws, np.zeros(len(laws.x)), offsets
    )


def _by_curvature(problem: Problem, x: Rows) -> tuple[Modes, np.ndarray]:
    """The normal law that the log density follows round each row, and whether it is concave there."""
    box, laws = problem.box, Modes.at(problem, x)
    slopes = np.nan_to_num(problem.gradients_together(problem.real(x))[1], posinf=0, neginf=0)
    centres = box.clip(x - np.einsum("nij,nj->ni", laws.spread, slopes) * box.width)
    return laws._replace(x=centres.astype(float)), np.isfinite(laws.covariance).all(axis=(1, 2))


@np.errstate(all="ignore")
def shoulders(problem: Problem, modes: Modes, copies: Copies) -> tuple[Modes, PerRow]:
    """Normal laws for such mass, as modes whose `log_masses` are theirs; and the row of `modes` that each is by."""
    box, heaviest = problem.box, np.argsort(-modes.log_masses)[:_MODES]
    ladders = [_ladder(modes, row) for row in heaviest]
    laws, parents = stack_rows(ladders), np.repeat(heaviest, [len(each.x) for each in ladders])
    bent, is_concave = _by_curvature(problem, box.clip(_drawn(problem, laws, 1)[0][0]))
    laws, parents = stack_rows([(laws, parents), take((bent, parents), is_concave)])

    x, own = _drawn(problem, laws, _DRAWS)
    places = box.clip(x).reshape(-1, box.dimension)
    heights = -problem.gradients_together(places)[0].reshape(own.shape)
    is_inside = ((x >= box.walls[0]) & (x <= box.walls[1])).all(axis=2)
    heights = np.where(is_inside & np.isfinite(heights), heights, -np.inf)
    aligned = copies.aligned(places)[0].reshape(x.shape)

    known, chosen = modes, list[int]()
    for _ in range(_MOST):
        offsets = (aligned[:, :, None] - known.x) / box.width
        explained = special.logsumexp(_log_densities(known, known.log_masses, offsets), axis=2)
        weights = np.where(heights > explained + _UNEXPLAINED, heights - own, -np.inf)
        masses = special.logsumexp(weights, axis=0) - np.log(_DRAWS)
        # Of the laws that show the mass, the one whose weights are most even fits it best.
        is_shown = masses > special.logsumexp(known.log_masses) + _LEAST_LOG_SHARE
        is_shown[chosen] = False
        if not is_shown.any():
            break
        merit = np.where(
            is_shown, masses - 2 * special.log_softmax(weights, axis=0).max(axis=0), -np.inf
        )
        new = take(laws, [best := int(merit.argmax())])
        new = new._replace(height=masses[best] - np.linalg.slogdet(new.spread)[1] / 2)
        known, chosen = stack_rows([known, new]), [*chosen, best]
    return take(known, slice(len(modes.x), None)), parents[chosen]
