"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from scipy import stats

from gdp_jax.gp import Posterior
from gdp_jax.results.fits import Fit
from gdp_jax.results.result import Result

_MARKS = {
    "minimum": ("v", "#0072B2"),
    "maximum": ("^", "#F0C040"),
    "saddle": ("x", "#222222"),
    "degenerate": ("s", "#FFFFFF"),
}
_LEAST_SHADE = 0.04
"""A smaller share of the box would be hidden by the mark of the point in it."""
_LEVEL, _REGION = 0.9, "#D55E00"
_LINES = ("-", "--", ":", "-.")


def _axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    return ax


def _legend(ax: Any, **style: Any) -> Any:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=5,
            frameon=False,
            columnspacing=1,
            handletextpad=0.3,
            fontsize="small",
            **style,
        )
    return ax


def _backdrop(result: Result, free: np.ndarray, ax: Any) -> None:
    """f along one free coordinate, or its contours in two."""
    if result.landscape is None or (result.fit and len(free) == 1):
        return
    count = 1000 + 20 * min(len(result), 5000) if len(free) == 1 else 200
    grid = np.meshgrid(*np.linspace(result.lower[free], result.upper[free], count).T)
    vectors = np.tile(result.lower, (grid[0].size, 1))
    vectors[:, free] = np.stack([side.ravel() for side in grid], axis=1)
    height = np.ma.masked_invalid(result.landscape(vectors).reshape(grid[0].shape))
    # Levels at quantiles keep the basins visible beside steep walls.
    levels = np.unique(np.quantile(height.compressed(), np.linspace(0, 1, 22)[1:-1] ** 1.5))
    if len(free) == 1:
        ax.plot(grid[0], height, color="0.5", linewidth=1 if len(result) < 100 else 0.2)
    elif len(levels) > 1:
        levels = levels[:: 1 + len(result) // 100]
        ax.contour(*grid, height, levels, colors="0.7", linewidths=0.6, linestyles="solid")


def _shade_unresolved(result: Result, free: np.ndarray, ax: Any) -> None:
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


def _band(ax: Any, x: np.ndarray, mean: np.ndarray, deviation: np.ndarray, **style: Any) -> None:
    reach = stats.norm.ppf((1 + _LEVEL) / 2) * deviation
    ax.fill_between(x, mean - reach, mean + reach, color="0.8", linewidth=0, **style)
    ax.plot(x, mean, color="black", linewidth=1.2)


def _show_fit(result: Result, fit: Fit, ax: Any) -> None:
    """The data and each point's region. A curve also gets its band, and its slope in a panel below."""
    regions, size = result.credible_regions(_LEVEL), float(np.clip(2000 / len(fit.y), 1, 14))
    style: dict[str, Any] = {"color": _REGION, "label": f"{_LEVEL:.0%} region"}
    if fit.x.shape[1] == 2:
        dots = ax.scatter(*fit.x.T, size, fit.y, cmap="Greys", edgecolors="0.6", linewidths=0.2)
        ax.figure.colorbar(dots, ax=ax).set_label(fit.y_name, parse_math=False)
        for low, high in zip(regions.low, regions.high, strict=True):
            ax.add_patch(Rectangle(low, *(high - low), fill=False, zorder=4, **style))
            style.pop("label", None)
        return
    curve, below = fit.curve, ax.inset_axes([0, -0.5, 1, 0.44], sharex=ax)
    ax.scatter(fit.x[:, 0], fit.y, size, "0.55", linewidths=0, zorder=2)
    _band(ax, curve.x, curve.value, curve.value_deviation)
    _band(_axes(below, ax.get_xlabel(), "slope"), curve.x, curve.slope, curve.slope_deviation)
    below.axhline(0, color="0.4", linestyle=":", linewidth=1)
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)
    for low, high in zip(regions.low[:, 0], regions.high[:, 0], strict=True):
        for panel in ax, below:
            panel.axvspan(low, high, alpha=0.35, linewidth=0, **style)
        style.pop("label", None)


def landscape(result: Result, ax: Any = None) -> Any:
    """The points by kind: on a curve in 1-D, on contours in 2-D, else as value against index.

    A loaded result has no function, so only its points are drawn.
    """
    free = np.flatnonzero(result.lower < result.upper)
    names = [result.names[i] for i in free]
    if len(free) > 2:
        ax = _axes(ax, "Morse index", "f")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        across, up = result.index + 0.6 * (np.arange(len(result)) * 0.618 % 1 - 0.5), result.fun
    else:
        ax = _axes(ax, *[*names, result.fit.y_name if result.fit else "f"][:2])
        across, up = [*result.vectors[:, free].T, result.fun][:2]
        _backdrop(result, free, ax)
        _shade_unresolved(result, free, ax)
        if result.fit:
            _show_fit(result, result.fit, ax)
    size = float(np.clip(6000 / max(len(result), 1), 10, 70))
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
                label=f"{kind} ({chosen.sum():,})",
                **edge,
            )
    return _legend(ax, markerscale=(50 / size) ** 0.5)


def derivative(
    posterior: Posterior, lower: float, upper: float, level: float = 0.95, ax: Any = None
) -> Any:
    """The posterior mean of f′ from `lower` to `upper`, with its band at `level`, for one variable."""
    x = np.linspace(lower, upper, 400)
    mean, variance = (np.ravel(part) for part in jax.vmap(posterior.gradient)(x[:, None]))
    reach = (
        stats.t.ppf((1 + level) / 2, posterior.degrees_of_freedom)
        * np.exp(posterior.log_amplitude)
        * np.sqrt(variance)
    )
    ax = _axes(ax, "x", "derivative of f")
    ax.fill_between(x, mean - reach, mean + reach, color="0.85", label=f"{level:.0%} band")
    ax.plot(x, mean, color="black", label="posterior mean")
    ax.axhline(0, color="0.4", linestyle=":", linewidth=1)
    return _legend(ax)


def traces(result: Result, coordinate: int = 0, ax: Any = None) -> Any:
    """One coordinate of the first four TMCMC chains."""
    ax = _axes(ax, "draw", result.names[coordinate])
    for number, (chain, style) in enumerate(zip(result.chains, _LINES, strict=False)):
        ax.plot(chain[:, coordinate], style, linewidth=0.7, label=f"chain {number}")
    return _legend(ax)


def regions(result: Result, level: float = 0.95, ax: Any = None) -> Any:
    """The longest side of the points' credible regions at `level`, stage by stage."""
    ax = _axes(ax, "stage", f"{level:.0%} region / box")
    steps = [i for i, stage in enumerate(result.stages) if stage.tolerance] or [
        len(result.stages) - 1
    ]
    if len(result):
        width = np.where(result.upper > result.lower, result.upper - result.lower, 1)
        boxes = [result.credible_regions(level, step) for step in steps]
        low, middle, high = np.quantile(
            [((b.high - b.low) / width).max(axis=1) for b in boxes], [0, 0.5, 1], axis=1
        )
        ax.fill_between(steps, low, high, color="0.85", label="all points")
        ax.semilogy(steps, middle, "o-", color="black", label="median")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _legend(ax)


def discovery(result: Result, ax: Any = None) -> Any:
    """Points found against evaluations made."""
    ax = _axes(ax, "evaluations", "points found")
    spent, found = zip((0, 0), *((s.evaluations, s.points) for s in result.stages), strict=True)
    ax.step(spent, found, ".-", where="post", color="black")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def number(result: Result, ax: Any = None) -> Any:
    """The posterior of the number of points, where it is above 0.5%."""
    posterior, ax = result.number_posterior, _axes(ax, "number of points", "posterior probability")
    shown = posterior.probability > 0.005
    ax.bar([str(m) for m in posterior.support[shown]], posterior.probability[shown], color="0.4")
    ax.set_xlim(-1.5, shown.sum() + 0.5)
    return ax
