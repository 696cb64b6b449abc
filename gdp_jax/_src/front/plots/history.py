"""Pictures of how a search went, and of its posteriors."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from gdp_jax._src.bayes.gp.posterior import Posterior
from gdp_jax._src.front.plots.frames import labelled, with_legend
from gdp_jax._src.search.results.result import Result, check_chains

_LINES = ("-", "--", ":", "-.")


def derivative(
    posterior: Posterior, lower: float, upper: float, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The posterior mean of f′ from `lower` to `upper`, with its band at `level`, for one variable."""
    x = np.linspace(lower, upper, 400)
    mean, variance = (np.ravel(part) for part in jax.vmap(posterior.gradient)(x[:, None]))
    reach = (
        stats.t.ppf((1 + level) / 2, posterior.degrees_of_freedom)
        * np.exp(posterior.log_amplitude)
        * np.sqrt(variance)
    )
    ax = labelled(ax, "x", "derivative of f")
    ax.fill_between(x, mean - reach, mean + reach, color="0.85", label=f"{level:.0%} band")
    ax.plot(x, mean, color="black", label="posterior mean")
    ax.axhline(0, color="0.4", linestyle=":", linewidth=1)
    return with_legend(ax)


def traces(result: Result, coordinate: int = 0, ax: Axes | None = None) -> Axes:
    """One coordinate of the first four TMCMC chains."""
    check_chains(result.method, result.chains)
    ax = labelled(ax, "draw", result.names[coordinate])
    for number, (chain, style) in enumerate(zip(result.chains, _LINES, strict=False)):
        ax.plot(chain[:, coordinate], style, linewidth=0.7, label=f"chain {number}")
    return with_legend(ax)


def regions(result: Result, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The longest side of the points' credible regions at `level`, stage by stage."""
    ax = labelled(ax, "stage", f"{level:.0%} region / box")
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
    return with_legend(ax)


def discovery(result: Result, ax: Axes | None = None) -> Axes:
    """Points found against evaluations made."""
    ax = labelled(ax, "evaluations", "points found")
    spent, found = zip((0, 0), *((s.evaluations, s.points) for s in result.stages), strict=True)
    ax.step(spent, found, ".-", where="post", color="black")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def number(result: Result, ax: Axes | None = None) -> Axes:
    """The posterior of the number of points, where it is above 0.5%."""
    posterior, ax = (
        result.number_posterior,
        labelled(ax, "number of points", "posterior probability"),
    )
    shown = posterior.probability > 0.005
    ax.bar([str(m) for m in posterior.support[shown]], posterior.probability[shown], color="0.4")
    ax.set_xlim(-1.5, shown.sum() + 0.5)
    return ax
