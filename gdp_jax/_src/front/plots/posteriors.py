"""The draws of a posterior, by mode."""

import numpy as np
from matplotlib.axes import Axes

from gdp_jax._src.analyses.posterior.record import Posterior
from gdp_jax._src.front.plots.coordinates import COLOURS, parallel_axes
from gdp_jax._src.front.plots.frames import labelled, with_legend

_BINS, _DOTS = 80, 3_000


def _groups(posterior: Posterior) -> list[tuple[str, str, np.ndarray]]:
    """A label, a colour and the draws of each of the heaviest modes, and then of all the rest."""
    heaviest = np.argsort(-posterior.weights, kind="stable")[: len(COLOURS)]
    groups = [
        (f"mode {row}: {posterior.weights[row]:.1%}", colour, posterior.mode == row)
        for row, colour in zip(heaviest, COLOURS, strict=False)
    ]
    is_other = ~np.isin(posterior.mode, heaviest)
    groups.append((f"elsewhere: {is_other.mean():.1%}", "0.6", is_other))
    return [group for group in groups if group[2].any()]


def draws(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """A histogram in 1-D, a scatter in 2-D, and else a strip of draws for each coordinate."""
    modes, groups = posterior.modes, _groups(posterior)
    free = np.flatnonzero(modes.lower < modes.upper)
    names, x = [modes.names[i] for i in free], posterior.aligned_vectors[:, free]
    if len(free) == 1:
        ax = labelled(ax, names[0], "density")
        labels, colours, members = zip(*groups, strict=True)
        parts = [x[own, 0] for own in members]
        ax.hist(parts, _BINS, density=True, stacked=True, color=colours, label=labels)
        return with_legend(ax)
    if len(free) == 2:
        ax, across, up = labelled(ax, names[0], names[1]), x[:, :1], x[:, 1:]
    else:
        ax, up = parallel_axes(ax, names, x)
        lanes = sum(number * own for number, (*_, own) in enumerate(groups))
        offsets = (lanes + np.random.default_rng(0).random(len(x))) / len(groups) - 0.5
        across = np.arange(len(free)) + 0.7 * offsets[:, None]
    for label, colour, own in groups:
        rows = np.flatnonzero(own[:_DOTS])
        ax.scatter(across[rows], up[rows], 3, colour, linewidths=0, label=label)
    return with_legend(ax, markerscale=4)
