"""Tables of boxes (n, 2, d), whose middle axis holds the lower and the upper corner."""

import numpy as np
from scipy import sparse

from gdp_jax._src.base.numerics import NEVER_ZERO
from gdp_jax._src.base.shapes import EitherScalar
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.box import ZOOM_MARGIN

_OFF_CENTRE = 0.4871
"""Cuts avoid the middle, where symmetric functions have their points."""
_WORTH_REPEATING = 0.4
"""A box that the bounds have shrunk to this share of its volume is bounded again without a cut."""
_GONE = 1e-3
"""Of a box's longest side."""
_MOST_IN_COVER = 256
_FEW = 16
_SMALL = 1e-3
_CUTTABLE = 32
"""Rounding units of x."""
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


def common(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The part that boxes share. Leading axes broadcast."""
    return np.stack([np.maximum(a, b)[..., 0, :], np.minimum(a, b)[..., 1, :]], axis=-2)


def hull(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The least boxes that hold both."""
    return np.stack([np.minimum(a, b)[:, 0], np.maximum(a, b)[:, 1]], axis=1)


def is_empty(boxes: np.ndarray) -> EitherScalar:
    """Whether the corners of each cross."""
    return (boxes[..., 0, :] > boxes[..., 1, :]).any(axis=-1)


def volume_share(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """What is left of each box's volume, given its `spans`. A side that is all but gone counts no further."""
    least = _GONE * before.max(axis=-1, keepdims=True) + NEVER_ZERO
    return ((after + least) / (before + least)).prod(axis=-1)


def has_thinned(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether boxes of these `spans` have lost so much volume that they should be bounded again."""
    return volume_share(after, before) < _WORTH_REPEATING


def cuttable(box: Box, boxes: np.ndarray) -> np.ndarray:
    """Which sides are well above the rounding of x, or round zero that of the box."""
    eps, has_zero = np.finfo(boxes.dtype).eps, (box.lower <= 0) & (box.upper >= 0)
    finest = eps * (_CUTTABLE * np.abs(boxes).max(axis=1) / box.width + box.core * has_zero)
    return widths(box, boxes) > finest


def halves(box: Box, boxes: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Each box cut in two across one side. The parts of a box are neighbours in the table."""
    rows, parts = np.arange(len(boxes)), np.repeat(boxes, 2, axis=0)
    low, high = boxes[rows, 0, sides], boxes[rows, 1, sides]
    cuts = low + _OFF_CENTRE * (high - low)
    if box.has_core.any():  # A side that spans decades is cut in the middle of them.
        knee = (box.core * box.width)[sides]
        start, stop = np.arcsinh(low / knee), np.arcsinh(high / knee)
        by_decades = knee * np.sinh(start + _OFF_CENTRE * (stop - start))
        cuts = np.where(box.has_core[sides] & (stop - start > 1), by_decades, cuts)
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
