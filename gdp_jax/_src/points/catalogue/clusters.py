"""New starts for particles that move rigidly, on the scale of the clusters that are known."""

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.base.weights import systematic_resample
from gdp_jax._src.model.geometry import bonds
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.catalogue.jumps import eigenvectors
from gdp_jax._src.points.solvers.newton import ANY
from gdp_jax._src.points.solvers.runs import Starts
from gdp_jax._src.points.verification.points import Points

# Lengths are in bonds. The shares are those that reached most rare points for each Hessian.
_SHARES = {"eigenvector": 0.3, "shake": 0.25, "move": 0.45}
_PUSHES, _SHAKES = (0.15, 1.5), (0.05, 0.4)
_ARCS = 4
"""A jump is made in this many steps, each of which keeps the bonds."""
_RADIUS, _FIRST_RADIUS = 0.15, 0.05
"""Trust radii. The second is a share of the box, for when no bond is known."""
_FILLED = (0.2, 1.0)
"""Such first clusters fill this share of the box."""
_GROWN = 0.9
"""The share of fresh starts that are built from bonds, once those are known."""
_DIMENSIONS = (0.02, 0.28, 0.7)
"""The shares of them on a line, in a plane, and in space. Runs keep such a symmetry."""
_PLACES, _OVERLAP = 12, 0.9
"""A particle is attached at the best of this many places, if possible not this near to another."""
_SYMMETRISED = 0.4
_MIRRORS = {"between": 0.35, "through": 0.25, "turn": 0.35, "centre": 0.05}
"""Mirrors between or through two particles, a half turn between them, and an inversion."""
_SQUEEZED = 0.6
"""A symmetry is not imposed if it brings particles within this share of their least distance."""
_GAPS_MEASURED = 2_000
_LOOSE = 1.25
"""Runs that reached a point were not seen to open a gap this many times any that a point has."""
_ANY_SHARES = (0.1, 0.85)
"""Of the runs, those that take any point: if one index is wanted, and if several are."""
_ANY_AT_THE_BOTTOM = 0.4
"""The same from minima and their saddles, since such runs seldom end at a low index."""
_DESCENTS = 0.1
"""Of the rest. Minima are the best places to look for saddles from."""
_OVERLAP_COST = 100
"""So high that a place which overlaps a particle is chosen only if all do."""
_NUDGE = 1e-9
"""Of the cluster's size. It gives a direction to an axis that has come out as zero."""


def _particles(problem: Problem, x: Rows) -> np.ndarray:
    assert problem.space.cluster_shape
    return x.astype(float).reshape(len(x), *problem.space.cluster_shape)


def _bond(x: np.ndarray) -> PerRow:
    """For each cluster, the median distance from a particle to its nearest, or else to the origin."""
    return np.median(bonds.nearest(x), axis=1) if x.shape[1] > 1 else np.linalg.norm(x, axis=(1, 2))


def max_gap(problem: Problem, points: Points) -> float:
    """The gap at which a run has surely lost a fragment."""
    some = _particles(problem, points.x[:: 1 + points.size // _GAPS_MEASURED])
    return _LOOSE * bonds.widest_gap(some).max(initial=0) or np.inf


def _between(random: np.random.Generator, ends: tuple[float, float], count: int) -> np.ndarray:
    return ends[0] * (ends[1] / ends[0]) ** random.random((count, 1, 1))


def _attached(random: np.random.Generator, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A place for one more particle on each cluster of unit bonds, one bond from some particle.

    Some seek many neighbours and some few. They move only along the `axes` (k, 2 or 3) that are set.
    """
    count, n, k = x.shape
    ways = random.normal(size=(count, _PLACES, k)) * axes[:, None]
    ways /= np.linalg.norm(ways, axis=2, keepdims=True)
    places = x[np.arange(count)[:, None], random.integers(n, size=(count, _PLACES))] + ways
    distances = np.linalg.norm(places[:, :, None] - x[:, None], axis=3)
    crowding = np.sum(np.maximum(distances, 1) ** -6.0, axis=2) * random.normal(0.5, 1, (count, 1))
    overlap = np.maximum(_OVERLAP - distances.min(axis=2), 0)
    return places[np.arange(count), np.argmax(crowding - _OVERLAP_COST * overlap, axis=1)]


def _grown(random: np.random.Generator, like: np.ndarray) -> np.ndarray:
    """Clusters built one particle at a time, with the bonds of those that they are `like`."""
    count, n, k = like.shape
    axes = np.arange(k) <= random.choice(len(_DIMENSIONS), (count, 1), p=_DIMENSIONS)
    x = np.zeros((count, 1, k))
    for _ in range(n - 1):
        x = np.concatenate([x, _attached(random, x, axes)[:, None]], axis=1)
    order = np.argsort(random.random((count, n)), axis=1)
    return np.take_along_axis(x, order[..., None], axis=1) * _bond(like)[:, None, None]


def _symmetrised(random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Each cluster, averaged with its image in a mirror, under a half turn, or through its centre.

    Symmetric points have small basins, but a run that begins with a symmetry keeps it.
    """
    (count, n, k), cases = x.shape, np.arange(len(x))
    centre = x.mean(axis=1, keepdims=True)
    a, b = ((x - centre)[cases, random.integers(n, size=count)] for _ in range(2))
    sort = random.choice(list(_MIRRORS), count, p=list(_MIRRORS.values()))[:, None]
    normal = np.cross(a, b) if k == 3 else (a + b)[:, ::-1] * [1, -1]
    axis = np.select([sort == "between", sort == "through"], [a - b, normal], a + b)
    axis += _NUDGE * np.abs(x).max() * random.normal(size=axis.shape)
    axis *= (sort != "centre") / np.linalg.norm(axis, axis=1, keepdims=True)
    mirror = np.eye(k) - 2 * axis[:, :, None] * axis[:, None]
    image = (
        centre
        + (x - centre) @ mirror * np.where(np.isin(sort, ["turn", "centre"]), -1, 1)[..., None]
    )
    # The nearest particles and images are paired first. A particle may be its own partner.
    costs, partner = (
        np.linalg.norm(x[:, :, None] - image[:, None], axis=3),
        np.tile(np.arange(n), (count, 1)),
    )
    for _ in range(n):
        i, j = np.divmod(costs.reshape(count, n * n).argmin(axis=1), n)
        case, i, j = take((cases, i, j), np.isfinite(costs[cases, i, j]))
        partner[case, i], partner[case, j] = j, i
        costs[case, i] = costs[case, j] = costs[case, :, i] = costs[case, :, j] = np.inf
    mean = (x + image[cases[:, None], partner]) / 2
    has_room = bonds.nearest(mean).min(axis=1) > _SQUEEZED * bonds.nearest(x).min(axis=1)
    return np.where(has_room[:, None, None], mean, x)


def _some_symmetrised(problem: Problem, random: np.random.Generator, x: Rows) -> Rows:
    x, chosen = x.copy(), random.random(len(x)) < _SYMMETRISED
    if chosen.any():
        x[chosen] = _symmetrised(random, _particles(problem, x[chosen])).reshape(-1, x.shape[1])
    return x


def _aimed(goal: Goal, random: np.random.Generator, near: PerRow) -> PerRow:
    """An index for each run. Aiming far above a known one would only blow the cluster apart."""
    (least, most), count = goal.indices, len(near)
    if most == 0:
        return np.zeros(count, int)
    index = np.clip(near + random.integers(-1, 2, count), least, most)
    index = np.where(random.random(count) < _DESCENTS, 0, index)
    share = (
        np.where(near <= 1, _ANY_AT_THE_BOTTOM, _ANY_SHARES[1]) if least < most else _ANY_SHARES[0]
    )
    return np.where(random.random(count) < share, ANY, index)


def fresh(
    problem: Problem, goal: Goal, random: np.random.Generator, points: Points, count: int
) -> Starts:
    """Runs from random clusters. Those that merely fill the box are mostly sent downhill, to gather."""
    offsets = random.random((count, problem.dimension)) - 0.5
    x = problem.box.from_unit(0.5 + offsets * _between(random, _FILLED, count)[:, 0])
    like = random.integers(max(points.size, 1), size=count)
    index = _aimed(goal, random, points.index[like] if points.size else np.ones(count, int))
    if problem.space.can_fall_apart:
        built = int(_GROWN * count) if points.size else 0
        x[:built] = _grown(random, _particles(problem, points.x[like[:built]])).reshape(
            x[:built].shape
        )
        index[built:] = np.where(index[built:] == ANY, 0, index[built:])
    return Starts.at(_some_symmetrised(problem, random, x), index, 1, _FIRST_RADIUS)


def _moved(problem: Problem, random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Each cluster with one particle put somewhere else, or two of them exchanged."""
    count, n, k = x.shape
    mover = np.asarray(random.integers(n, size=count))
    cases, bond, x = np.arange(count), _bond(x), x.copy()
    if problem.space.can_fall_apart:
        rest = x[cases[:, None], (mover[:, None] + np.arange(1, n)) % n] / bond[:, None, None]
        x[cases, mover] = bond[:, None] * _attached(random, rest, np.ones((count, k)))
    else:
        ways = random.normal(size=(count, k))
        size = np.linalg.norm(x[cases, random.integers(n, size=count)], axis=1, keepdims=True)
        x[cases, mover] = ways * size / np.linalg.norm(ways, axis=1, keepdims=True)
    # Like particles are the same after an exchange, and unlike ones make a new isomer.
    other = np.where(random.random(count) < 0.5, random.integers(n, size=count), mover)
    x[cases, mover], x[cases, other] = x[cases, other], x[cases, mover]
    return x


def _pushed(problem: Problem, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    if not problem.space.can_fall_apart:
        return x + step
    for _ in range(_ARCS):
        x, before = bonds.swung(x, x + step / _ARCS), x
        step = _ARCS * (x - before)
    return x


def jump(
    problem: Problem,
    goal: Goal,
    random: np.random.Generator,
    points: Points,
    weights: PerRow,
    count: int,
) -> tuple[Starts, PerRow]:
    """`count` runs from beside known clusters, and the one that each left."""
    parents = systematic_resample(weights, count, random)
    x = _particles(problem, points.x[parents])
    bond, moves = _bond(x), random.choice(list(_SHARES), count, p=list(_SHARES.values()))
    along, moved = moves == "eigenvector", moves == "move"

    steps = random.normal(size=x.shape) * _between(random, _SHAKES, count)
    ways = eigenvectors(problem, random, points.x, parents[along]) * problem.box.width
    ways *= (random.choice([-1, 1], len(ways)) / np.linalg.norm(ways, axis=1))[:, None]
    steps[along] = _particles(problem, ways) * _between(random, _PUSHES, len(ways))
    x[~moved] = _pushed(problem, x[~moved], (steps * bond[:, None, None])[~moved])
    x[moved] = _moved(problem, random, x[moved])

    index, radius = (
        _aimed(goal, random, points.index[parents]),
        _RADIUS * bond / problem.box.width.max(),
    )
    return Starts.at(
        _some_symmetrised(problem, random, x.reshape(count, -1)), index, 1, radius
    ), parents
