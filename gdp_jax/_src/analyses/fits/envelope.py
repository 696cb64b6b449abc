"""The best fit with one coordinate held, as that coordinate varies: the lower envelope over all modes.

Reference: Venzon and Moolgavkar, Applied Statistics 37, 87 (1988), for intervals from a profile.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.descents import descend

_STEPS, _BUDGET_PARTS = 100, 4
_MOST_PASSES = 40
"""Of spreading a better fit to its neighbours, and of dividing the gaps."""
_FINEST = 1e-9
"""No gap is divided below this share of a side."""
MARGIN = 1e-6
"""An end lies where the envelope is above the threshold by one to three times this share of its height over the best."""


class Knots(NamedTuple):
    """Places at which f is least but for one coordinate, sorted by that coordinate and then by its value."""

    axis: PerRow
    x: Rows
    value: PerRow
    """Infinite where f is undefined."""
    slope: PerRow
    """That of the envelope, which is f's own along the axis."""
    is_new: PerRow
    """Whether the neighbours have yet to be tried from here."""

    @property
    def place(self) -> PerRow:
        """The value of the coordinate that is held."""
        return self.x[np.arange(len(self.x)), self.axis]

    def gaps(self) -> tuple["Knots", "Knots"]:
        """The two ends of each gap between neighbours."""
        rows = np.flatnonzero(self.axis[1:] == self.axis[:-1])
        return take(self, rows), take(self, rows + 1)


def moved(x: Rows, axis: PerRow, place: PerRow) -> Rows:
    """Each row with one coordinate set."""
    return np.where(np.arange(x.shape[1]) == axis[:, None], place[:, None], x).astype(x.dtype)


def _fitted(problem: Problem, axis: PerRow, starts: Rows) -> Knots | None:
    """None if the budget is spent."""
    steps = problem.meter.affordable(_STEPS, _BUDGET_PARTS * max(len(starts), 1))
    if steps < 2 or not len(starts) or problem.meter.halt():
        return None
    ends = descend(problem, starts, steps, is_fixed=np.arange(problem.dimension) == axis[:, None])
    slope = (problem.gradients_together(ends.x)[1] / problem.box.width)[np.arange(len(axis)), axis]
    return Knots(
        axis, ends.x, np.nan_to_num(ends.value, nan=np.inf), slope, np.ones(len(axis), bool)
    )


def _lowest(knots: Knots, gain: float) -> Knots:
    """One knot for each place. A new one replaces an old one only if it is lower by the `gain`."""
    knots = take(knots, np.lexsort((knots.value + gain * knots.is_new, knots.place, knots.axis)))
    is_first = (np.diff(knots.place, prepend=np.nan) != 0) | (np.diff(knots.axis, prepend=-1) != 0)
    return take(knots, is_first)


def _divisions(
    problem: Problem, knots: Knots, threshold: float, margin: float
) -> tuple[Knots, Knots, PerRow]:
    """The gaps in which the envelope crosses the threshold or may do so, and a place within each."""
    left, right = knots.gaps()
    length, aim = right.place - left.place, threshold + 2 * margin
    is_in = np.stack([left.value, right.value]) <= threshold + margin
    is_crossed = (is_in[0] != is_in[1]) & (np.maximum(left.value, right.value) > aim + margin)
    # Newton's step from the end that is nearer in value; or the middle, if that leaves the gap or jumps.
    is_left = np.abs(left.value - aim) < np.abs(right.value - aim)
    crossing = (
        np.where(
            is_left, (aim - left.value) / left.slope, length + (aim - right.value) / right.slope
        )
        / length
    )
    # A hill or a dip lies beyond the place where the two tangents meet, and no farther.
    meeting = (right.value - left.value - right.slope * length) / (left.slope - right.slope)
    extreme = left.value + left.slope * meeting.clip(0, length)
    has_hill = is_in.all(axis=0) & (left.slope > 0) & (right.slope < 0) & (extreme > threshold)
    has_dip = ~is_in.any(axis=0) & (left.slope < 0) & (right.slope > 0) & (extreme < threshold)
    share = np.where(is_crossed & (crossing > 0) & (crossing < 1), crossing, 0.5)
    place = problem.real(left.place + share * length)
    side = (problem.box.width * problem.box.own_scale(left.x))[np.arange(len(length)), left.axis]
    has_room = (length > _FINEST * side) & (left.place < place) & (place < right.place)
    return take((left, right, place), (is_crossed | has_hill | has_dip) & has_room)


@np.errstate(all="ignore")
def extended(
    problem: Problem,
    knots: Knots | None,
    axis: PerRow,
    starts: Rows,
    threshold: float,
    margin: float,
) -> tuple[Knots, bool]:
    """The knots with those that descents from the `starts` lead to, and whether the envelope then settled.

    Each better fit is tried at its neighbours' places too, and gaps are divided until the crossings are found.
    """
    for _ in range(_MOST_PASSES):
        if not (new := _fitted(problem, axis, starts)):
            break
        knots = _lowest(stack_rows([knots, new]) if knots else new, margin)
        left, right = knots.gaps()
        before, after, middle = _divisions(problem, knots, threshold, margin)
        tries = [(left.axis, left.x, right.place), (right.axis, right.x, left.place)]
        tries = [
            take(each, end.is_new & (end.value < np.inf))
            for each, end in zip(tries, (left, right), strict=True)
        ]
        axis, x, place = stack_rows(
            [*tries, (before.axis, before.x, middle), (after.axis, after.x, middle)]
        )
        starts, knots = moved(x, axis, place), knots._replace(is_new=knots.is_new & False)
    if knots is None:
        raise ValueError("the budget ended before any part of the profile was known: raise it")
    return knots, not len(starts)


def parts(knots: Knots, threshold: float, margin: float) -> np.ndarray:
    """(m, 2): the intervals in which one coordinate's envelope is within the threshold. Each ends at the first knot beyond."""
    edges = np.flatnonzero(np.diff(knots.value <= threshold + margin, prepend=False, append=False))
    ends = knots.place[(edges.reshape(-1, 2) - [1, 0]).clip(0, len(knots.axis) - 1)]
    return ends.astype(float)
