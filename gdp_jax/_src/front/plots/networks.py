"""Pictures of a network of minima and saddles."""

import dataclasses
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.cluster.hierarchy import DisjointSet

from gdp_jax._src.analyses.network.network import Network
from gdp_jax._src.front.plots.frames import labelled, with_legend
from gdp_jax._src.front.plots.results import landscape, mark_points
from gdp_jax._src.model.geometry.declarations import Periodic, flat_mask

_PATH = "#D55E00"
_MOST_LABELS = 40
_STEM = 0.08
"""The tree rises this share of its height above the last saddle."""


def _pieces(network: Network, path: np.ndarray) -> list[np.ndarray]:
    """A path within one period, cut where it crosses a face."""
    points = network.saddles
    masks = [flat_mask(s.where, points.layout) for s in points.symmetry if isinstance(s, Periodic)]
    sides = np.where(points.lower < points.upper, points.upper - points.lower, 1)
    turns = np.floor((path - points.lower) / sides) * np.any(masks, axis=0)
    return np.split(path - turns * sides, 1 + np.flatnonzero(np.diff(turns, axis=0).any(axis=1)))


def paths(network: Network, ax: Axes | None = None) -> Axes:
    """The steepest descents, with the minima and the saddles, on a landscape of two variables."""
    minima, saddles = network.minima, network.saddles
    free = np.flatnonzero(minima.lower < minima.upper)
    if len(free) != 2:
        raise ValueError(f"paths needs two free coordinates, not {len(free)}: use disconnectivity")
    ax = landscape(dataclasses.replace(minima, unresolved=minima.unresolved[:0]), ax)
    mark_points(ax, saddles, *saddles.vectors[:, free].T)
    lines = [piece[:, free] for path in network.paths for piece in _pieces(network, path)]
    ax.add_collection(LineCollection(lines, colors=_PATH, linewidths=1.3, label="steepest descent"))
    for row, x in enumerate(minima.vectors[:, free] if len(minima) <= _MOST_LABELS else ()):
        ax.annotate(str(row), tuple(x), (6, 5), textcoords="offset points")
    return with_legend(ax)


class _Branch(NamedTuple):
    """Minima that are joined below a height."""

    height: float
    leaves: list[int]
    """From left to right."""
    deepest: int
    parts: tuple["_Branch", ...] = ()


def _trees(network: Network) -> list[_Branch]:
    """One for each set of minima that the saddles join."""
    joined = DisjointSet(range(len(network.minima)))
    branches = {
        row: _Branch(fun, [row], row) for row, fun in enumerate(network.minima.fun.tolist())
    }
    for saddle in network.links:
        roots = {joined[int(end)] for end in network.edges[saddle]}
        if len(roots) == 2:
            deep, shallow = sorted((branches.pop(root) for root in roots), key=lambda b: b.deepest)
            # The shallower part goes to the side that has fewer leaves, which keeps a funnel centred.
            is_left = 2 * deep.leaves.index(deep.deepest) < len(deep.leaves) - 1
            leaves = shallow.leaves + deep.leaves if is_left else deep.leaves + shallow.leaves
            joined.merge(*roots)
            height = float(network.saddles.fun[saddle])
            branches[joined[deep.deepest]] = _Branch(height, leaves, deep.deepest, (deep, shallow))
    return sorted(branches.values(), key=lambda branch: branch.deepest)


def disconnectivity(network: Network, ax: Axes | None = None) -> Axes:
    """A tree whose tips are the minima, and whose branches meet at the least f that joins them."""
    ax, trees, values = labelled(ax, "minimum", "f"), _trees(network), network.minima.fun
    leaves = [leaf for tree in trees for leaf in tree.leaves]
    place, lines = np.argsort(leaves), []
    heights = np.append(values, [tree.height for tree in trees])
    top = heights.max(initial=-np.inf) + _STEM * (np.ptp(heights) or 1) if len(heights) else 0
    waiting = [(tree, place[tree.deepest], top) for tree in trees]
    for branch, parent, above in waiting:
        across = place[branch.deepest]
        lines.append([(across, branch.height), (across, above), (parent, above)])
        waiting += [(part, across, branch.height) for part in branch.parts]
    ax.add_collection(
        LineCollection(lines, colors="black", linewidths=1 if len(leaves) < 200 else 0.4)
    )
    mark_points(ax, network.minima, place, values)
    shown = leaves if len(leaves) <= _MOST_LABELS else []
    ax.set_xticks(range(len(shown)), list(map(str, shown)))
    ax.spines[["top", "right"]].set_visible(False)
    ax.autoscale_view()
    return ax
