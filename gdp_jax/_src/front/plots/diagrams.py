"""A bifurcation diagram."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gdp_jax._src.analyses.bifurcations.diagram import Diagram
from gdp_jax._src.base.checks import check_choice, check_integer
from gdp_jax._src.front.plots.coordinates import COLOURS
from gdp_jax._src.front.plots.frames import labelled, with_legend

_MARKS = {
    "folds": ("fold", "o", "black"),
    "hopfs": ("Hopf", "D", "#F0C040"),
    "crossings": ("crossing", "s", "white"),
}


def draw(diagram: Diagram, ax: Axes | None, coordinate: int | str | None) -> Axes:
    """One coordinate against the parameter, with a colour for each branch."""
    if isinstance(coordinate, str):
        check_choice("coordinate", coordinate, diagram.names)
        coordinate = diagram.names.index(coordinate)
    column = int((diagram.lower < diagram.upper).argmax()) if coordinate is None else coordinate
    check_integer("coordinate", column, -len(diagram.names), len(diagram.names) - 1)
    ax = labelled(ax, "parameter", diagram.names[column])
    for curve, colour in zip(diagram.curves, itertools.cycle(COLOURS)):
        # At a bifurcation the index is that of the more stable side.
        is_stable = (curve.index[:-1] == 0) & (curve.index[1:] == 0)
        for steps in np.split(np.arange(len(is_stable)), np.flatnonzero(np.diff(is_stable)) + 1):
            rows = np.append(steps, steps[-1] + 1) if len(steps) else [0]
            style = "." if not len(steps) else "-" if is_stable[steps[0]] else "--"
            ax.plot(
                curve.parameter[rows],
                curve.vectors[rows, column],
                style,
                color=colour,
                clip_on=False,
            )
    for label, style in ("stable", "-"), ("unstable", "--"):
        ax.plot([], [], style, color="0.3", label=label)
    for name, (label, marker, colour) in _MARKS.items():
        if len(places := getattr(diagram, name)):
            look: dict[str, Any] = {
                "marker": marker,
                "edgecolors": "black",
                "linewidths": 0.6,
                "zorder": 3,
                "clip_on": False,
            }
            ax.scatter(places.parameter, places.vectors[:, column], 28, colour, label=label, **look)
    ax.set_xlim(diagram.interval)
    return with_legend(ax)
