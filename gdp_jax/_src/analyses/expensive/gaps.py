"""The room between the calls, in the unit cube."""

import numpy as np
from scipy import sparse, spatial

from gdp_jax._src.base.designs import unit_design

_PLACES, _CLIMBERS = 4096, 128
_STEPS = np.geomspace(0.1, 1e-3, 64)
_LARGEST_HOLE = 1 / 8
"""The box is covered if the emptiest ball holds less than this share of it."""
_NEIGHBOURS = 64


def room(places: np.ndarray, calls: np.ndarray) -> np.ndarray:
    """From each place to the nearest call, or to its own image in a wall, as a call there would cover less."""
    nearest = spatial.distance.cdist(places, calls).min(axis=1, initial=np.inf)
    return np.minimum(nearest, 2 * np.minimum(places, 1 - places).min(axis=1))


def is_covered(calls: np.ndarray, random: np.random.Generator) -> bool:
    """Whether no large part of the box is without a call."""
    places = unit_design("sobol", _PLACES, calls.shape[1], random)
    radii = spatial.KDTree(calls).query(places)[0]
    tried = np.r_[np.argsort(-radii)[:_CLIMBERS], np.argsort(-room(places, calls))[:_CLIMBERS]]
    shares = (spatial.distance.cdist(places[tried], places) < radii[tried, None]).mean(axis=1)
    return bool(shares.max() < _LARGEST_HOLE)


def widest(calls: np.ndarray, random: np.random.Generator) -> float:
    """The diameter of the largest ball that holds no call and has its centre in the box, by a random climb."""
    tree, places = spatial.KDTree(calls), unit_design("sobol", _PLACES, calls.shape[1], random)
    places = np.vstack([places, np.clip(2 * places - 0.5, 0, 1)])
    places = places[np.argsort(-tree.query(places)[0])[: 8 * _CLIMBERS]]
    radii = tree.query(places)[0]
    for step in _STEPS:
        moved = np.clip(places + step * random.normal(size=places.shape), 0, 1)
        new = tree.query(moved)[0]
        places, radii = np.where((new > radii)[:, None], moved, places), np.maximum(new, radii)
    return float(2 * (radii.max() + _STEPS[-1]))


def neighbours(calls: np.ndarray) -> np.ndarray:
    """(pairs, 2): the calls with no other in the ball between them (Gabriel and Sokal, 1969)."""
    tree, count = spatial.KDTree(calls), min(_NEIGHBOURS, len(calls))
    lengths, others = tree.query(calls, list(range(1, count + 1)))
    is_clear = tree.query((calls[:, None] + calls[others]) / 2)[0] >= lengths / 2 * (1 - 1e-9)
    return np.column_stack([np.nonzero(is_clear)[0], others[is_clear]])


def clusters(pairs: np.ndarray, calls: np.ndarray) -> list[np.ndarray]:
    """These calls, which are in order, in the groups that pairs of neighbours among them join."""
    own = np.searchsorted(calls, pairs[np.isin(pairs, calls).all(axis=1)])
    graph = sparse.coo_array((np.ones(len(own)), tuple(own.T)), (len(calls), len(calls)))
    count, labels = sparse.csgraph.connected_components(graph, directed=False)
    return [calls[labels == label] for label in range(count)]
