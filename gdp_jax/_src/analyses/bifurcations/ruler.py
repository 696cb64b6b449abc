"""The unit places in which branches are followed. Where they keep to a tiny part of a side, that part is magnified."""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.model.problem import Box

_TINY = 1e-3
"""Roots that all lie within this share of a side give it a scale."""
_CLEAR = 1e3
"""A distance is real if it is so many errors."""


class Ruler(NamedTuple):
    """A map of the unit cube onto a box, which is even within `knee` of `centre` and goes by decades beyond."""

    box: Box
    centre: np.ndarray
    knee: np.ndarray
    """It is NaN for a side that is even throughout."""

    @classmethod
    def even(cls, box: Box) -> "Ruler":
        """The plain shares of the box."""
        return cls(box, box.lower.astype(float), np.full(box.dimension, np.nan))

    @classmethod
    def fitted(cls, box: Box, z: Rows, error: Rows) -> "Ruler":
        """The one that suits these roots. A coordinate that a face gave to a root is NaN."""
        ruler = cls.even(box)
        for i in range(box.dimension):
            own, blur = z[np.isfinite(z[:, i]), i], _CLEAR * error[np.isfinite(z[:, i]), i]
            least = np.abs(own[np.abs(own) > blur]).min(initial=np.inf)
            # Two sharp roots show that the spread is real, however blurred the others are.
            is_spread = (own - blur / 2).max(initial=-np.inf) > (own + blur / 2).min(initial=np.inf)
            if is_spread and np.ptp(own) < _TINY * box.width[i]:
                ruler.centre[i], ruler.knee[i] = np.median(own), np.ptp(own)
            # One that is far nearer still to a face at zero, as a concentration may be, needs every decade.
            is_trace = least < _TINY**2 * np.fmin(box.width[i], ruler.knee[i])
            if is_trace and 0 in (box.lower[i], box.upper[i]):
                ruler.centre[i], ruler.knee[i] = 0, least
        return ruler

    def _opened(self, z: np.ndarray) -> np.ndarray:
        return np.arcsinh((z - self.centre) / self.knee)

    @property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        start = self._opened(self.box.lower)
        return start, self._opened(self.box.upper) - start

    def place(self, unit: np.ndarray) -> np.ndarray:
        """z, which may lie just outside the box."""
        start, length = self._ends
        warped = self.centre + self.knee * np.sinh(start + unit * length)
        z = np.where(np.isnan(self.knee), self.box.lower + unit * self.box.width, warped)
        return np.select([unit == 0, unit == 1], [self.box.lower, self.box.upper], z)

    def unit(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        start, length = self._ends
        return np.where(
            np.isnan(self.knee), self.box.to_unit(z), (self._opened(z) - start) / length
        )

    def rates(self, unit: np.ndarray) -> np.ndarray:
        """The derivative of each coordinate of z by its unit one."""
        start, length = self._ends
        warped = self.knee * np.cosh(start + unit * length) * length
        return np.where(np.isnan(self.knee), self.box.width, warped)
