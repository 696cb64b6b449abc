"""Checks that do not rest on the model. Each names a place where the list may lack a point."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from gdp_jax.inference.summary import Summary
from gdp_jax.multiscale import turns
from gdp_jax.multiscale.regression import Rows
from gdp_jax.multiscale.turns import Turns
from gdp_jax.numerics import NEVER_ZERO, take

Naming = Callable[[np.ndarray], str]
"""From a place in the unit cube to words."""
_NAMED = 3
_CHANCE = 0.005
"""A check fails about this rarely on data that keep to the model."""
_FEWEST_CYCLES = 4
_MOST_CELLS = 256
"""On a side of the grid on which residuals in two dimensions are summed."""


def unlisted_turns(
    rows: Rows, listed: Summary, box: np.ndarray, indices: range, name: Naming
) -> list[str]:
    """Where the data surely rise and fall, within the box, and no listed point accounts for it."""
    sure = turns.of_data(rows)
    is_wanted = np.isin(sure.index, indices) & (sure.high > box[0]) & (sure.low < box[1])
    missed = take(sure, is_wanted & ~sure.meets(Turns(*listed.cell[..., 0].T, listed.indices)))
    places = [
        f"a {'peak' if index else 'trough'} between {name(low[None])} and {name(high[None])}"
        for low, high, index in zip(*take(missed, slice(_NAMED)), strict=True)
    ]
    if len(missed.low) > _NAMED:
        places.append(f"{len(missed.low) - _NAMED} more")
    advice = "Plot the data there, or give only those rows."
    return (
        [f"The data show {', and '.join(places)}, which the list lacks. {advice}"] if places else []
    )


def faint_cycle(residuals: Rows, name_length: Callable[[float], str]) -> list[str]:
    """A period at which the residuals' periodogram is too high to be noise, by Fisher's test."""
    count, span = len(residuals.x), np.ptp(residuals.x)
    cell = np.round((residuals.x - residuals.x[0]) / span * (count - 1)).astype(int)
    sums = np.bincount(cell, residuals.weights * residuals.y)
    power = np.abs(np.fft.rfft(sums, 2 * count)[2 * _FEWEST_CYCLES :]) ** 2
    if len(power) < 2 or power.max() <= np.log(count / _CHANCE) * max(
        power.mean(), residuals.weights.sum()
    ):
        return []
    period = 2 * count / (2 * _FEWEST_CYCLES + power.argmax()) * span / (count - 1)
    return [
        f"A cycle of period about {name_length(period)} is left in the residuals, too faint for its "
        "peaks to be listed one by one. Fold the data at that period to see it."
    ]


def narrow_bump(x: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float] | None:
    """In two dimensions, the place and the width of the strongest bump in standardised residuals, if it is sure."""
    cells = int(min(2 * len(x) ** 0.5, _MOST_CELLS))
    sums, counts = (np.histogram2d(*x.T, cells, [[0, 1]] * 2, weights=w)[0] for w in (scores, None))
    best = 0.0, None
    for width in 2 ** np.arange(0, np.log2(cells / 8), 0.5):
        total = ndimage.gaussian_filter(sums, width, mode="constant")
        variance = ndimage.gaussian_filter(counts, width / 2**0.5, mode="constant", truncate=6) / (
            4 * np.pi * width**2
        )
        strength = np.abs(total) / np.sqrt(variance + NEVER_ZERO) * (variance > 0)
        excess = strength.max() - np.sqrt(2 * np.log((cells / width) ** 2 / _CHANCE))
        if excess > best[0]:
            place = (np.array(np.unravel_index(strength.argmax(), strength.shape)) + 0.5) / cells
            best = excess, (place, width / cells)
    return best[1]
