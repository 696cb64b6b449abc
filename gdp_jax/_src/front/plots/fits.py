"""The data and the fit behind a result of `infer`."""

import dataclasses
import datetime
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import stats

from gdp_jax._src.front.plots.frames import labelled
from gdp_jax._src.search.results.fits import Fit
from gdp_jax._src.search.results.result import Result

SIGNAL_SIZE = (10.0, 5.0)
"""In inches."""
_LAYOUT_PASSES = 2
"""The slope's panel changes size with its parent, so a layout takes a few passes to make room for it."""
_LEVEL, _REGION = 0.9, "#D55E00"


def _band(ax: Axes, x: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> None:
    reach = stats.norm.ppf((1 + _LEVEL) / 2) * deviation
    ax.fill_between(x, mean - reach, mean + reach, color="#9CC3DF", linewidth=0, zorder=2)
    ax.plot(x, mean, color="black", linewidth=0.8)


def _show_dates(result: Result, ax: Axes) -> None:
    if result.calendar and result.calendar.are_durations:
        ax.set_xlabel(f"{ax.get_xlabel()} (days)", parse_math=False)
    elif result.calendar:
        zone = getattr(result.calendar.from_days(result.lower), "tz", datetime.UTC)
        locator = dates.AutoDateLocator(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def show_fit(result: Result, fit: Fit, ax: Axes) -> None:
    """The data and each point's region. A curve also gets its band, and its slope in a panel below."""
    regions = dataclasses.replace(result, calendar=None).credible_regions(_LEVEL)
    size = float(np.clip(2000 / len(fit.y), 1.5, 14))
    style: dict[str, Any] = {"color": _REGION, "label": f"{_LEVEL:.0%} region"}
    if fit.x.shape[1] == 2:
        dots = ax.scatter(
            fit.x[:, 0], fit.x[:, 1], size, fit.y, cmap="Greys", edgecolors="0.6", linewidths=0.2
        )
        ax.figure.colorbar(dots, ax=ax).set_label(fit.y_name, parse_math=False)
        for low, high in zip(regions.low, regions.high, strict=True):
            ax.add_patch(Rectangle(low, *(high - low), fill=False, zorder=4, **style))
            style.pop("label", None)
        return
    curve, below = fit.curve, ax.inset_axes((0, -0.4, 1, 0.35), sharex=ax)
    ax.scatter(fit.x[:, 0], fit.y, size, "0.65", linewidths=0, zorder=1)
    _band(ax, curve.x, curve.value, curve.value_deviation)
    _band(labelled(below, ax.get_xlabel(), "slope"), curve.x, curve.slope, curve.slope_deviation)
    below.axhline(0, color="0.4", linestyle=":", linewidth=1)
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)
    ax.hlines(result.fun, regions.low[:, 0], regions.high[:, 0], linewidth=2.5, zorder=2.5, **style)
    _show_dates(result, below)
    if isinstance(ax.figure, Figure) and (engine := ax.figure.get_layout_engine()):
        for _ in range(_LAYOUT_PASSES):
            engine.execute(ax.figure)
