"""Find out whether a constraint's surface is singular anywhere."""

import jax
import numpy as np
from jax import Array

from gdp_jax._src.base.numerics import NEVER_ZERO
from gdp_jax._src.base.shapes import Rows, Vector
from gdp_jax._src.model.geometry.surface import OnManifold
from gdp_jax._src.model.problem import Frame, Problem

_STARTS, _STEPS = 32, 40
_LONGEST_STEP = 0.25
_ROUNDINGS = 16


def _terms(evaluator: OnManifold, frame: Frame, _: None, row: tuple[Vector, Array]) -> tuple:
    """The constraint, its Jacobian, and the Hessian of one combination of it."""
    x, weights = row

    def residuals(y: Vector) -> Array:
        return evaluator.residuals(frame, y)[: evaluator.equations]

    sides = frame.seen_from(x).width
    bend = jax.hessian(lambda y: weights @ residuals(y))(x) * sides * sides[:, None]
    return residuals(x), jax.jacrev(residuals)(x) * sides, bend


class Constraint:
    """A problem's constraint, each part of it over the usual length of its gradient."""

    def __init__(self, problem: Problem, size: int, samples: Rows) -> None:
        self._problem, self._samples, self._usual = problem, samples, np.ones(size)
        lengths = np.hypot.reduce(self._at(samples, np.zeros((len(samples), size)))[1], axis=2)
        usual = np.array(
            [np.median(part[part > 0]) if (part > 0).any() else 1 for part in lengths.T]
        )
        self._usual = usual

    def _at(self, x: Rows, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = self._problem.real(x), self._problem.real(weights / self._usual)
        values, jacobian, bend = self._problem.run(_terms, None, rows)
        return values / self._usual, jacobian / self._usual[:, None], bend

    def is_regular(self, x: Rows) -> np.ndarray:
        """Whether the gradients are independent at each row, beside their usual sizes or beside how fast they turn."""
        tolerances = self._problem.tolerances
        jacobian = np.nan_to_num(self._at(x, np.zeros((len(x), len(self._usual))))[1])
        lengths = np.hypot.reduce(jacobian, axis=2) + NEVER_ZERO
        left, sizes, _ = np.linalg.svd(jacobian / lengths[..., None], full_matrices=False)
        turning = np.abs(self._at(x, left[..., -1] / lengths)[2]).max(axis=(1, 2), initial=0)
        is_own = sizes[:, -1] > tolerances.distinct * np.fmax(turning, 1)
        return is_own | (np.linalg.svdvals(jacobian)[:, -1] > tolerances.coarse)

    def vanishes(self, x: Rows) -> bool:
        """Whether the gradient of one equation is zero at all these places, beside its usual size and beside how fast it turns."""
        coarse, ways = self._problem.tolerances.coarse, np.eye(len(self._usual))
        jacobian = np.nan_to_num(self._at(x, np.zeros((len(x), len(ways))))[1])
        lengths = np.hypot.reduce(jacobian, axis=2)
        for own in np.flatnonzero((lengths <= coarse).all(axis=0)):
            turning = np.abs(self._at(x, np.tile(ways[own], (len(x), 1)))[2]).max(axis=(1, 2))
            if not (lengths[:, own] > coarse**0.5 * turning).any():
                return True
        return False

    def singular_places(self) -> Rows:
        """Where Gauss–Newton finds the constraint zero, and a unit combination of its gradients too."""
        box, m, x = self._problem.box, len(self._usual), self._samples[:_STARTS]
        weights = np.random.default_rng(0).normal(size=(len(x), m))
        for _ in range(_STEPS):
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            values, jacobian, bend = self._at(x, weights)
            misses = np.hstack([values, np.einsum("nm,nmd->nd", weights, jacobian)])
            turning = jacobian.mT @ (np.eye(m) - weights[:, :, None] * weights[:, None])
            slopes = np.block([[jacobian, np.zeros((len(x), m, m))], [bend, turning]])
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
            step = (np.linalg.pinv(slopes) @ np.nan_to_num(misses, posinf=0, neginf=0)[..., None])[
                ..., 0
            ]
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
            x = box.clip(x - step[:, :-m] * box.width * box.zoom(x))
            weights = weights - step[:, -m:]
        # Where the gradient vanishes the value is good to rounding, and a small ring must not pass for its centre.
        is_on = np.abs(values).max(axis=1) < _ROUNDINGS * self._problem.eps
        return x[is_on & (np.abs(misses).max(axis=1) < self._problem.tolerances.half_precision)]


def check_surface(problem: Problem, size: int, samples: Rows, reached: Rows) -> Rows:
    """Refuse a surface on which a gradient vanishes throughout. Returns singular places of any other.

    `reached` holds the points of the surface to which some of the `samples` could be moved.
    """
    constraint = Constraint(problem, size, samples)
    singular = constraint.singular_places()
    if not len(reached) and (not len(singular) or problem.space.inequalities):
        return singular
    if constraint.is_regular(reached).any():
        return singular
    # A singular part of a sound surface can draw every sample to itself.
    singular = np.concatenate([reached, singular])
    if constraint.vanishes(reached if len(reached) else singular):
        raise ValueError(
            f"the constraint's surface is singular: a gradient is zero wherever it holds, as at "
            f"{problem.box.show(singular[0])}. Write g(x) for g(x)**2 or |g(x)|."
        )
    # Equations that are dependent off the surface too only repeat each other, as a set of balances does.
    return singular if constraint.is_regular(samples).any() else singular[:0]
