"""The Poisson likelihood, by Fisher scoring on η = 2√rate, in which every row has an information of 1.

References: McCullagh and Nelder, Generalized Linear Models (1989), section 2.5; Dunn and Smyth, Journal of
Computational and Graphical Statistics 5, 236 (1996), for the residuals.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

_REACH = 4.0
"""The likelihood is expanded within this many standard deviations of a row's own count, so steps stay short."""
_LEAST_ROOT = 0.05
"""A count where η is below this is taken to be no more surprising than it would be there."""


class Counts(NamedTuple):
    """Rows of counts, for a curve that stands for η less `centre`, over `spread`."""

    counts: np.ndarray
    centre: float
    spread: float

    def _root(self, fitted: np.ndarray) -> np.ndarray:
        root = self.centre + self.spread * fitted
        return np.where(self.counts > 0, np.maximum(root, _LEAST_ROOT), root)

    def working(self, fitted: np.ndarray) -> np.ndarray:
        """Values whose normal likelihood has the slope of the Poisson one at this curve."""
        own = 2 * np.sqrt(self.counts)
        root = np.clip(self._root(fitted), own - _REACH, own + _REACH)
        step = root / 2 + 2 * self.counts / np.maximum(root, _LEAST_ROOT)
        return (step - self.centre) / self.spread

    def excess(self, fitted: np.ndarray, working: np.ndarray) -> np.ndarray:
        """For each row, the Poisson log likelihood less that of the working value, in the curve's units squared."""
        half_deviance = special.kl_div(self.counts, self._root(fitted) ** 2 / 4)
        return (working - fitted) ** 2 / 2 - half_deviance / self.spread**2

    def residuals(self, fitted: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Ones that are standard normal if the curve is right."""
        law = stats.poisson(self._root(fitted) ** 2 / 4)
        tail = law.sf(self.counts) + random.random(len(fitted)) * law.pmf(self.counts)
        return stats.norm.isf(np.clip(tail, 1e-15, 1 - 1e-15))
