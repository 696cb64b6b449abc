"""Show that there is a feasible place by a given one, a feasible way down from it, or no such place at all.

Reference: Kearfott, Mathematical Programming 83, 89 (1998), on proving that a feasible point exists.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.model.geometry.region import contact
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.proof.kernel.records import FLOOR, NOTES, OPEN, REST
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.balls import Ball, exact
from gdp_jax._src.proof.prover.statement import Statement, statement_of, why_not_covered
from gdp_jax._src.proof.tape.operations import PARTIAL, SMOOTH, NoRule

_INWARD = 4.0 ** np.arange(1, 14)
"""The rounding units of the box by which a place is moved in from the boundaries that it is on."""
_CLEARANCE = 4
"""The box round it reaches this many times less far than it is from them."""
_DEPARTURE = 0.4
"""With rows of I - J B below this, y is less than twice the residual."""
_EFFORT, _MOST_BOXES, _TRIED = 2e9, 200_000, 64
"""A search for any feasible place has these limits, and starts from so many boxes at each level of cuts."""


class _Functions(NamedTuple):
    """Bounds over some boxes on f and the constraints."""

    values: np.ndarray
    gradients: np.ndarray
    is_defined: np.ndarray
    is_smooth: np.ndarray
    """For each function, whether it and its gradient are continuous."""

    @classmethod
    def over(cls, statement: Statement, corners: np.ndarray) -> "_Functions":
        found, count = (
            statement.bounds(statement.derivatives(1), corners),
            1 + statement.constraints,
        )
        states = found.state[:, count:].reshape(len(corners), count, -1).max(axis=2)
        gradients = found.ends[..., count:].reshape(len(corners), 2, count, -1)
        own = found.state[:, :count]
        return cls(
            found.ends[..., :count], gradients, own < PARTIAL, np.maximum(own, states) == SMOOTH
        )


def _normals(
    problem: Problem, corners: np.ndarray, found: _Functions
) -> tuple[Ball, Ball, np.ndarray]:
    """In one box: the gradients of the equations; the outward ones of the inequalities and walls that may be active; and which functions count."""
    count, eye = problem.space.equations, np.eye(problem.dimension)
    gradients, on_wall = take(Ball.of(found.gradients), 0), corners == problem.box.walls
    counts = (
        (np.arange(len(gradients.centre)) <= count)
        | ~(found.values[0, 1] < 0)
        | ~found.is_defined[0]
    )
    touching = take(take(gradients, slice(1 + count, None)), counts[1 + count :])
    left = stack_rows([touching, exact(-eye[on_wall[0]]), exact(eye[on_wall[1]])])
    return take(gradients, slice(1, 1 + count)), left, counts


def _units(normals: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.where(lengths > 0, lengths, 1)


def _inward(box: Box, kept: np.ndarray, left: np.ndarray) -> np.ndarray | None:
    """A short way that is square to the gradients `kept`, and runs against each of those `left` at a rate of 1 in box units."""
    kept, left = _units(kept * box.width), _units(left * box.width)
    if not (np.isfinite(kept).all() and np.isfinite(left).all()):
        return None
    # The way is the difference of two parts that are not negative, whose sum is least.
    found = optimize.linprog(
        np.ones(2 * box.dimension),
        np.hstack([left, -left]),
        -np.ones(len(left)),
        np.hstack([kept, -kept]),
        np.zeros(len(kept)),
    )
    return np.subtract(*np.split(found.x, 2)) * box.width if found.success else None


def _correction(box: Box, jacobian: Ball, residual: Ball) -> np.ndarray:
    """How far each coordinate must at most move to cancel a residual (p, 1) of equations with this Jacobian.

    The move is B y, and I - J B contracts. It is infinite if that cannot be shown.
    """
    if not np.isfinite(jacobian.size).all():
        return np.full(box.dimension, np.inf)
    lengths = np.linalg.norm(jacobian.centre * box.width, axis=1, keepdims=True)
    inverse = box.width[:, None] * np.linalg.pinv(_units(jacobian.centre * box.width))
    product = jacobian @ exact(inverse)
    departure = np.abs(product.centre / lengths - np.eye(len(lengths))) + product.radius / lengths
    if not (departure.sum(axis=1) < _DEPARTURE).all():
        return np.full(box.dimension, np.inf)
    return 2 * (residual.size / lengths).max(initial=0) * np.abs(inverse).sum(axis=1)


@np.errstate(all="ignore")
def has_way_down(problem: Problem, statement: Statement, corners: np.ndarray) -> bool:
    """Whether f falls along a feasible curve from every place of one box."""
    box, found = problem.box, _Functions.over(statement, corners[None])
    kept, left, counts = _normals(problem, corners, found)
    left = stack_rows([Ball.of(found.gradients[:, :, 0]), left])
    if (
        not found.is_smooth[0, counts].all()
        or (way := _inward(box, kept.centre, left.centre)) is None
    ):
        return False
    corrected = Ball(way[:, None], _correction(box, kept, kept @ exact(way[:, None]))[:, None])
    rates = left @ corrected
    return bool((rates.centre + rates.radius < 0).all())


@np.errstate(all="ignore")
def is_attained(problem: Problem, x: np.ndarray, value: float) -> bool:
    """Whether a feasible place by x is shown to exist, at which `sign * f` is no higher, but for the rounding of x."""
    box, count, statement = problem.box, problem.space.equations, statement_of(problem)
    walls, box = box.walls, box.seen_from(x)
    around = problem.box.clip(
        boxes.around(x[None], contact(problem.tolerances, x / box.width) * box.width)
    )
    kept, left, _ = _normals(problem, around[0], _Functions.over(statement, around))
    if (way := _inward(box, kept.centre, left.centre)) is None:
        return False
    lengths = _INWARD[:, None] * np.finfo(x.dtype).eps * (1 + np.abs(x / box.width).max())
    centres, reach = (
        problem.real(x + lengths * way),
        lengths / _CLEARANCE / len(x) ** 0.5 * box.width,
    )
    near, equations = boxes.around(centres, reach), np.s_[:, :, 1 : 1 + count]
    at_centre, found = (
        _Functions.over(statement, each) for each in (np.stack([centres, centres], axis=1), near)
    )
    both = Ball.of(found.gradients[equations]), Ball.of(at_centre.values[equations][..., None])
    has_root = [
        (_correction(box, *take(both, row)) <= reach[row]).all() for row in range(len(near))
    ]
    is_feasible = (
        (found.values[:, 1, 1 + count :] <= 0).all(axis=1)
        & found.is_defined.all(axis=1)
        & found.is_smooth[:, 1 : 1 + count].all(axis=1)
        & np.array(has_root)
    )
    rounding = problem.tolerances.negligible * np.abs(found.gradients[0, 0, 0]) @ box.width
    is_as_good = found.values[:, 1, 0] <= value + rounding
    return bool((is_feasible & is_as_good & boxes.within(near, walls)).any())


def is_feasible_to_rounding(problem: Problem, x: np.ndarray) -> bool:
    """Whether each constraint holds within the rounding of x itself. Where they repeat each other, no more can be shown."""
    box, statement = problem.box, statement_of(problem)
    reach = problem.tolerances.negligible * np.abs(x) + problem.eps * box.core * box.width
    found = statement.bounds(statement.values, boxes.around(x[None], reach))
    holds = (found.low[0, 1:] <= 0).all() and (
        found.high[0, 1 : 1 + problem.space.equations] >= 0
    ).all()
    return bool(holds and (found.state[0] < PARTIAL).all())


class Infeasible(ValueError):
    """No place in the box was found that meets the constraints."""


def feasible_places(problem: Problem) -> Rows:
    """Some that random starts have missed. Raises `Infeasible` if there seem to be none."""
    x, is_proved = (
        (problem.box.lower[None][:0], False) if why_not_covered(problem) else _search(problem)
    )
    if len(x):
        return x
    what = "feasible set" if problem.space.inequalities else "constraint's surface"
    if is_proved:
        raise Infeasible(
            f"the {what} is empty, and that is proved: bounds show that no point of the box at which f is "
            "defined meets the constraints. Check them, their signs and the bounds."
        )
    raise Infeasible(
        f"the {what} seems to be empty, though that is not proved: no point of the box was found that meets "
        "the constraints. Check them and the bounds, or give a feasible point as x0."
    )


@np.errstate(all="ignore")
def _search(problem: Problem) -> tuple[Rows, bool]:
    """Clear the box of what is surely infeasible, and start again from what is left. Also whether nothing is."""
    box, d, none = problem.box, problem.dimension, problem.box.lower[None][:0]
    left, examined, effort = np.zeros((1, 2 * d + NOTES)), 0, 0.0
    left[0, : 2 * d], left[0, 2 * d + FLOOR] = np.append(box.lower, box.upper), -np.inf
    try:
        machine = statement_of(problem).on_values(True)
    except NoRule:
        return none, False
    while examined + len(left) < _MOST_BOXES and effort < _EFFORT:
        left, count, spent = machine.explore(left, quota=np.inf, most=1, **boxes.scaling(box))
        examined, effort = examined + count, effort + spent
        if not len(left):
            return none, True
        tried = left[:: 1 + len(left) // _TRIED, : 2 * d].reshape(-1, 2, d)
        starts = problem.derivatives(boxes.centres(tried))
        if np.isfinite(starts.value).any() or (left[:, 2 * d + REST] != OPEN).any():
            return problem.real(starts.x[np.isfinite(starts.value)]), False
    return none, False
