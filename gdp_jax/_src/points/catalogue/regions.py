"""Credible regions: where the search has localised each point."""

import dataclasses
from collections.abc import Sequence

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


def nearest_samples(x: np.ndarray, samples: np.ndarray) -> list[np.ndarray]:
    """For each point x (k, d), the samples to which it is the nearest."""
    if not len(x) or not len(samples):
        return [samples[:0]] * len(x)
    owners = spatial.KDTree(x).query(samples)[1]
    return np.split(
        samples[np.argsort(owners)], np.cumsum(np.bincount(owners, minlength=len(x)))[:-1]
    )


def credible_boxes(
    x: np.ndarray, deviations: np.ndarray, samples: Sequence[np.ndarray], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box round each point x (k, d), all in the unit cube.

    A point with enough `samples` of its own gets the box round it that holds `level` of them. Any
    other gets the box of a normal law with standard `deviations`.
    """
    free = max(int((deviations > 0).any(axis=0).sum()), 1)
    reach = stats.norm.ppf((1 + level ** (1 / free)) / 2) * deviations
    for point, own in enumerate(samples):
        if len(own) >= _ENOUGH_SAMPLES:
            offsets = np.abs(own - x[point])
            size = np.sqrt(np.mean(offsets**2, axis=0))
            scaled = (offsets / np.where(size > 0, size, 1)).max(axis=1)
            reach[point] = size * np.quantile(scaled, level)
    return np.maximum(x - reach, 0), np.minimum(x + reach, 1)
