"""Points of more than two dimensions, compared coordinate by coordinate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gdp_jax._src.front.plots.frames import labelled
from gdp_jax._src.search.results.result import Result

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""Okabe and Ito's, which suit colour-blind readers."""
_NAMED, _MOST_LINES = 16, 2_000
"""At most so many coordinates are named, and so many points drawn."""
_ALIKE = 1e-6
"""Rows that differ by less than this share of the box in a coordinate are drawn level."""


def parallel_axes(
    ax: Axes | None, names: Sequence[str], x: np.ndarray, least: np.ndarray | float = 0
) -> tuple[Axes, np.ndarray]:
    """An upright axis for each coordinate, which spans the rows of x; and each row's heights on them.

    A range below `least` counts as none.
    """
    ax = labelled(ax, "", "", (float(np.clip(0.8 * len(names), 6.4, 12)), 4.8))
    low, high = (x.min(axis=0), x.max(axis=0)) if len(x) else np.zeros((2, len(names)))
    is_level = high - low <= least
    named = np.arange(len(names))[:: -(-len(names) // _NAMED)]
    ax.vlines(named, 0, 1, "0.85", linewidth=0.8, zorder=0)
    for i in named:
        for height, end, side in (-0.03, low[i], "top"), (1.03, high[i], "bottom"):
            digits = (
                3 + int(np.log10(max(abs(end) / (high[i] - low[i]), 1))) if not is_level[i] else 3
            )
            shown = 0 if abs(end) <= np.broadcast_to(least, low.shape)[i] else end
            ax.text(i, height, f"{shown:.{digits}g}", ha="center", va=side, fontsize="small")
    ax.set_xticks(named, [names[i] for i in named], rotation=30, ha="right", parse_math=False)
    ax.set(yticks=[], ylim=(-0.1, 1.1), xlim=(-0.6, len(names) - 0.4))
    return ax, np.where(is_level, 0.5, (x - low) / np.where(is_level, 1, high - low))


def compared(result: Result, free: np.ndarray, ax: Axes | None) -> Axes:
    """A line for each point. The first few have colours, and their kinds and values in the legend."""
    x, sides = result.vectors[:_MOST_LINES, free], (result.upper - result.lower)[free]
    ax, heights = parallel_axes(ax, [result.names[i] for i in free], x, _ALIKE * sides)
    across = np.arange(len(free))
    for row, colour in zip(range(len(x)), COLOURS, strict=False):
        label = f"{row}: {result.kind[row]}" + f", f = {result.fun[row]:.6g}" * (
            result.method != "roots"
        )
        style = "o-" if row else "D-"
        ax.plot(
            across,
            heights[row],
            style,
            color=colour,
            linewidth=1.2 if row else 2.5,
            markersize=4,
            zorder=10 - row,
            label=label,
        )
    if len(rest := heights[len(COLOURS) :]):
        lines = [np.column_stack([across, each]) for each in rest]
        label = f"the next {len(rest):,}"
        ax.add_collection(
            LineCollection(lines, colors="0.75", linewidths=0.6, zorder=1, label=label)
        )
    return ax
