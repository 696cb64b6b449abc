"""Arrays of intervals on the host, and their products."""

from typing import NamedTuple

import numpy as np

_EPS, _TINY = np.finfo(float).eps, np.finfo(float).tiny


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

    def __matmul__(self, other: "Ball") -> "Ball":
        rounding = (4 + self.centre.shape[-1]) * (_EPS * (self.size @ other.size) + _TINY)
        radius = np.abs(self.centre) @ other.radius + self.radius @ other.size
        return Ball(self.centre @ other.centre, radius + 2 * rounding)


def exact(numbers: np.ndarray) -> Ball:
    """Intervals of no width."""
    return Ball(numbers, np.zeros(numbers.shape))
