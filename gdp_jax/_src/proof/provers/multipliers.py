"""Bounds on the Lagrange multipliers that any constrained point of a box must have.

If the gradients of the conditions that may be active are independent throughout the box, then at each such point
∇f + Σ wᵢ ∇cᵢ = 0. That linear system with interval coefficients bounds w, or shows that there is none.
Reference: Hansen and Walster, Global Optimization Using Interval Analysis (2004), chapter 15.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.matrices import invert_rows

_EPS, _TINY = np.finfo(float).eps, np.finfo(float).tiny
_DEPARTURE = 0.9
"""The preconditioned gradients may differ from the identity by rows that sum to this."""


class Ball(NamedTuple):
    """Intervals by their centres and radii, in float64."""

    centre: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, ends: np.ndarray, mask: np.ndarray | bool = True) -> "Ball":
        """From ends along the second axis; zero outside the mask."""
        low, high = np.where(mask, np.moveaxis(ends.astype(float), 1, 0), 0)
        centre = low / 2 + high / 2
        return cls(centre, np.maximum(high - centre, centre - low) * (1 + 4 * _EPS) + _TINY)

    @property
    def size(self) -> np.ndarray:
        """The greatest that each can be."""
        return np.abs(self.centre) + self.radius

    @property
    def ends(self) -> np.ndarray:
        """The inverse of `of`."""
        reach = self.radius + 4 * _EPS * self.size
        return np.stack([self.centre - reach, self.centre + reach], axis=1)

    def __matmul__(self, other: "Ball") -> "Ball":
        rounding = (4 + self.centre.shape[-1]) * (_EPS * (self.size @ other.size) + _TINY)
        radius = np.abs(self.centre) @ other.radius + self.radius @ other.size
        return Ball(self.centre @ other.centre, radius + 2 * rounding)


def exact(numbers: np.ndarray) -> Ball:
    """Intervals of no width."""
    return Ball(numbers, np.zeros(numbers.shape))


class Multipliers(NamedTuple):
    """What the gradients over each box say."""

    weights: Ball
    """Zero for a condition that is not active."""
    are_bounded: np.ndarray
    """Whether the active gradients are independent, without which nothing else here holds."""
    is_unbalanced: np.ndarray
    """Whether no weights can cancel f's gradient."""


@np.errstate(all="ignore")
def bounded(gradient: Ball, normals: Ball, is_active: np.ndarray, sides: np.ndarray) -> Multipliers:
    """From f's gradient (n, d), and those of the conditions (n, k, d). The box's `sides` give x its units."""
    (count, k, d), eye = normals.centre.shape, np.eye(is_active.shape[1])
    columns = Ball(*(np.where(is_active[..., None], part, 0).mT for part in normals))
    slope = Ball(*(part[..., None] for part in gradient))
    rows = sides[None, :, None]
    scaled = np.nan_to_num(rows * columns.centre, posinf=0, neginf=0)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    units = scaled / np.where(lengths > 0, lengths, 1)
    inverse = invert_rows(units.mT @ units + eye * ~is_active[:, None]) @ units.mT
    inverse = inverse * rows.mT / np.where(lengths > 0, lengths, 1).mT
    product, first = exact(inverse) @ columns, exact(-inverse) @ slope
    departure = (np.abs(product.centre - eye * is_active[:, None]) + product.radius) * (
        1 + 4 * (k + 2) * _EPS
    )
    unit = np.where(lengths > 0, 1 / lengths, 1).mT
    worst = (departure @ unit / unit).max(axis=1, keepdims=True)
    most = unit * (first.size / unit).max(axis=1, keepdims=True) / (1 - worst)
    radius = (first.radius + departure @ most) * (1 + 1e-3)
    weights = Ball(*(np.where(is_active[..., None], part, 0) for part in (first.centre, radius)))
    are_bounded = (worst[:, 0, 0] < _DEPARTURE) & np.isfinite(weights.size).all(axis=(1, 2))
    across = exact(np.eye(d) - np.nan_to_num(columns.centre @ inverse))
    own, pull = across @ slope, (across @ columns) @ weights
    is_left = np.abs(own.centre + pull.centre) > (own.radius + pull.radius) * (1 + 1e-3)
    return Multipliers(
        Ball(*(part.reshape(count, k) for part in weights)),
        are_bounded,
        are_bounded & is_left.any(axis=(1, 2)),
    )
