"""New starts from known points. Stationary points come in families, so one leads to the next."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from gdp_jax._src.base.matrices import with_fixed_sign
from gdp_jax._src.base.numerics import reflected, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.base.weights import systematic_resample
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.points.verification.tangents import stiffened

_SHARES = {
    "eigenvector": 0.34,
    "additive": 0.2,
    "multiplicative": 0.08,
    "mirror": 0.08,
    "redraw": 0.1,
    "crossover": 0.1,
    "between": 0.06,
    "swap": 0.04,
}
_NEIGHBOURS, _WIDEST_GAP = 8, 0.2
_REACHES = (0.5, 0.9)
"""Cumulative shares of jumps about as long as the gap to the nearest point, and longer."""
_ABOUT, _SHORTEST, _LONGEST = (0.3, 4.5), 1e-4, 0.7
"""Lengths: the first three in gaps, and the last as a share of the box."""
_SHORTEST_IN_ERRORS = 1e6
"""Or jumps are as short as this many errors of a point, as features can be far smaller than the box."""
_TOWARDS = (0.5, 0.5, -1.0, 2.0)
"""Shares of the way to a neighbour. Points lie between others, and continue their rows."""
_RADII = (1e-7, 0.1)
_BLOCK_NUMBERS = 1_000_000


def eigenvectors(
    problem: Problem, random: np.random.Generator, x: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    """For each jump, one eigenvector of the Hessian at its parent; soft ones more often."""
    d, team = problem.dimension, problem.team
    distinct, places = np.unique(parents, return_inverse=True)
    ranks = (
        problem.space.dimension * random.random(len(parents)) ** random.choice([1, 3], len(parents))
    ).astype(int)
    mine, block, parts = team.share(len(distinct)), max(1, _BLOCK_NUMBERS // d**2), []
    for part in np.split(mine, np.arange(block, len(mine), block)):
        hessians = stiffened(problem.derivatives(x[distinct[part]]))
        curvatures, vectors = problem.field.modes(hessians)
        jumps = np.flatnonzero(np.isin(places, part))
        rows = np.searchsorted(part, places[jumps])
        parts.append(
            (jumps, vectors[rows, :, np.argsort(np.abs(curvatures), axis=1)[rows, ranks[jumps]]])
        )
    jumps, directions = team.concatenate(tuple(map(np.concatenate, zip(*parts, strict=True))))
    return with_fixed_sign(directions[np.argsort(jumps)])


def _neighbours(
    problem: Problem, random: np.random.Generator, points: Points, parents: PerRow
) -> tuple[PerRow, Rows]:
    """For each parent, the distance to the nearest point, and one of the nearest few."""
    unit, (distinct, places) = (
        points.x / problem.box.width,
        np.unique(parents, return_inverse=True),
    )
    count = min(2 * problem.dimension, _NEIGHBOURS) + 1
    gaps, near = spatial.KDTree(unit).query(unit[distinct], count, eps=0.5)
    chosen = near[places, random.integers(1, count, len(parents))]
    return np.minimum(gaps[places, 1], _WIDEST_GAP), points.x[
        np.where(chosen < points.size, chosen, parents)
    ]


def _lengths(random: np.random.Generator, gap: PerRow, error: PerRow) -> np.ndarray:
    """Most jumps are about as long as the way to the nearest point; the rest try every scale."""
    draw, spread = random.random((2, len(gap)))
    about = gap * _ABOUT[0] * (_ABOUT[1] / _ABOUT[0]) ** spread
    longer = (gap / 3) ** spread * _LONGEST ** (1 - spread)
    shorter = (
        gap ** (1 - spread) * np.minimum(_SHORTEST * gap, _SHORTEST_IN_ERRORS * error) ** spread
    )
    lengths = np.select([draw < share for share in _REACHES], [about, longer], shorter)
    return lengths.clip(max=_LONGEST)[:, None]


def _swapped(random: np.random.Generator, x: Rows) -> Rows:
    rows, (a, b) = np.arange(len(x)), random.integers(x.shape[1], size=(2, len(x)))
    swapped = x.copy()
    swapped[rows, a], swapped[rows, b] = x[rows, b], x[rows, a]
    return swapped


def _folded(box: Box, x: Rows) -> Rows:
    """Reflected back into the box, so that long jumps do not pile up on its faces."""
    out = np.flatnonzero(((x < box.walls[0]) | (x > box.walls[1])).any(axis=1))
    folded, x = box.from_unit(reflected(box.to_unit(x[out]))), x.copy()
    x[out] = np.where((x[out] < box.walls[0]) | (x[out] > box.walls[1]), folded, x[out])
    return box.clip(x)


class _Origins(NamedTuple):
    """What each jump may use."""

    x: Rows
    parent: PerRow
    length: np.ndarray
    neighbour: Rows
    partner: Rows
    """Another point, from anywhere."""


def _some_coordinates(random: np.random.Generator, x: Rows, y: Rows) -> Rows:
    """x with coordinates of y: mostly one, and now and then any number of them."""
    count, d = x.shape
    changed = np.maximum(1, (d + 1) ** (random.random((count, 1)) ** 2) // 1)
    return np.where(np.argsort(random.random((count, d)), axis=1) < changed, y, x)


def _moved(
    move: str, problem: Problem, random: np.random.Generator, points: Points, at: _Origins
) -> Rows:
    """Where jumps of one of the sorts in `_SHARES` land."""
    box, x, count = problem.box, at.x, len(at.x)
    has_zero, sides = (box.lower < 0) & (box.upper > 0), random.choice([-1, 1], x.shape)
    match move:
        case "eigenvector":
            directions = eigenvectors(problem, random, points.x, at.parent)
            return x + sides[:, :1] * at.length * directions * box.width
        case "between":
            return x + (at.neighbour - x) * random.choice(_TOWARDS, (count, 1))
        case "swap":
            return _swapped(random, x)
        case "additive":
            y = x + sides * at.length * box.width
        case "multiplicative":
            factor = random.uniform(-1, 1, (count, 1))
            y = x * np.where(has_zero, factor, np.abs(factor)) ** sides
        case "mirror":
            y = 2 * np.where(has_zero, 0, box.lower + box.width / 2) - x
        case "redraw":
            y = random.permutation(scatter(box, random, count))
        case _:
            y = at.partner
    return _some_coordinates(random, x, y)


def jump(
    problem: Problem, random: np.random.Generator, points: Points, weights: PerRow, count: int
) -> tuple[Rows, PerRow, PerRow]:
    """`count` starts, their trust radii, and the point that each left, chosen by `weights`."""
    box, parents = problem.box, systematic_resample(weights, count, random)
    gap, neighbour = _neighbours(problem, random, points, parents)
    partner = points.x[random.permutation(systematic_resample(weights, count, random))]
    x = points.x[parents].astype(float)
    lengths = _lengths(random, gap, points.radius[parents].max(axis=1))
    origins, y = _Origins(x, parents, lengths, neighbour, partner), x.copy()
    moves = random.choice(len(_SHARES), count, p=list(_SHARES.values()))
    for number, move in enumerate(_SHARES):
        if len(rows := np.flatnonzero(moves == number)):
            y[rows] = _moved(move, problem, random, points, take(origins, rows))
    y = _folded(box, y)
    distance = np.abs((y - x) / box.width).max(axis=1)
    least = np.minimum(_RADII[0] * np.min(box.core), lengths[:, 0] / 3) + np.finfo(y.dtype).tiny
    return y, np.clip(distance / 3, least, _RADII[1]), parents
