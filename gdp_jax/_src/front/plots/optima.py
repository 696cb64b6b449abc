"""Pictures of a fit: the ends of its runs, and its profiles."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gdp_jax._src.analyses.fits.record import Curve, Profile
from gdp_jax._src.front.plots.coordinates import COLOURS
from gdp_jax._src.front.plots.frames import labelled, with_legend
from gdp_jax._src.search.results.result import Result

_SAME = 1e-5
"""Values that differ by this share of the best are drawn as one."""
_HEIGHT, _PADDING = 3, 0.04
"""A profile is drawn up to this many times the threshold's height over the best, and this share farther to each side."""
_COLUMNS, _PANEL = 3, (3.0, 2.5)


def waterfall(fit: Result, ax: Axes | None = None) -> Axes:
    """The ends of a fit's runs, best first, by their distance from the best value. Each step is an optimum.

    Where the proof needed no runs, it shows the listed optima.
    """
    best, values = fit.best.fun, fit.ends if len(fit.ends) else fit.fun
    gaps = np.abs(values - best)
    is_best = gaps <= (same := _SAME * abs(best) or _SAME * np.median(gaps) or 1)
    side = "below" if fit.method == "maximize" else "above"
    ax = labelled(
        ax,
        f"{'run' if len(fit.ends) else 'optimum'}, best first",
        f"{fit.quantity} {side} the best",
    )
    ranks, size = np.arange(1, len(gaps) + 1), float(np.clip(60 / np.sqrt(max(len(gaps), 1)), 2, 7))
    ax.plot(ranks, gaps, color="0.8", linewidth=0.8)
    for chosen, colour, label in (
        (is_best, COLOURS[1], f"at {best:.8g}"),
        (~is_best, COLOURS[0], "poorer"),
    ):
        if chosen.any():
            ax.plot(
                ranks[chosen],
                gaps[chosen],
                "o",
                color=colour,
                markersize=size,
                label=f"{label} ({chosen.sum():,})",
            )
    least = 10 ** np.floor(np.log10(gaps[~is_best].min() if (~is_best).any() else same))
    ax.set_yscale("symlog", linthresh=least, linscale=0.5)
    ax.set_ylim(-0.3 * least, max(2 * gaps.max(initial=0), least))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return with_legend(ax)


def _panel(profile: Profile, curve: Curve, intervals: np.ndarray, ax: Axes) -> None:
    rise = profile.threshold - profile.best
    for number, (low, high) in enumerate(intervals):
        label = None if number else f"{100 * profile.level:g}% confidence set"
        ax.axvspan(low, high, color=COLOURS[0], alpha=0.18, linewidth=0, label=label)
    ax.axhline(profile.threshold, color=COLOURS[1], linestyle="--", linewidth=1, label="threshold")
    ax.plot(*curve, color="black", linewidth=1.3, marker="o" * (len(curve.x) == 1), label="profile")
    shown = np.flatnonzero(np.abs(curve.fun - profile.best) <= _HEIGHT * abs(rise))
    if len(curve.x) > 1 and len(shown) and rise:
        ends = curve.x[np.clip([shown[0] - 1, shown[-1] + 1], 0, len(curve.x) - 1)]
        reach = np.ptp(curve.x[shown]) or np.ptp(ends)
        ends = ends.clip(curve.x[shown[0]] - reach / 4, curve.x[shown[-1]] + reach / 4)
        ax.set_xlim(ends[0] - _PADDING * reach, ends[1] + _PADDING * reach)
        ax.set_ylim(*sorted([profile.best - 0.1 * rise, profile.best + _HEIGHT * rise]))
    ax.xaxis.set_major_locator(MaxNLocator(4))


def profiles(profile: Profile, ax: Axes | Sequence[Axes] | None = None) -> Axes | np.ndarray:
    """Each coordinate's profile, with the threshold and the confidence set. There is one axes for each, in an array if several."""
    count = len(profile.names)
    columns = 2 if count == _COLUMNS + 1 else min(count, _COLUMNS)
    if ax is None:
        rows = math.ceil(count / columns)
        size = max(_PANEL[0] * columns, 4.5), _PANEL[1] * rows + 0.5
        figure, grid = plt.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False
        )
        for spare in grid.ravel()[count:]:
            spare.remove()
    axes = grid.ravel()[:count] if ax is None else np.ravel(np.array(ax, object))
    if len(axes) != count:
        raise ValueError(f"{count} profiles need as many axes, not {len(axes)}")
    for number, each in enumerate(axes):
        labelled(each, profile.names[number], "" if number % columns else profile.quantity)
        _panel(profile, profile.curves[number], profile.intervals[number], each)
    if ax is None:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
        )
    return axes if count > 1 else axes[0]
