"""Rising maps of the values, under which a GP may suit them better.

Reference: Snelson, Rasmussen and Ghahramani, Advances in Neural Information Processing Systems 16 (2004).
"""

from typing import NamedTuple

import jax
import numpy as np

from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.bayes import gp

_LEAST_ROWS = 64
_LINEAR_KNEE, _KNEES = 1e3, (1, 4)
"""Knees of a warp: in spans of the values, which leaves them as they are; and in widths of their bulk."""
_LEAST_KNEE = 1e-4
"""In spans. With less, the flat tails of a peak would fill most of the warped range."""


class Warp(NamedTuple):
    """f to asinh((f - `floor`) / `knee`) / `gain`, which keeps stationary points and their kinds."""

    floor: float
    knee: float
    gain: float

    def apply(self, value: np.ndarray) -> np.ndarray:
        """The warped value."""
        return np.arcsinh((value - self.floor) / self.knee) / self.gain

    def slope(self, value: np.ndarray) -> np.ndarray:
        """The derivative of `apply`."""
        return 1 / np.hypot(value - self.floor, self.knee) / self.gain

    def undo(self, warped: np.ndarray) -> np.ndarray:
        """The inverse of `apply`."""
        return self.floor + self.knee * np.sinh(warped * self.gain)

    def observations(self, data: gp.Observations) -> gp.Observations:
        """Warped data, padded to one of a few sizes."""
        gradients = (
            None if data.gradients is None else data.gradients * self.slope(data.values)[:, None]
        )
        spare = power_of_two(max(len(data.values), _LEAST_ROWS)) - len(data.values)
        warped = gp.Observations(data.inputs, self.apply(data.values), gradients)
        return jax.tree.map(
            lambda a: np.concatenate([a, np.full((spare, *a.shape[1:]), np.nan)]), warped
        )

    def log_jacobians(self, data: gp.Observations) -> np.ndarray:
        """For each call, what turns its log density under the warp into that of the numbers themselves."""
        per_call = 1 + (0 if data.gradients is None else np.isfinite(data.gradients).sum(axis=1))
        return per_call * np.log(self.slope(data.values))


def warps_for(values: np.ndarray) -> list[Warp]:
    """One warp that is all but linear and, for skewed values, two that tame the long tail."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    span = (high - low) or 1.0
    shapes = [(middle, _LINEAR_KNEE * span)]
    if abs(low + high - 2 * middle) > span / 3:
        end = low if middle - low < high - middle else high
        shapes += [(end, factor * max(abs(middle - end), _LEAST_KNEE * span)) for factor in _KNEES]
    return [Warp(floor, knee, float(np.arcsinh(span / knee))) for floor, knee in shapes]
