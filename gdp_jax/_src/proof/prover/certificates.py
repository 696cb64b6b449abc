"""Show that a small box holds exactly one wanted point, and of which index.

The point is a zero of a square system in x and the multipliers of the active constraints, with x held on any wall
that f presses on. Without constraints that system is the gradient, or the user's own. Under them, the active
gradients must be independent and no inequality's multiplier zero, so that every point of the box has those active.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.proof.kernel.records import GOES_ON
from gdp_jax._src.proof.prover import boxes, feasibility, krawczyk
from gdp_jax._src.proof.prover.balls import Ball
from gdp_jax._src.proof.prover.krawczyk import ROUNDED_UP, Axes
from gdp_jax._src.proof.prover.statement import Statement
from gdp_jax._src.proof.tape.operations import PARTIAL, SMOOTH, VOID

NEWTON_STEPS = 5
EVALUATIONS = NEWTON_STEPS + 4
"""What one attempt costs."""
_CONVERGED = 0.55
"""A step below this power of the rounding unit leaves only rounding."""
_MOST_CORNERS = 32
"""Each takes a linear program of its own, so the rest wait for the next attempt."""
_CALL_EFFORT, _ENTRY_EFFORT = 1e6, 500
"""That of NumPy for one attempt, and for each entry of each Hessian."""


class Certificates(NamedTuple):
    """One row a proved point."""

    x: np.ndarray
    error: np.ndarray
    """The point is within this of x, in the units of x."""
    region: np.ndarray
    """(n, 2, d): there is no other here."""
    index: np.ndarray  # type: ignore[assignment]
    floor: np.ndarray
    """f at the point is not below this."""

    @classmethod
    def empty(cls, box: Box) -> "Certificates":
        """A table with no rows."""
        x = np.empty((0, box.dimension), box.lower.dtype)
        return cls(x, x.astype(float), np.stack([x, x], axis=1), np.empty(0, int), np.empty(0))


def effort(statement: Statement, explained: np.ndarray) -> float:
    """That of an attempt with this outcome. Under constraints, one that fails has tried a linear program."""
    each = 3 * statement.curvature.cost + _ENTRY_EFFORT * statement.dimension**2
    programs = min((~explained).sum(), _MOST_CORNERS) * bool(statement.constraints)
    return _CALL_EFFORT * (1 + programs) + len(explained) * each


class _System(NamedTuple):
    """Bounds over boxes in x and the multipliers. An unknown that is held has the equation 0 = 0, of slope 1."""

    floor: np.ndarray
    """Under the Lagrangian."""
    ends: np.ndarray
    """Those of every equation and every constraint, held or not."""
    states: np.ndarray
    residual: Ball
    jacobian: Ball
    is_smooth: np.ndarray


class _Attempt(NamedTuple):
    """Some candidates, of which each has its own unknowns `free`: those of x, and the multipliers that any of them `used`."""

    problem: Problem
    statement: Statement
    free: np.ndarray
    used: np.ndarray

    def system(self, corners: np.ndarray) -> _System:
        (count, size), d, m = self.free.shape, self.problem.dimension, self.statement.constraints
        whole, own = np.zeros((count, 2, d + 2 * m)), np.append(np.arange(d), d + self.used)
        whole[:, :, own], whole[:, :, own[d:] + m] = corners, self.free[:, None, d:]

        def bound(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.problem.meter.charge(len(rows), 2)
            return self.statement.bounds(self.statement.curvature, rows)[:2]

        ends, states = self.problem.team.spread(bound, whole)
        by_x = 1 + d + m + own[:, None] * d + np.arange(d)
        jacobian, pairs = (
            np.zeros((count, 2, size, size)),
            self.free[..., None] & self.free[:, None],
        )
        jacobian[..., :d], jacobian[..., :d, d:] = ends[..., by_x], ends[..., by_x[d:].T]
        centre, radius = Ball.of(jacobian, pairs)
        is_smooth = (states[:, 0] == SMOOTH) & ((states[:, 1 + own] == SMOOTH) | ~self.free).all(
            axis=1
        )
        is_smooth &= ((states[:, by_x] < PARTIAL) | ~pairs[..., :d]).all(axis=(1, 2))
        return _System(
            np.zeros(count) if self.statement.is_system else ends[:, 0, 0],
            ends[..., 1 : 1 + d + m],
            states[:, 1 : 1 + d + m],
            Ball.of(ends[..., 1 + own], self.free),
            Ball(centre + np.eye(size) * ~self.free[:, None], radius),
            is_smooth,
        )

    def axes(self, z: np.ndarray, jacobian: np.ndarray) -> Axes:
        """They are found in units in which each constraint is as steep as f is curved or steep."""
        d, units = self.problem.dimension, np.ones(z.shape)
        if len(self.used):
            width = self.problem.box.width * self.problem.box.zoom(z[:, :d])
            scaled = np.abs(jacobian[..., :d] * width[:, None]) * self.free[..., None]
            lengths = scaled[:, d:].max(axis=2)
            size = (scaled[:, :d] * width[..., None]).max(axis=(1, 2)) + (
                np.abs(z[:, d:]) * lengths
            ).max(axis=1)
            units = np.hstack([width, size[:, None] / lengths]) / np.sqrt(size)[:, None]
        return Axes.of(
            jacobian,
            np.where(self.free & np.isfinite(units) & (units > 0), units, 1),
            self.problem.field,
        )

    def settle(self, start: np.ndarray) -> tuple[np.ndarray, _System, Axes, np.ndarray]:
        """Newton's method from the middle of each box: z, the bounds and the axes there, and the last step in x.

        A step that is short enough to leave only rounding counts as zero.
        """
        problem, d, z = self.problem, self.problem.dimension, boxes.centres(start)
        reach = problem.eps**boxes.NEARBY * boxes.scales(problem.box, start[..., :d])
        limits, sides = (z[:, :d] - reach, z[:, :d] + reach), np.ptp(start[..., :d], axis=1)
        z[:, :d] = problem.real(z[:, :d])
        found = self.system(np.stack([z, z], axis=1))
        for _ in range(NEWTON_STEPS):
            axes = self.axes(z, found.jacobian.centre)
            step = axes.newton_step(found.residual.centre) * self.free
            z = z - step
            z[:, :d] = problem.real(np.clip(z[:, :d], *limits))
            found, last = self.system(np.stack([z, z], axis=1)), np.abs(step[:, :d])
            last[
                last
                <= problem.eps**_CONVERGED * np.minimum(np.abs(z[:, :d]) + sides, problem.box.width)
            ] = 0
            if not last.any():
                break
        return z, found, axes, last


class _Multipliers(NamedTuple):
    """Those that any wanted point of each box must have."""

    ends: np.ndarray
    is_active: np.ndarray
    are_bounded: np.ndarray
    are_firm: np.ndarray
    """Whether, too, all that may be active surely is."""

    @classmethod
    def of(cls, problem: Problem, statement: Statement, corners: np.ndarray) -> "_Multipliers":
        count, m = len(corners), statement.constraints
        if not m:
            return cls(
                np.zeros((count, 2, 0)), np.zeros((count, 0), bool), *np.ones((2, count), bool)
            )
        found = statement.on_multipliers().enclose(
            problem.box.clip(corners), **boxes.settings(problem)
        )
        ends, is_active, are_bounded = (
            found.ends[..., -2 * m : -m],
            found.low[:, -m:] > 0,
            found.verdict == GOES_ON,
        )
        is_firm = ~is_active | (np.arange(m) < problem.space.equations) | (ends[:, 0] > 0)
        return cls(ends, is_active, are_bounded, are_bounded & is_firm.all(axis=1))


def _walls_agree(
    problem: Problem, region: np.ndarray, found: _System, free: np.ndarray, is_convex: np.ndarray
) -> np.ndarray:
    """For minima: whether walls hold what is held, and can hold nothing else."""
    d, walls = problem.dimension, problem.box.walls
    presses = np.where(region[:, 0] == walls[0], found.ends[:, 0, :d] > 0, found.ends[:, 1, :d] < 0)
    touches = (free & ((region[:, 0] <= walls[0]) | (region[:, 1] >= walls[1]))).any(axis=1)
    return (free | presses & (found.states[:, :d] < VOID)).all(axis=1) & (is_convex | ~touches)


def _of_firm(
    problem: Problem, statement: Statement, candidates: np.ndarray, weights: _Multipliers
) -> tuple[np.ndarray, Certificates]:
    box, d, outer = problem.box, problem.dimension, np.stack([problem.box.lower, problem.box.upper])
    is_held = problem.walls_hold & (
        (candidates[:, 1] == box.walls[0]) | (candidates[:, 0] == box.walls[1])
    )
    used = np.flatnonzero(weights.is_active.any(axis=0))
    free = np.hstack([~is_held, weights.is_active[:, used]])
    attempt, start = (
        _Attempt(problem, statement, free, used),
        np.concatenate([candidates, weights.ends[..., used]], 2, dtype=float),
    )
    z, centre, axes, last_step = attempt.settle(start)
    steps, precision = axes.steps(centre.residual), np.finfo(box.lower.dtype)
    grain = 2 * precision.eps * np.abs(z) + 4 * precision.tiny
    whole = np.where(
        free[:, None], boxes.hull(krawczyk.first_region(z, steps, axes, grain), start), start
    )
    whole[..., :d] = region = boxes.outward(whole[..., :d], box.lower.dtype)
    again = _Multipliers.of(problem, statement, region)
    whole[..., d:] = boxes.hull(whole[..., d:], again.ends[..., used])

    found = attempt.system(whole)
    excess = axes.excess(found.jacobian)
    error = np.where(free, krawczyk.error_of(steps, excess, axes) + grain, 0)
    explained = krawczyk.holds(z, error, excess, whole, free) & found.is_smooth
    explained &= again.are_firm & (again.is_active == weights.is_active).all(axis=1)
    # A point that Newton's method has not reached is left to a box that lies nearer to it.
    blur = axes.reach(np.matvec(np.abs(axes.left.mT), centre.residual.radius)) + grain
    explained &= (last_step <= blur[:, :d]).all(axis=1) & (
        error[:, :d] <= problem.tolerances.coarse * box.width
    ).all(axis=1)

    floor = np.nextafter(
        centre.floor - ROUNDED_UP * (found.residual.size * error).sum(axis=1) * problem.field.order,
        -np.inf,
    )
    x, error, index = (
        problem.real(z[:, :d]),
        error[:, :d],
        (axes.signs < 0).sum(axis=1) - free[:, d:].sum(axis=1),
    )
    is_inside = boxes.meet(boxes.around(x, error), boxes.with_margin(problem))
    if problem.walls_hold:
        is_convex = (index == 0) & ~free[:, d:].any(axis=1)
        explained &= _walls_agree(problem, region, found, free[:, :d], is_convex) & is_inside
    elif problem.space.inequalities:
        is_inside &= ~(
            statement.bounds(statement.values, boxes.around(x, error)).low[:, 1:] > 0
        ).any(axis=1)
    proved = Certificates(
        np.clip(x, *outer), error + np.abs(np.clip(x, *outer) - x), region, index, floor
    )
    return explained, take(proved, explained & is_inside)


@np.errstate(all="ignore")
def certify(
    problem: Problem, statement: Statement, candidates: np.ndarray
) -> tuple[np.ndarray, Certificates]:
    """Which boxes are explained, each by the one point in a region that holds it, and those points.

    A point that is infeasible, or outside the search's box by more than its error and the margin, explains a box and is left out.
    """
    weights, explained = (
        _Multipliers.of(problem, statement, candidates),
        np.zeros(len(candidates), bool),
    )
    # Where more conditions meet than can be independent, as at some corners, a way down still rules out a minimum.
    for row in np.flatnonzero(problem.walls_hold & ~weights.are_bounded)[:_MOST_CORNERS]:
        explained[row] = feasibility.has_way_down(problem, statement, candidates[row])
    if not (rows := weights.are_firm).any():
        return explained, Certificates.empty(problem.box)
    explained[rows], proved = _of_firm(problem, statement, *take((candidates, weights), rows))
    return explained, proved


def _close_pairs(box: Box, points: Certificates, first_new: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows i < j, with j new, among which are all whose errors overlap: by their places on a line."""
    slant = 1 / np.sqrt(np.arange(box.dimension) + np.pi)
    places = box.to_unit(points.x) @ slant
    reach = 2 * (points.error / box.width @ slant).max() + 4 * box.dimension * np.finfo(float).eps
    order = np.argsort(places)
    start, stop = (np.searchsorted(places[order], places[first_new:] + s * reach) for s in (-1, 1))
    later = np.repeat(np.arange(first_new, len(places)), stop - start)
    earlier = order[np.arange(len(later)) + np.repeat(stop - np.cumsum(stop - start), stop - start)]
    return earlier[earlier < later], later[earlier < later]


def repeats(box: Box, known: Certificates, new: Certificates) -> tuple[np.ndarray, np.ndarray]:
    """Which new points are surely earlier ones, and which can be told neither to be so nor not."""
    is_repeat, clashes = np.zeros((2, len(new.x)), bool)
    if not len(new.x):
        return is_repeat, clashes
    every = stack_rows([known, new])
    earlier, later = _close_pairs(box, every, len(known.x))
    a, b, later = take(every, earlier), take(every, later), later - len(known.x)
    first, second = (np.stack([p.x - p.error, p.x + p.error], axis=1) for p in (a, b))
    same = boxes.within(first, b.region) | boxes.within(second, a.region)
    is_repeat[later[same]] = True
    clashes[later[boxes.meet(first, second) & ~same]] = True
    return is_repeat, clashes & ~is_repeat
