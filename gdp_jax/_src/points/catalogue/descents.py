"""Descents in a trust region, stepped in NumPy, so that nothing but f's derivatives is compiled.

The quadratic model has f's Hessian if that is cheap, and Gauss and Newton's for a sum of squares, which makes this
Levenberg and Marquardt's method. Otherwise it is learnt from the gradients, by L-BFGS.

References: Nocedal and Wright, Numerical Optimization (2006), chapters 4, 7 and 10; Gilbert and Lemaréchal,
Mathematical Programming 45, 407 (1989), for the diagonal.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import NEVER_ZERO, ROUNDINGS, put, take
from gdp_jax._src.base.shapes import PerRow, PerRowBools, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers.runs import (
    FRESH_RADIUS,
    RUN_COST,
    Ends,
    Starts,
    polish,
)
from gdp_jax._src.points.verification import tangents

MOST_DIMENSIONS = 24
"""Beyond this, the eigenvectors of a learnt model cost more than the steps that they save."""
_POOR, _GOOD, _WIDEST_RADIUS = 0.25, 0.75, 1.0
"""The radius shrinks if f falls by less than the first share of what the model foretold, and grows above the second."""
_FAR_WRONG = 10
"""A step is so if f rises by this many times the fall that was foretold."""
_POLISHING_STEPS = 30
_SECULAR_STEPS = 6
"""Of Newton's method, for the damping that brings a step within the radius."""
_LANDING, _STEP_BACK = 1e-3, 0.8
"""A step that would cross a wall from farther off than the first goes this share of the way, as a wall is hard to leave."""
_REMEMBERED, _SOFTENING = 20, 4
"""The steps that a learnt model rests on, and how much softer it becomes after one along which f curves down."""
_WINDOW, _HOPELESS, _ALWAYS_KEPT, _NEARLY_THERE = 8, 10, 0.2, 1e-3
"""In a race, a run is dropped if at its pace over the last so many steps it would take so many times as many to match the
lowest. That spares a share of the runs, the lowest, and any whose step is already this short."""


class _Places(NamedTuple):
    """f's quadratic model at each, in units of the box."""

    x: Rows
    value: PerRow
    """Infinite where the model is not finite."""
    gradient: Rows
    hessian: np.ndarray | None


def can_descend(problem: Problem) -> bool:
    """Whether these descents suit the problem."""
    is_small = (
        problem.dimension <= MOST_DIMENSIONS
        or problem.objective.has_model
        or problem.space.is_constrained
    )
    return problem.walls_hold and is_small and not problem.space.cluster_shape


def polished(problem: Problem, starts: Starts) -> Ends:
    """As `runs.polish`, for starts that descents have led to."""
    count = problem.meter.affordable(len(starts.x), RUN_COST)
    if not (count and can_descend(problem)):
        return polish(problem, starts)
    steps = problem.meter.affordable(_POLISHING_STEPS, 2 * count)
    return descend(problem, starts.x[:count], steps, radius=starts.radius[:count], is_polish=True)


def _look(problem: Problem, x: Rows, is_exact: bool) -> _Places:
    asked = problem if is_exact else problem.with_model()
    found = problem.team.spread(lambda rows: asked.derivatives(rows, 1 + is_exact), x)
    is_sound = np.isfinite(found.value + found.gradient.sum(axis=1))
    hessian = None if found.hessian is None else tangents.stiffened(found)
    return _Places(
        problem.real(found.x), np.where(is_sound, found.value, np.inf), found.gradient, hessian
    )


def _steps(
    problem: Problem, here: _Places, radius: PerRow, is_fixed: np.ndarray
) -> tuple[Rows, PerRow, PerRow]:
    """The places to try, the lengths of the steps in each place's own scale, and the falls that the models foretell."""
    assert here.hessian is not None
    box, scale = problem.box, problem.box.own_scale(here.x)
    units = scale * ~(is_fixed | (box.inward(here.x) * here.gradient > 0))
    model = here.hessian * units[:, None] * units[..., None]
    size = np.abs(model).max(axis=(1, 2)) + np.abs(here.gradient * units).max(axis=1) + NEVER_ZERO
    curvatures, axes = np.linalg.eigh(np.nan_to_num(model / size[:, None, None]))
    slopes, curvatures = np.vecmat(here.gradient * units / size[:, None], axes), np.abs(curvatures)
    damping = (
        (np.abs(slopes) / radius[:, None] - curvatures)
        .max(axis=1, keepdims=True)
        .clip(problem.eps**2)
    )
    for _ in range(_SECULAR_STEPS):
        moves = slopes / (curvatures + damping)
        length, rate = (
            np.linalg.norm(moves, axis=1),
            (moves**2 / (curvatures + damping)).sum(axis=1),
        )
        damping += np.fmax((length / radius - 1) * length**2 / rate, 0)[:, None]
    step = -np.matvec(axes, slopes / (curvatures + damping)) * units * box.width
    to_wall = box.clip(here.x + step) - here.x
    is_far = (here.x + step != np.clip(here.x + step, *box.walls)) & (
        np.abs(to_wall) > _LANDING * scale * box.width
    )
    x = box.clip(here.x + np.where(is_far, _STEP_BACK * to_wall, step))
    moves = np.vecmat((x - here.x) / (scale * box.width), axes)
    fall = -size * (moves * (slopes + curvatures * moves / 2)).sum(axis=1)
    return x, np.linalg.norm(step / (scale * box.width), axis=1), fall


class _Memory(NamedTuple):
    """The last few steps of each run, and the changes in the gradient along them, the latest last. Zeros fill the rest."""

    steps: np.ndarray
    changes: np.ndarray
    stiffness: Rows
    """The diagonal from which the model is built."""

    def after(self, step: Rows, change: Rows) -> "_Memory":
        """With one more, unless f does not curve up along it."""
        curving, old = np.vecdot(step, change)[:, None], self.stiffness
        scaled = old * np.vecdot(change, change / old)[:, None] / curving
        pressed = scaled * step**2
        stiffness = (
            scaled * (1 - pressed / pressed.sum(axis=1, keepdims=True)) + change**2 / curving
        )
        is_convex = ((stiffness > 0) & np.isfinite(stiffness) & (curving > 0)).all(axis=1)
        pairs = [
            np.hstack([past[:, 1:], new[:, None]])
            for past, new in zip(self, (step, change), strict=False)
        ]
        kept = self._replace(stiffness=self.stiffness / np.where(curving <= 0, _SOFTENING, 1))
        return put(kept, is_convex, take(_Memory(pairs[0], pairs[1], stiffness), is_convex))

    def hessian(self) -> np.ndarray:
        """BFGS's."""
        model = self.stiffness[:, None] * np.eye(self.steps.shape[2])
        for k in np.flatnonzero(self.steps.any(axis=(0, 2))):
            step, change = self.steps[:, k], self.changes[:, k]
            for way, sign in (np.matvec(model, step), -1), (change, 1):
                curving = np.vecdot(way, step)[:, None]
                model += way[:, None] * np.where(curving > 0, sign * way / curving, 0)[..., None]
        return model


def _is_hopeless(values: PerRow, earlier: PerRow, lengths: PerRow, best: float) -> PerRowBools:
    is_low = values <= np.quantile(values, _ALWAYS_KEPT, method="lower")
    is_slow = values - min(values.min(), best) > _HOPELESS * (earlier - values)
    return is_slow & ~is_low & (lengths > _NEARLY_THERE)


@np.errstate(all="ignore")
def descend(
    problem: Problem,
    starts: Rows,
    steps: int,
    *,
    radius: PerRow | float = FRESH_RADIUS,
    is_fixed: np.ndarray | bool = False,
    rival: float | None = None,
    is_polish: bool = False,
) -> Ends:
    """Runs of at most so many evaluations each, from starts that all ranks hold. Those that come to rest are `promising`.

    The coordinates that are `is_fixed` stay as they are. With the value of a `rival`, it is a race.
    A polish uses the Hessian, and goes on to rounding.
    """
    count, tolerances = len(starts), problem.tolerances
    is_exact = is_polish or problem.space.on_manifold
    is_exact |= problem.has_cheap_hessians and not problem.objective.has_model
    least = tolerances.half_precision if is_exact else tolerances.distinct
    here, radii = _look(problem, problem.box.clip(starts), is_exact), np.full(count, radius, float)
    is_fixed = np.broadcast_to(is_fixed, starts.shape)
    memory = None
    if here.hessian is None:
        blank = np.zeros((count, _REMEMBERED, problem.dimension))
        memory = _Memory(
            blank,
            blank,
            np.outer(np.linalg.norm(here.gradient, axis=1) / radii, np.ones(problem.dimension)),
        )
    goes_on, has_arrived = np.isfinite(here.value), np.zeros(count, bool)
    earlier, lengths = here.value, np.zeros(count)
    for number in range(1, steps):
        if rival is not None and not number % _WINDOW:
            goes_on &= ~_is_hopeless(here.value, earlier, lengths, rival)
            earlier = here.value
        if not len(rows := np.flatnonzero(goes_on)) or problem.meter.halt():
            break
        old, reach = take(here, rows), radii[rows]
        old = old._replace(hessian=take(memory, rows).hessian()) if memory else old
        x, lengths[rows], fall = _steps(problem, old, reach, is_fixed[rows])
        new, rounding = _look(problem, x, is_exact), ROUNDINGS * problem.eps * np.abs(old.value)
        share = np.where(fall > 0, (old.value - new.value) / fall, 0)
        wider = np.clip(2 * lengths[rows], reach, _WIDEST_RADIUS)
        radii[rows] = np.select([share > _GOOD, share > _POOR], [wider, reach], lengths[rows] / 4)
        is_level = (np.abs(fall) <= rounding) & (np.abs(new.value - old.value) <= rounding)
        has_arrived[rows] = ~(lengths[rows] > least) | is_level & ~(
            is_exact & (lengths[rows] < reach / 2)
        )
        goes_on &= ~has_arrived
        if memory:
            step = (new.x - old.x) / problem.box.width
            # What a bound holds has no part in the model.
            change = np.where(step != 0, new.gradient - old.gradient, 0)
            # A step that has gone far wrong says nothing of the curvature here.
            change[~(share > -_FAR_WRONG)] = np.nan
            memory = put(memory, rows, take(memory, rows).after(step, change))
        # So short a step of Newton's changes f by less than its rounding.
        is_sure = is_exact & (lengths[rows] < tolerances.distinct) & (lengths[rows] < reach / 2)
        is_taken = (new.value < old.value) | is_level | (is_sure & (new.value < np.inf))
        here = put(here, rows[is_taken], take(new, is_taken))
    value = np.where(np.isfinite(here.value), here.value, np.nan)
    return Ends(problem.space.settle(here.x), value, has_arrived, np.zeros(count, bool), goes_on)
