"""A result's points on their landscape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from gdp_jax._src.front.plots.coordinates import compared
from gdp_jax._src.front.plots.fits import SIGNAL_SIZE, show_fit
from gdp_jax._src.front.plots.frames import labelled, with_legend
from gdp_jax._src.model.geometry.declarations import Rigid
from gdp_jax._src.search.results.result import Result

_MARKS = {
    "minimum": ("v", "#0072B2"),
    "maximum": ("^", "#F0C040"),
    "stable": ("o", "#0072B2"),
    "unstable": ("^", "#F0C040"),
    "saddle": ("x", "#222222"),
    "centre": ("D", "#009E73"),
    "regular": ("o", "#0072B2"),
    "degenerate": ("s", "#FFFFFF"),
}
_LEAST_SHADE = 0.04
"""A smaller share of the box would be hidden by the mark of the point in it."""


def _flow(grid: Sequence[np.ndarray], field: np.ndarray, names: list[str], ax: Axes) -> None:
    """Streamlines, and the nullclines on which each coordinate stands still."""
    across, up = (np.linspace(float(side.min()), float(side.max()), len(side)) for side in grid)
    ax.streamplot(
        across,
        up,
        field[0],
        field[1],
        color="0.75",
        linewidth=0.6,
        density=1.1,
        arrowsize=0.8,
        zorder=0,
    )
    for rate, name, colour in zip(field, names, ("#D55E00", "#CC79A7"), strict=True):
        if rate.min() < 0 < rate.max():
            ax.contour(*grid, rate, [0], colors=colour, linewidths=1)
            ax.plot([], [], color=colour, linewidth=1, label=f"d{name}/dt = 0".replace("$", ""))
    ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])


def _shade_infeasible(grid: Sequence[np.ndarray], excess: np.ndarray, ax: Axes) -> None:
    excess, grey = np.nan_to_num(excess, nan=1), "0.88"
    if not (excess > 0).any():
        return
    if len(grid) == 1:
        ax.fill_between(
            grid[0],
            0,
            1,
            excess > 0,
            color=grey,
            linewidth=0,
            transform=ax.get_xaxis_transform(),
            zorder=0,
        )
    else:
        ax.contourf(*grid, excess, [0, excess.max()], colors=grey, zorder=0)
    ax.fill([], [], color=grey, label="infeasible")


def _backdrop(result: Result, free: np.ndarray, ax: Axes) -> None:
    """f along one free coordinate, or its contours in two; for a system in two, its phase portrait."""
    if result.landscape is None or (result.fit and len(free) == 1):
        return
    count = 1000 + 20 * min(len(result), 5000) if len(free) == 1 else 200
    grid = np.meshgrid(*np.linspace(result.lower[free], result.upper[free], count).T)
    vectors = np.tile(result.lower, (grid[0].size, 1))
    vectors[:, free] = np.stack([side.ravel() for side in grid], axis=1)
    values = np.ma.masked_invalid(result.landscape(vectors))
    if result.infeasible:
        _shade_infeasible(grid, result.infeasible(vectors).reshape(grid[0].shape), ax)
    if result.method == "roots" and len(free) == 2 and values.ndim > 1:
        _flow(grid, values.T.reshape(2, *grid[0].shape), [result.names[i] for i in free], ax)
        return
    height = values.reshape(grid[0].shape)
    if result.method == "roots":
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    # Levels at quantiles keep the basins visible beside steep walls.
    levels = np.unique(np.quantile(height.compressed(), np.linspace(0, 1, 22)[1:-1] ** 1.5))
    if len(free) == 1:
        ax.plot(grid[0], height, color="0.5", linewidth=1 if len(result) < 100 else 0.2)
    elif len(levels) > 1:
        levels = levels[:: 1 + len(result) // 100]
        ax.contour(*grid, height, levels, colors="0.7", linewidths=0.6, linestyles="solid")


def _shade_unresolved(result: Result, free: np.ndarray, ax: Axes) -> None:
    """Where a proof could not decide. Nothing is shaded if it decided nothing."""
    corners, sides = result.unresolved[:, :, free], (result.upper - result.lower)[free]
    if not len(corners) or (np.ptp(corners, axis=1) >= sides).all(axis=1).any():
        return
    margin = np.maximum(_LEAST_SHADE * sides - np.ptp(corners, axis=1), 0) / 2
    low, high = corners[:, 0] - margin, corners[:, 1] + margin
    if len(free) == 1:
        low, high = (
            np.column_stack([end, np.full(len(end), y)]) for end, y in ((low, 0), (high, 1))
        )
    outlines = [[a, (b[0], a[1]), b, (a[0], b[1])] for a, b in zip(low, high, strict=True)]
    place = ax.get_xaxis_transform() if len(free) == 1 else ax.transData
    style: dict[str, Any] = {
        "facecolor": "#F6D5C3",
        "edgecolor": "none",
        "zorder": 0,
        "antialiased": False,
    }
    shade = PolyCollection(outlines, transform=place, label="unresolved", **style)
    ax.add_collection(shade, autolim=len(free) == 2)


def mark_points(ax: Axes, result: Result, across: np.ndarray, up: np.ndarray) -> float:
    """Draw each point with the mark of its kind. Returns the size of the marks."""
    size = float(np.clip((1200 if result.fit else 6000) / max(len(result), 1), 10, 70))
    for kind, (marker, colour) in _MARKS.items():
        if (chosen := result.kind == kind).any():
            edge = (
                {"linewidths": size / 70 + 0.5}
                if marker == "x"
                else {"edgecolors": "black", "linewidths": 0.5}
            )
            ax.scatter(
                across[chosen],
                up[chosen],
                size,
                colour,
                marker=marker,
                zorder=3,
                clip_on=result.method != "roots",
                label=f"{kind} ({chosen.sum():,})",
                **edge,
            )
    return size


def landscape(result: Result, ax: Axes | None = None) -> Axes:
    """The points by kind: on a curve in 1-D, on contours in 2-D, else coordinate by coordinate.

    A loaded result has no function, so only its points are drawn. The coordinates of a cluster that turns
    freely say nothing, so it is drawn `by_index`.
    """
    free = np.flatnonzero(result.lower < result.upper)
    names = [result.names[i] for i in free]
    if len(free) > 2:
        if any(isinstance(each, Rigid) for each in result.symmetry):
            return by_index(result, ax)
        return with_legend(compared(result, free, ax), ncols=3)
    is_signal = result.fit is not None and len(free) == 1
    ylabel = [
        *names,
        result.fit.y_name if result.fit else "F" if result.method == "roots" else result.quantity,
    ][1]
    ax = labelled(ax, names[0], ylabel, SIGNAL_SIZE if is_signal else None)
    across, up = [*result.vectors[:, free].T, result.fun][:2]
    _backdrop(result, free, ax)
    _shade_unresolved(result, free, ax)
    if result.fit:
        show_fit(result, result.fit, ax)
    size = mark_points(ax, result, across, up)
    return with_legend(ax, markerscale=(50 / size) ** 0.5)


def by_index(result: Result, ax: Axes | None = None) -> Axes:
    """The points of a result as value against Morse index, in any dimension."""
    ax = labelled(ax, *(("index", "|F|") if result.method == "roots" else ("Morse index", "f")))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    across = result.index + 0.6 * (np.arange(len(result)) * 0.618 % 1 - 0.5)
    return with_legend(ax, markerscale=(50 / mark_points(ax, result, across, result.fun)) ** 0.5)
