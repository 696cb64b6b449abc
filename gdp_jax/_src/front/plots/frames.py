"""What every picture has: axes and a legend."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def labelled(
    ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] | None = None
) -> Axes:
    """The axes, or new ones, with labels that are not read as mathematics."""
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    return ax


def with_legend(ax: Axes, ncols: int = 5, **style: Any) -> Axes:
    """The axes with a legend above them, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=ncols,
            frameon=False,
            columnspacing=1,
            handletextpad=0.3,
            fontsize="small",
            **style,
        )
    return ax
