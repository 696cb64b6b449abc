"""The scale of each coordinate in a constrained problem whose box is far wider than its features.

From a place near zero, each coordinate in turn moves out by ever longer steps. Its scale is the step at which a
constraint has changed by its own size, or at which a function begins to grow by another power.
"""

import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.shapes import Vector
from gdp_jax._src.model.geometry.surface import OnManifold
from gdp_jax._src.model.problem import Frame, Problem
from gdp_jax._src.model.problem.box import ZOOM_MARGIN

_RATIO, _LEVELS = 8.0, 15
_SHARES = _RATIO ** np.arange(-_LEVELS, 1)
"""The steps, as shares of the way to the farther wall."""
_STEADY, _CHANGED = 0.1, 0.5
"""Two powers are the same within the first, and differ beyond the second."""
_CLEAR = 3
"""The first place is not quite zero, where f may be undefined. So many of the shortest steps only show that."""
_PASSES = 3
"""Each pass starts from the scales of the last, as a product shows nothing while one factor is zero."""


def _values(evaluator: OnManifold, frame: Frame, _: None, x: Vector) -> Vector:
    return jnp.append(evaluator.objective.value(frame, x), evaluator.residuals(frame, x))


def _first(holds: np.ndarray) -> np.ndarray:
    """The first share at which something holds, along the first axis; NaN if there is none."""
    return np.where(holds.any(axis=0), _SHARES[-len(holds) :][holds.argmax(axis=0)], np.nan)


def _shown(problem: Problem, base: np.ndarray, way: np.ndarray, nearer: np.ndarray) -> np.ndarray:
    """The share of the `way` that f and the constraints show to be each coordinate's scale, or NaN.

    A constraint whose size at `base` is not its size at the place `nearer` to zero has no size of its own.
    """
    box, d = problem.box, problem.dimension
    x = box.clip(np.vstack([base, *(base + _SHARES[:, None, None] * np.diag(way)), nearer]))
    values = problem.run(_values, None, x, order=1).astype(float)
    changes = np.abs(values[1:-1] - values[0]).reshape(len(_SHARES), d, -1)
    turns = np.abs(np.diff(np.log(changes), 2, axis=0)) / np.log(_RATIO)
    drift = np.cumsum(np.where(np.logical_or.accumulate(turns < _STEADY), turns, 0), axis=0)
    bends = _first(~(drift < _CHANGED)) / _RATIO
    size = np.where(
        np.isclose(values[0], values[-1], rtol=_CHANGED, atol=0), np.abs(values[0]), np.nan
    )
    crosses = _first(changes[..., 1:] >= size[1:])
    each = np.fmin(bends[:, 1:], np.where(crosses > _SHARES[_CLEAR], crosses / _RATIO, np.nan))
    count = np.isfinite(each).sum(axis=1)
    usual = np.sort(each, axis=1)[np.arange(d), (count - 1) // 2]
    # A constraint may only happen to pass near zero, so f can raise the scale, by a step in each pass.
    return np.fmin(np.fmax(bends[:, 0], usual), _RATIO * usual)


@np.errstate(all="ignore")
def cores(problem: Problem) -> np.ndarray:
    """For each coordinate, the `core` of the box."""
    box, random = problem.box, np.random.default_rng(0)
    zero = np.clip(0.0, box.lower, box.upper)
    way = np.where(box.upper - zero > zero - box.lower, box.upper, box.lower) - zero
    may_be_wide = np.isfinite(box.walls[0]) & (np.abs(zero) < problem.tolerances.coarse * box.width)
    core = np.where(may_be_wide, _SHARES[0], 1)
    for number in range(_PASSES):
        if (core == 1).all():
            break
        offset = core * way * random.uniform(0.3, 0.7, len(way))
        shown = _shown(
            problem, zero + offset, way, zero + np.where(core > _SHARES[0], offset, offset / _RATIO)
        )
        shown = np.where(may_be_wide, shown, 1)
        if not number and np.isfinite(shown).any():
            # One that shows no scale is taken to be like the others, if that is within reach.
            like = np.nanmedian(shown * box.width) / box.width
            core = np.where(like > _SHARES[_CLEAR], like, 1)
        core = np.where(np.isnan(shown), np.where(core > _SHARES[0], core, 1), shown)
        is_wide = may_be_wide & (core < 1 / ZOOM_MARGIN)
        core = np.where(is_wide & (core[is_wide] < problem.tolerances.coarse).any(), core, 1)
    return core
