"""Try a cut across every side of a box, keep what all of them allow, and take the cut that leaves least.

Reference: Trombettoni and Chabert, Constructive Interval Disjunction, CP (2007).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gdp_jax._src.model.problem import Box
from gdp_jax._src.proof.provers import boxes

_FOR_LENGTH = 0.05
"""Between cuts that leave nearly as much, this favours the one across the longer side."""


class Shaved(NamedTuple):
    """What is left of some boxes."""

    corners: np.ndarray
    owners: np.ndarray
    """The box that each is part of."""


@np.errstate(all="ignore")
def shave(box: Box, corners: np.ndarray, narrow: Callable[[np.ndarray], np.ndarray]) -> Shaved:
    """Each box as one that is much smaller, as its two best parts, or as nothing.

    `narrow` gives what is left of each of a table of boxes, with a lower corner above the upper if nothing is.
    """
    (count, _, d), rows = corners.shape, np.arange(len(corners))
    halves = narrow(boxes.halves(box, np.repeat(corners, d, axis=0), np.tile(np.arange(d), count)))
    halves[boxes.is_empty(halves)] = [[np.inf], [-np.inf]]
    lows, highs = np.moveaxis(halves.reshape(count, d, 2, 2, d), 3, 0)
    hulls = np.stack([lows.min(axis=2).max(axis=1), highs.max(axis=2).min(axis=1)], axis=1)
    halves = boxes.common(np.stack([lows, highs], axis=3), hulls[:, None, None])
    before = boxes.spans(box, corners)
    after = boxes.spans(box, halves.reshape(-1, 2, d)).reshape(count, d, 2, d)
    left = np.where(boxes.is_empty(halves), 0, boxes.volume_share(after, before[:, None, None]))
    costs = left.sum(axis=2) - _FOR_LENGTH * before / before.max(axis=1, keepdims=True)
    parts = halves[rows, np.where(boxes.cuttable(box, corners), costs, np.inf).argmin(axis=1)]
    is_smaller = boxes.has_thinned(before, boxes.spans(box, hulls))
    parts[is_smaller, 0], parts[is_smaller, 1] = hulls[is_smaller], [[np.inf], [-np.inf]]
    kept = ~boxes.is_empty(parts)
    return Shaved(parts[kept], np.nonzero(kept)[0])
