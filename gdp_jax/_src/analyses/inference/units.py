"""Between the user's units and the GP's.

References for counts: Anscombe, Biometrika 35, 246 (1948); and for the way back, Mäkitalo and Foi,
IEEE Transactions on Image Processing 20, 2697 (2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.inference.columns import Table
from gdp_jax._src.analyses.inference.hyperparameters import Sample
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.multiscale.counts import Counts
from gdp_jax._src.model.problem import Box

_LEAST_NOISE, _MANY_ROWS = 1e-5, 1_000
"""As a share of the values' spread. Less would make the covariance singular, and more so with more rows."""
_NO_COUNTS = 1.5**0.5
"""Anscombe's transform of 0."""
_FEW_COUNTS, _FEW_SHARE = 5, 0.1
"""If this share of the rows have fewer counts, the transformed ones are too far from normal."""
_FEWEST_STEPS = 8
"""Values that span fewer steps are discrete outcomes, such as yes and no, and no staircase."""
_OFF_STEP = 1e-3
"""Rounded values lie within this share of a step from its multiples."""


def _mean_counts(root: np.ndarray) -> np.ndarray:
    """The Poisson mean whose transformed counts have this mean. Below 0 it goes on as a straight line."""
    r, c = np.maximum(root, _NO_COUNTS), _NO_COUNTS
    return r**2 / 4 + c / 4 / r - 11 / 8 / r**2 + 5 * c / 8 / r**3 - 1 / 8 + 0.875 * (root - r)


def _rounding_step(y: np.ndarray) -> float:
    """The step to which all the values were rounded, or 0."""
    gaps = np.diff(np.unique(y))
    step = 1.0 if (y == y.round()).all() else gaps.min()
    for trial in gaps.min(), step:
        if (np.abs(gaps / trial - np.round(gaps / trial)) < _OFF_STEP).all():
            return float(trial)
    return 0.0


def _rounding_noise(table: Table) -> float:
    """The least noise that the values can have, for how they were rounded.

    Rounding errors are uniform. But where most rows repeat the one before, a run of rows shares one
    error, which no mean removes. Such a staircase is trusted only to a whole step.
    """
    step, repeats = _rounding_step(table.y), np.mean(np.diff(table.y) == 0)
    is_staircase = repeats > 1 / 2 and np.ptp(table.y) > _FEWEST_STEPS * step
    return step if is_staircase else step / 12**0.5


class Units(NamedTuple):
    """The map to what the GP sees: a unit cube round the data and the box, and values of unit size.

    Counts are first transformed to have noise 1. The transform rises, so it moves no stationary point.
    """

    cube: Box
    centre: float
    spread: float
    are_counts: bool
    least_noise: float
    """What rounding alone gives, or else what arithmetic needs."""
    are_few: bool
    """Whether the counts keep their Poisson likelihood. The GP is then that of twice the root of the rate."""

    @classmethod
    def of(cls, table: Table, box: Box, is_signal: bool) -> "Units":
        """The units for these data and this box. Only the model of a signal has the Poisson likelihood."""
        corners = (
            np.minimum(table.x.min(axis=0), box.lower),
            np.maximum(table.x.max(axis=0), box.upper),
        )
        y = _stabilised(table)
        centre, size = float(np.median(y)), float(np.ptp(y))
        spread = size * float(np.std((y - centre) / size))
        least = _LEAST_NOISE * max(len(y) / _MANY_ROWS, 1) ** 0.5
        if table.noise is None and not table.are_counts:
            least = max(least, _rounding_noise(table) / spread)
        are_few = (
            is_signal and table.are_counts and bool(np.mean(table.y < _FEW_COUNTS) > _FEW_SHARE)
        )
        return cls(
            Box.from_bounds(*corners, float), centre, spread, table.are_counts, least, are_few
        )

    def counts(self, table: Table) -> Counts | None:
        """Those that keep their Poisson likelihood."""
        return Counts(table.y, self.centre, self.spread) if self.are_few else None

    def sample(self, table: Table) -> Sample:
        """The data in these units."""
        slopes = (
            None if table.gradients is None else table.gradients * self.cube.width / self.spread
        )
        values, ones = (_stabilised(table) - self.centre) / self.spread, np.ones(len(table.y))
        data = gp.Observations(self.cube.to_unit(table.x), values, slopes)
        given = ones if self.are_counts else table.noise
        noise = ones if given is None else np.maximum(given / self.spread, self.least_noise)
        return Sample(data, noise, ones, np.bool_(given is not None))

    def to_user(self, values: np.ndarray) -> np.ndarray:
        """The GP's values as the user's."""
        values = self.centre + self.spread * values
        if self.are_few:
            return np.maximum(values, 0) ** 2 / 4
        return _mean_counts(values) if self.are_counts else values

    def gain(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `to_user`."""
        if not self.are_counts:
            return np.full(np.shape(values), self.spread)
        if self.are_few:
            # A rate of 0 has an error too.
            return self.spread * np.maximum(self.centre + self.spread * values, 0.1) / 2
        step = 1e-3 / self.spread
        return (self.to_user(values + step) - self.to_user(values - step)) / (2 * step)

    def values(self, mean: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """A function in the GP's units at rows of x, with x and the answer in the user's."""
        return self.to_user(mean(self.cube.to_unit(x)))


def _stabilised(table: Table) -> np.ndarray:
    return 2 * np.sqrt(table.y + 3 / 8) if table.are_counts else table.y
