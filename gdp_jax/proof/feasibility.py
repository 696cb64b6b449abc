"""Show that there is a feasible place by a given one, or that there is none in the whole box.

Reference: Kearfott, Mathematical Programming 83, 89 (1998), on proving that a feasible point exists.
"""

import numpy as np
from scipy import optimize

from gdp_jax.geometry.region import contact
from gdp_jax.intervals import NoRule
from gdp_jax.numerics import take
from gdp_jax.problem import Problem
from gdp_jax.proof import boxes
from gdp_jax.proof.bounding import BoxBounds, why_not_covered
from gdp_jax.proof.constrained import ConstrainedBounds, bound_gradients
from gdp_jax.proof.multipliers import Ball, exact
from gdp_jax.shapes import Rows

_INWARD = 4.0 ** np.arange(1, 14)
"""The rounding units of the box by which a place is moved in from the boundaries that it is on."""
_CLEARANCE = 4
"""The box round it reaches this many times less far than it is from them."""
_EFFORT, _MOST_BOXES, _TRIED = 2e9, 200_000, 64
"""A search for any feasible place has these limits, and starts from so many boxes at each level of cuts."""


def _inward(problem: Problem, x: np.ndarray, values: np.ndarray, normals: np.ndarray) -> np.ndarray | None:
    """A way, in units of the box, that leaves each boundary by x at a rate of at least 1 and keeps the equations."""
    box, count = problem.box, problem.space.equations
    lengths, reach = np.linalg.norm(normals, axis=1), contact(problem.tolerances)
    units = normals / np.where(lengths > 0, lengths, 1)[:, None]
    touches = (np.arange(len(values)) >= count) & (values > -reach * lengths) & (lengths > 0)
    gaps, eye = np.abs(x - box.walls) / box.width, np.eye(len(x))
    rows = np.vstack([units[touches], -eye[gaps[0] < reach], eye[gaps[1] < reach]])
    # The way is the difference of two parts that are not negative, whose sum is least.
    found = optimize.linprog(
        np.ones(2 * len(x)), np.hstack([rows, -rows]), -np.ones(len(rows)),
        np.hstack([units, -units])[:count], np.zeros(count),
    )  # fmt: skip
    return np.subtract(*np.split(found.x, 2)) if found.success else None


@np.errstate(all="ignore")
def value_by(problem: Problem, x: np.ndarray) -> float:
    """A number that `sign * f` does not exceed at some feasible place by x; infinite if none can be shown."""
    box, count, kernel = problem.box, problem.space.equations, BoxBounds(problem, bound_gradients, True)
    here = take(kernel(np.array([[x, x]]), 1, False), 0)
    normals = here.gradients.mean(axis=0)[1:] * box.width
    way = _inward(problem, x, here.values[1, 1:], normals) if np.isfinite(normals).all() else None
    if way is None:
        return np.inf
    lengths = _INWARD[:, None] * np.finfo(x.dtype).eps * (1 + np.abs(x / box.width).max())
    centres, reach = problem.real(x + lengths * way * box.width), lengths / _CLEARANCE / len(x) ** 0.5 * box.width
    near = boxes.around(centres, reach)
    at_centre, found = (kernel(each, 1, False) for each in (np.stack([centres, centres], axis=1), near))
    # The equations have a root at centre + B y if I - J B contracts, and |B| |y| is within reach.
    inverse = box.width[:, None] * np.linalg.pinv(normals[:count] / np.linalg.norm(normals[:count], axis=1, keepdims=True))
    sizes = np.linalg.norm(normals[:count], axis=1)
    product = Ball.of(found.gradients[:, :, 1 : 1 + count]) @ exact(inverse)
    departure = (np.abs(product.centre / sizes[:, None] - np.eye(count)) + product.radius / sizes[:, None]).sum(axis=2)
    residual = (Ball.of(at_centre.values[:, :, 1 : 1 + count]).size / sizes).max(axis=1, initial=0)
    has_root = (departure < 0.4).all(axis=1) & (2 * residual[:, None] * np.abs(inverse).sum(axis=1) <= reach).all(axis=1)
    is_feasible = has_root & (found.values[:, 1, 1 + count :] <= 0).all(axis=1) & found.is_smooth.all(axis=1)
    return float(found.values[is_feasible & boxes.within(near, box.walls), 1, 0].min(initial=np.inf))


class Infeasible(ValueError):
    """No place in the box was found that meets the constraints."""


def feasible_places(problem: Problem) -> Rows:
    """Some that random starts have missed. Raises `Infeasible` if there seem to be none."""
    x, is_proved = (problem.box.lower[None][:0], False) if why_not_covered(problem) else _search(problem)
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
    box = problem.box
    left, examined = np.array([[box.lower, box.upper]]), 0
    try:
        kernel = ConstrainedBounds(problem, True, only_infeasible=True)
    except NoRule:
        return left[:0, 0], False
    while examined + len(left) < min(_MOST_BOXES, _EFFORT / kernel.cost):
        examined, found = examined + len(left), kernel(left, 1, False)
        if not len(left := found.corners[~found.cleared]):
            return left[:0, 0], True
        starts = problem.derivatives(boxes.centres(left[:: 1 + len(left) // _TRIED]))
        if np.isfinite(starts.value).any() or not boxes.cuttable(box, left).any(axis=1).all():
            return problem.real(starts.x[np.isfinite(starts.value)]), False
        left = boxes.halves(box, left, boxes.widths(box, left).argmax(axis=1))
    return left[:0, 0], False
