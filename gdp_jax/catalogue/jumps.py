"""New starts from known points. Stationary points come in families, so one leads to the next."""

import numpy as np
from scipy import spatial

from gdp_jax.local.points import Points
from gdp_jax.local.survey import scatter
from gdp_jax.local.tangents import stiffened
from gdp_jax.problem import Problem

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


def eigenvectors(
    problem: Problem, random: np.random.Generator, x: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    """For each jump, one eigenvector of the Hessian at its parent; soft ones more often."""
    d, team = problem.dimension, problem.team
    distinct, places = np.unique(parents, return_inverse=True)
    ranks = (
        problem.space.dimension * random.random(len(parents)) ** random.choice([1, 3], len(parents))
    ).astype(int)
    mine, block, parts = team.share(len(distinct)), max(1, 1_000_000 // d**2), []
    for part in np.split(mine, np.arange(block, len(mine), block)):
        curvatures, vectors = np.linalg.eigh(stiffened(problem.see(x[distinct[part]])))
        jumps = np.flatnonzero(np.isin(places, part))
        rows = np.searchsorted(part, places[jumps])
        parts.append(
            (jumps, vectors[rows, :, np.argsort(np.abs(curvatures), axis=1)[rows, ranks[jumps]]])
        )
    jumps, directions = team.concatenate(tuple(map(np.concatenate, zip(*parts, strict=True))))
    directions = directions[np.argsort(jumps)]
    # LAPACK's choice of sign follows rounding; fix it, so that every layout of devices agrees.
    return directions * np.sign(directions @ np.cos(np.arange(d)) + 1e-9)[:, None]


def choose_parents(random: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """`count` points to jump from, each as often as its weight says."""
    cumulative = np.cumsum(weights) / weights.sum()
    return np.searchsorted(cumulative[:-1], (np.arange(count) + random.random()) / count)


def jump(
    problem: Problem, random: np.random.Generator, points: Points, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`count` starts, their trust radii, and the point that each left, chosen by `weights`."""
    box, d = problem.box, problem.dimension
    parents = choose_parents(random, weights, count)
    unit, x = box.to_unit(points.x), points.x[parents].astype(float)
    distinct, places = np.unique(parents, return_inverse=True)
    gaps, neighbours = spatial.KDTree(unit).query(unit[distinct], 2 * min(d, 4) + 1, eps=0.5)
    gap = np.minimum(gaps[places, 1], 0.2)
    neighbour = neighbours[places, random.integers(1, neighbours.shape[1], count)]
    neighbour = points.x[np.where(neighbour < points.size, neighbour, parents)]
    partner = points.x[random.permutation(choose_parents(random, weights, count))]

    # Most jumps are about as long as the way to the nearest point; the rest try every scale.
    draw, spread = random.random((2, count))
    length = np.select(
        [draw < 0.5, draw < 0.9],
        [gap * 0.3 * 15**spread, (gap / 3) ** spread * 0.7 ** (1 - spread)],
        gap * 1e-4**spread,
    ).clip(max=0.7)[:, None]
    changed = np.maximum(1, (d + 1) ** (random.random((count, 1)) ** 2) // 1)
    subset = np.argsort(random.random((count, d)), axis=1) < changed
    sides, factor = random.choice([-1, 1], (count, d)), random.uniform(-1, 1, (count, 1))
    centre = np.where((box.lower < 0) & (box.upper > 0), 0, box.lower + box.width / 2)
    factor = np.where((box.lower < 0) & (box.upper > 0), factor, np.abs(factor))
    rows, (a, b) = np.arange(count), random.integers(d, size=(2, count))
    swapped = x.copy()
    swapped[rows, a], swapped[rows, b] = x[rows, b], x[rows, a]

    moves = random.choice(list(_SHARES), count, p=list(_SHARES.values()))
    along, directions = moves == "eigenvector", np.zeros((count, d))
    directions[along] = eigenvectors(problem, random, points.x, parents[along])
    proposals = {
        "eigenvector": x + sides[:, :1] * length * directions * box.width,
        "additive": x + subset * sides * length * box.width,
        "multiplicative": np.where(subset, x * factor**sides, x),
        "mirror": np.where(subset, 2 * centre - x, x),
        "redraw": np.where(subset, random.permutation(scatter(box, random, count)), x),
        "crossover": np.where(subset, partner, x),
        "between": x + (neighbour - x) * random.choice([0.5, 0.5, -1.0, 2.0], (count, 1)),
        "swap": swapped,
    }
    y = np.select([(moves == name)[:, None] for name in proposals], list(proposals.values()))
    # Fold back into the box, so that long jumps do not pile up on its faces.
    folded = box.from_unit(np.abs((box.to_unit(y) + 1) % 2 - 1))
    y = box.clip(np.where((y < box.walls[0]) | (y > box.walls[1]), folded, y))
    distance = np.abs((y - x) / box.width).max(axis=1)
    return y, np.clip(distance / 3, 1e-7, 0.1), parents
