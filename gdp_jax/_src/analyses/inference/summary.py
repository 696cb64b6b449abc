"""From the points of many drawn functions to a list: which are real, and where each one is.

Each candidate has a cell, a box that reaches to where the slope on either side is clear. Its
probability is the share of the draws that have a point of its index in that cell.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.inference import compiled
from gdp_jax._src.analyses.inference.ensemble import Ensemble
from gdp_jax._src.analyses.inference.roots import DrawnRoots, Roots
from gdp_jax._src.base.numerics import NEVER_ZERO, stack_rows, take
from gdp_jax._src.model.problem import Box
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.verification.points import Points

_SIGNIFICANT = 2.8
"""Deviations by which a slope must stand out of noise. A flat stretch offers it many chances."""
_LIKELY = 0.9
_PLAIN = 4.0
"""Next to no draw has its point beyond a slope that stands out this much."""
_STEPS = np.geomspace(0.004, 1, 40)
LEAST_PROBABILITY, _MOST_STRAYS = 0.05, 64
_STRAY_REACH = 0.4
"""In length scales: half the side of a cell round points that the mean does not have."""
_WIDEST_STRAY, _STRAYS_TRIED = 0.25, 256


class Summary(NamedTuple):
    """One row a candidate, in the unit cube."""

    roots: Roots
    indices: np.ndarray
    cell: np.ndarray
    """(k, 2, d)."""
    clearness: np.ndarray
    """In deviations, the least by which the slope on any side is what the index needs."""
    places: np.ndarray
    """(k, draws, d): its point in each draw, or NaN."""

    @property
    def probability(self) -> np.ndarray:
        """That the function has a point of this index in the cell."""
        return np.isfinite(self.places[..., 0]).mean(axis=1)

    @property
    def is_of_mean(self) -> np.ndarray:
        """Whether the posterior mean has the point."""
        return np.isfinite(self.roots.hessian[:, 0, 0])

    @property
    def is_clear(self) -> np.ndarray:
        """Whether it stands out of noise. In a flat stretch even a likely point does not."""
        return (self.clearness > _SIGNIFICANT) & (self.probability >= _LIKELY)


def is_wanted(goal: Goal, indices: np.ndarray) -> np.ndarray:
    """Whether each Morse index is of the goal's kind."""
    return (indices >= goal.indices[0]) & (indices <= goal.indices[1])


def inside(x: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Whether points lie in boxes (..., 2, d). Leading axes broadcast."""
    return np.all((x >= cell[..., 0, :]) & (x <= cell[..., 1, :]), axis=-1)


def _cells(ensemble: Ensemble, roots: Roots) -> tuple[np.ndarray, np.ndarray]:
    """Look both ways along each axis of the Hessian, until the slope is plain or clearly turns back."""
    scales, (k, d) = ensemble.length_scales, roots.x.shape
    curvatures, axes = np.linalg.eigh(np.nan_to_num(roots.hessian) * scales * scales[:, None])
    axes = axes.mT * scales
    ways = (
        np.stack([axes, -axes], axis=1)
        / np.abs(axes).max(axis=2, keepdims=True, initial=0)[:, None]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(ways != 0, ((ways > 0) - roots.x[:, None, None]) / ways, np.inf).min(axis=3)
    steps = np.minimum(_STEPS, room[..., None])
    x = roots.x[:, None, None, None] + steps[..., None] * ways[..., None, :]
    rows = x.reshape(-1, d), np.broadcast_to(ways[..., None, :], x.shape).reshape(-1, d)
    slope, deviation = compiled.forecasts(ensemble.central, rows)[2:]
    score = (slope / (deviation + NEVER_ZERO)).reshape(steps.shape) * np.sign(curvatures)[
        :, None, :, None
    ]
    score = np.where(np.logical_or.accumulate(score < -_SIGNIFICANT, axis=3), -np.inf, score)
    last = np.minimum(score, _PLAIN).argmax(axis=3)
    offsets = np.take_along_axis(steps, last[..., None], axis=3) * ways
    low, high = (extreme(offsets, axis=1).sum(axis=1) for extreme in (np.min, np.max))
    cell = np.stack([roots.x + low, roots.x + high], axis=1).clip(0, 1)
    return cell, score.max(axis=3).reshape(k, 2 * d).min(axis=1)


def _without_twins(roots: Roots, cell: np.ndarray, clearness: np.ndarray) -> np.ndarray:
    """Ripples on one broad peak share a cell. The one nearest to its middle stands for them."""
    holds = inside(roots.x[None], cell[:, None]) & (roots.indices[:, None] == roots.indices)
    twins = holds & holds.T & np.outer(*[clearness > _SIGNIFICANT] * 2)
    off_centre, kept = np.abs(roots.x - cell.mean(axis=1)).max(axis=1), np.ones(len(cell), bool)
    for row in np.argsort(off_centre):
        if kept[row]:
            kept &= ~twins[row] | (np.arange(len(cell)) == row)
    return kept


def _places(
    drawn: DrawnRoots, draws: int, x: np.ndarray, index: int, cell: np.ndarray
) -> np.ndarray:
    """Each draw's nearest point of this index in the cell."""
    own = take(drawn, (drawn.indices == index) & inside(drawn.x, cell))
    own = take(own, np.argsort(np.abs((own.x - x) / (cell[1] - cell[0] + 1e-12)).max(axis=1)))
    numbers, first = np.unique(own.draw, return_index=True)
    places = np.full((draws, len(x)), np.nan)
    places[numbers] = own.x[first]
    return places


def _strays(drawn: DrawnRoots, draws: int, known: Summary, scales: np.ndarray) -> list[Summary]:
    """Candidates where many draws have a point though the mean has none, as on a shoulder."""
    is_claimed = inside(drawn.x[:, None], known.cell) & (drawn.indices[:, None] == known.indices)
    left, found = take(drawn, ~is_claimed.any(axis=1)), list[Summary]()
    reach, d = np.minimum(_STRAY_REACH * scales, _WIDEST_STRAY), len(scales)
    while len(left.x) and len(found) < _MOST_STRAYS:
        tried = take(left, slice(None, None, 1 + len(left.x) // _STRAYS_TRIED))
        is_near = (np.abs(tried.x[:, None] - left.x) <= reach).all(axis=2)
        is_near &= tried.indices[:, None] == left.indices
        best = is_near.sum(axis=1).argmax()
        if is_near[best].sum() < LEAST_PROBABILITY * draws:
            break
        x, index = tried.x[best], tried.indices[best]
        cell = np.stack([x - reach, x + reach]).clip(0, 1)
        root = Roots(x, np.full((d, d), np.nan), left.x[is_near[best]].std(axis=0))
        one = Summary(root, index, cell, np.zeros(()), _places(drawn, draws, x, index, cell))
        found.append(take(one, np.newaxis))
        left = take(left, ~is_near[best])
    return found


def summarise(ensemble: Ensemble, roots: Roots, drawn: DrawnRoots, draws: int) -> Summary:
    """Every candidate: the points of the mean, and then places where the draws often have one."""
    cell, clearness = _cells(ensemble, roots)
    roots, cell, clearness = take((roots, cell, clearness), _without_twins(roots, cell, clearness))
    places = [_places(drawn, draws, *row) for row in zip(roots.x, roots.indices, cell, strict=True)]
    known = Summary(
        roots, roots.indices, cell, clearness, np.reshape(places, (-1, draws, roots.x.shape[1]))
    )
    return stack_rows([known, *_strays(drawn, draws, known, ensemble.length_scales)])


def number_of(goal: Goal, drawn: DrawnRoots, draws: int) -> NumberPosterior:
    """The distribution of the number of wanted points."""
    return NumberPosterior.from_draws(
        np.bincount(drawn.draw[is_wanted(goal, drawn.indices)], minlength=draws)
    )


def as_points(box: Box, listed: Summary, value: np.ndarray, gain: np.ndarray | float) -> Points:
    """Rows for a result. `gain` is the derivative of f by what the GP models."""
    roots, none = listed.roots, np.zeros(len(value), int)
    hessian = roots.hessian * np.reshape(gain, (-1, 1, 1)) / np.outer(box.width, box.width)
    return Points(
        x=box.from_unit(roots.x),
        value=value,
        grad_norm=np.full(len(value), np.nan),
        eigenvalues=np.linalg.eigvalsh(hessian),
        index=listed.indices,
        nullity=none,
        radius=roots.deviation,
        spread=np.zeros_like(roots.x),
        isolated=none == 0,
        hits=none,
        jumps=none,
    )
