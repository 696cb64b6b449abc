"""Krawczyk's test, for a square system of which some unknowns are held, with their equations left out.

In axes U and V that make the Jacobian at the centre z a matrix S of signs, let E bound |UᵀJV - S| over a region.
If the rows of E sum to less than 1, the system is one-to-one there. If J is symmetric, U is V, and every J there
has the inertia of S. A Newton step then contracts, which puts a zero within a known distance of z.

Reference: Krawczyk, Computing 4, 187 (1969).
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.model.problem.fields import Field
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.balls import Ball, exact

ROUNDED_UP = 1.001
"""This factor covers the rounding of the few plain operations that turn one bound into another."""
_ROOM = 8
"""The region of uniqueness reaches this many errors, so that it holds any other estimate's."""
_EPS = np.finfo(float).eps


class Axes(NamedTuple):
    """U, V and the diagonal of S."""

    left: np.ndarray
    right: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, jacobian: np.ndarray, units: np.ndarray, field: Field) -> "Axes":
        """They are found with the unknowns in these units."""
        scaled = units[..., None] * jacobian * units[:, None]
        left, curvatures, right = field.axes(np.where(np.isfinite(scaled), scaled, 0))
        factor = units[..., None] / np.sqrt(np.abs(curvatures))[:, None]
        return cls(factor * left, factor * right, np.sign(curvatures))

    def newton_step(self, residual: np.ndarray) -> np.ndarray:
        """What Newton's method takes from each place."""
        step = np.matvec(self.right, self.signs * np.matvec(self.left.mT, residual))
        return np.where(np.isfinite(step), step, 0)

    def steps(self, residual: Ball) -> np.ndarray:
        """Upper bounds on |Uᵀ residual|."""
        return (exact(self.left.mT) @ Ball(*(part[..., None] for part in residual))).size[..., 0]

    def reach(self, steps: np.ndarray) -> np.ndarray:
        """How far such steps along the axes can move each unknown."""
        return np.matvec(np.abs(self.right), steps)

    def excess(self, jacobian: Ball) -> np.ndarray:
        """Upper bounds on the row sums of E."""
        product, size = exact(self.left.mT) @ jacobian @ exact(self.right), self.signs.shape[1]
        departure = np.abs(product.centre - np.eye(size) * self.signs[:, None]) + product.radius
        return departure.sum(axis=2) * (1 + 4 * (size + 2) * _EPS) + _EPS


def first_region(z: np.ndarray, steps: np.ndarray, axes: Axes, grain: np.ndarray) -> np.ndarray:
    """Boxes round z that leave room for the errors to come."""
    rough = axes.reach(steps + steps.max(axis=1, keepdims=True))
    return boxes.around(z, np.nan_to_num(2 * _ROOM * (rough + grain)))


def error_of(steps: np.ndarray, excess: np.ndarray, axes: Axes) -> np.ndarray:
    """How far the zero can be from the centre, if the test holds."""
    longest = steps.max(axis=1) / (1 - excess.max(axis=1))
    return ROUNDED_UP * axes.reach(steps + excess * longest[:, None])


def holds(
    z: np.ndarray, error: np.ndarray, excess: np.ndarray, region: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Whether it does, with room to spare in the region."""
    reached = np.where(free[:, None], boxes.around(z, _ROOM * error), region)
    return (excess.max(axis=1) < 0.5) & boxes.within(reached, region)
