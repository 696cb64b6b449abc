"""Between the user's units and the GP's."""

from typing import NamedTuple

import numpy as np

from gdp_jax import gp
from gdp_jax.hardware import in_float64
from gdp_jax.inference import compiled
from gdp_jax.inference.columns import Table
from gdp_jax.inference.hyperparameters import Sample
from gdp_jax.numerics import own_settings
from gdp_jax.problem import Box

_LEAST_NOISE = 1e-5
"""As a share of the values' spread. Less would make the covariance singular."""


class Units(NamedTuple):
    """The map to what the GP sees: a unit cube round the data and the box, and values of unit size."""

    cube: Box
    centre: float
    spread: float

    @classmethod
    def of(cls, table: Table, box: Box) -> "Units":
        """The units for these data and this box."""
        corners = (
            np.minimum(table.x.min(axis=0), box.lower),
            np.maximum(table.x.max(axis=0), box.upper),
        )
        centre, size = float(np.median(table.y)), float(np.ptp(table.y))
        spread = size * float(np.std((table.y - centre) / size))
        return cls(Box.from_bounds(*corners, float), centre, spread)

    def sample(self, table: Table) -> Sample:
        """The data in these units."""
        slopes = (
            None if table.gradients is None else table.gradients * self.cube.width / self.spread
        )
        data = gp.Observations(
            self.cube.to_unit(table.x), (table.y - self.centre) / self.spread, slopes
        )
        ones = np.ones(len(table.y))
        noise = ones if table.noise is None else np.maximum(table.noise / self.spread, _LEAST_NOISE)
        return Sample(data, noise, ones, np.bool_(table.noise is not None))

    def values(self, posterior: gp.Posterior, x: np.ndarray) -> np.ndarray:
        """The posterior mean at rows of x, both in the user's units."""
        with in_float64(), own_settings():
            means = compiled.means(posterior, self.cube.to_unit(x))
        return self.centre + self.spread * means
