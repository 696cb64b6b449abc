"""Tables of boxes (n, 2, d), whose middle axis holds the lower and the upper corner."""

from typing import Any

import numpy as np
from scipy import sparse

from gdp_jax._src.base.shapes import EitherScalar
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.model.problem.box import ZOOM_MARGIN
from gdp_jax._src.proof.kernel.records import OFF_CENTRE

NEARBY = 0.2
"""A candidate is a box below this power of the rounding unit, and Newton's method may move it as far."""
_BLAME = 0.3
"""The weight of a side's effect on the rows, beside that of its length, in choosing the cut."""
_BLAME_UNDER_CONSTRAINTS = 0.95
"""No Newton step evens out the sides there, so their effects weigh more. Below 1, no side is left uncut for ever."""
_BLAME_FOR_FLOOR = 100
"""Cuts that serve only to raise the bounds on f leave alone the sides along which all is linear."""
_OVERFLOWED = 0.99
"""Past this share of the greatest number f overflows, and counts as undefined."""
_MOST_IN_COVER = 256
_FEW = 16
_SMALL = 1e-3
_CUTTABLE = 32
"""Rounding units of x."""
_MARGIN = 4
"""Rounding units of a bound."""
_TOUCHING = 0.01
"""Of a small box. Boxes of no width that are this near are merged too."""


def _small(dtype: np.dtype) -> float:
    """A small box's greatest side, as a share of the search's. Rounding blurs a quartic this far."""
    return max(_SMALL, 2 * Tolerances(float(np.finfo(dtype).eps)).coarse)


def are_small(boxes: np.ndarray, sides: np.ndarray) -> bool:
    """Whether every one is tiny beside these sides, which are the search's or its `scales`."""
    return bool((boxes[:, 1] - boxes[:, 0] <= _small(boxes.dtype) * sides).all())


def scales(box: Box, boxes: np.ndarray) -> np.ndarray:
    """The lengths against which each is small or not."""
    return box.width * box.zoom(centres(boxes))


def are_few_and_small(boxes: np.ndarray, sides: np.ndarray) -> bool:
    """Whether a proof that leaves these boxes has all but closed."""
    return len(boxes) <= _FEW and are_small(boxes, sides)


def widths(box: Box, boxes: np.ndarray) -> np.ndarray:
    """The sides, as shares of the search's box."""
    return (boxes[:, 1].astype(float) - boxes[:, 0]) / box.width


def spans(box: Box, boxes: np.ndarray) -> np.ndarray:
    """The `widths`, but where the search's box has a core, each part of a side counts at its own zoom."""
    if not box.has_core.any():
        return widths(box, boxes)
    ends = boxes / box.width
    nearest = np.clip(0, ends[:, :1], ends[:, 1:])
    logs = np.log1p(np.abs(ends - nearest) / (np.abs(nearest) + box.core)).sum(axis=1)
    return np.where(box.has_core, logs / ZOOM_MARGIN, widths(box, boxes))


def centres(boxes: np.ndarray) -> np.ndarray:
    """The middle of each."""
    return boxes[:, 0] / 2 + boxes[:, 1] / 2


def around(x: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Boxes in the precision of x that hold x ± `reach`."""
    ends = np.stack([x - reach, x + reach], axis=1).astype(x.dtype)
    return np.nextafter(ends, np.array([[-np.inf], [np.inf]], x.dtype))


def meet(a: np.ndarray, b: np.ndarray) -> EitherScalar:
    """Whether boxes share a point. Leading axes broadcast."""
    return ((a[..., 0, :] <= b[..., 1, :]) & (b[..., 0, :] <= a[..., 1, :])).all(axis=-1)


def within(a: np.ndarray, b: np.ndarray) -> EitherScalar:
    """Whether a lies in b. Leading axes broadcast."""
    return ((a[..., 0, :] >= b[..., 0, :]) & (a[..., 1, :] <= b[..., 1, :])).all(axis=-1)


def hull(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The least boxes that hold both."""
    return np.stack([np.minimum(a, b)[:, 0], np.maximum(a, b)[:, 1]], axis=1)


def outward(boxes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The least boxes of this precision that hold them."""
    ends, ways = boxes.astype(dtype), np.array([[-np.inf], [np.inf]], dtype)
    return np.where(np.sign(boxes - ends) == np.sign(ways), np.nextafter(ends, ways), ends)


def with_margin(problem: Problem) -> np.ndarray:
    """The corners of all that a proof covers. A bound such as π is rounded, so a point on it may lie just outside.

    An optimum that a wall holds needs no margin.
    """
    box = problem.box
    corners = np.stack([box.lower, box.upper])
    wider = corners + np.array([[-1], [1]]) * _MARGIN * np.spacing(np.abs(corners)) * (corners != 0)
    return box.clip(wider) if problem.walls_hold else wider.astype(corners.dtype)


def scaling(box: Box) -> dict[str, Any]:
    """The fields of a `Search` that say how sides are measured, and how far they can be cut."""
    precision, has_zero = np.finfo(box.lower.dtype), (box.lower <= 0) & (box.upper >= 0)
    return {
        "walls": box.walls,
        "side": np.where(box.has_core, ZOOM_MARGIN, box.width),
        "knee": box.has_core * box.core * box.width,
        # The kernel works in float64, and near zero float32 is fine enough to follow it.
        "finest": np.finfo(float).eps * box.core * box.width * has_zero,
        "resolution": _CUTTABLE * float(precision.eps),
        "huge": _OVERFLOWED * float(precision.max),
        "ceiling": np.inf,
        "enough": np.inf,
    }


def settings(problem: Problem) -> dict[str, Any]:
    """Those, and the ones that say what is sought. Under constraints, boxes need not shrink round a point."""
    small = problem.eps**NEARBY
    own = {
        "is_optimum": problem.walls_hold,
        "small": small,
        "tiny": small if problem.constraint else small**2,
    }
    return scaling(problem.box) | own


def blame_weight(problem: Problem, seeks_best: bool) -> float:
    """That field of a `Search`."""
    if not problem.constraint:
        return _BLAME
    return _BLAME_FOR_FLOOR if seeks_best else _BLAME_UNDER_CONSTRAINTS


def cuttable(box: Box, boxes: np.ndarray) -> np.ndarray:
    """Which sides are well above the rounding of x, or round zero that of the box."""
    scale = scaling(box)
    return np.ptp(boxes, axis=1) > scale["resolution"] * np.abs(boxes).max(axis=1) + scale["finest"]


def halves(box: Box, boxes: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Each box cut in two across one side, as the kernel would. The parts of a box are neighbours in the table."""
    rows, parts = np.arange(len(boxes)), np.repeat(boxes, 2, axis=0)
    low, high, knee = boxes[rows, 0, sides], boxes[rows, 1, sides], (box.core * box.width)[sides]
    start, stop = np.arcsinh(low / knee), np.arcsinh(high / knee)
    by_decades, plain = (
        knee * np.sinh(start + OFF_CENTRE * (stop - start)),
        low + OFF_CENTRE * (high - low),
    )
    cuts = np.where(box.has_core[sides] & (stop - start > 1), by_decades, plain)
    parts[2 * rows, 1, sides] = parts[2 * rows + 1, 0, sides] = cuts
    return parts


def _hulls(boxes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    lows, highs = boxes[order, 0], boxes[order, 1]
    return np.stack([np.minimum.reduceat(lows, starts), np.maximum.reduceat(highs, starts)], axis=1)


def cover(box: Box, boxes: np.ndarray) -> np.ndarray:
    """At most a few hundred boxes that hold all of these. Those that are small and close are joined."""
    small = _small(boxes.dtype)
    finest = max(small * np.min(box.core), np.finfo(float).eps)
    d, halvings = box.dimension, np.ceil(-np.log2(finest)) * box.dimension
    while len(boxes) > _MOST_IN_COVER:
        # The cells of the grid double along one coordinate at a time.
        cells = 2.0 ** ((halvings + np.arange(d)) // d)
        keys = np.minimum(np.floor(box.to_unit(centres(boxes)) * cells), cells - 1).astype(np.int64)
        labels = np.unique(
            np.ascontiguousarray(keys).view(f"V{8 * d}").ravel(), return_inverse=True
        )[1]
        boxes, halvings = _hulls(boxes, labels), halvings - 1
    if not len(boxes):
        return boxes
    is_small = spans(box, boxes).max(axis=1) < small
    grown = (
        boxes
        + np.array([[-1], [1]])
        * (boxes[:, 1] - boxes[:, 0] + _TOUCHING * small * scales(box, boxes))[:, None]
    )
    close = meet(grown[:, None], grown) & is_small[:, None] & is_small
    return _hulls(boxes, sparse.csgraph.connected_components(sparse.csr_array(close))[1])
