"""Credible regions: where the search has localised each point."""

import dataclasses

import numpy as np
from scipy import spatial, stats

_ENOUGH_SAMPLES = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Regions:
    """One box for each point, from `low` to `high` (k, d), that holds it with probability `level`.

    They are not confidence intervals for fitted parameters.
    """

    level: float
    low: np.ndarray
    high: np.ndarray


def credible_boxes(
    x: np.ndarray, deviations: np.ndarray, samples: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box round each point x (k, d), all in the unit cube.

    A point that is the nearest to enough `samples` gets the box round it that holds `level` of
    them. Any other gets the box of a normal law with standard `deviations`.
    """
    free = max(int((deviations > 0).any(axis=0).sum()), 1)
    reach = stats.norm.ppf((1 + level ** (1 / free)) / 2) * deviations
    if len(x) and len(samples):
        owners = spatial.KDTree(x).query(samples)[1]
        for point in np.flatnonzero(np.bincount(owners) >= _ENOUGH_SAMPLES):
            offsets = np.abs(samples[owners == point] - x[point])
            size = np.sqrt(np.mean(offsets**2, axis=0))
            reach[point] = size * np.quantile(
                (offsets / np.where(size > 0, size, 1)).max(axis=1), level
            )
    return np.maximum(x - reach, 0), np.minimum(x + reach, 1)
