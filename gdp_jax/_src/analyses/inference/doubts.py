"""Checks that do not rest on the model. Each names a place where the list may lack a point."""

from collections.abc import Callable, Sequence

import numpy as np

from gdp_jax._src.analyses.inference.peaks import turns_of
from gdp_jax._src.analyses.inference.summary import Summary
from gdp_jax._src.base.numerics import take
from gdp_jax._src.bayes.multiscale import turns
from gdp_jax._src.bayes.multiscale.regression import Rows

Naming = Callable[[np.ndarray], str]
"""From a place in the unit cube to words."""
_NAMED = 3
_CHANCE = 0.005
"""A check fails about this rarely on data that keep to the model."""
_FEWEST_CYCLES = 4


def unlisted_turns(
    rows: Rows, listed: Summary, box: np.ndarray, indices: range, name: Naming
) -> list[str]:
    """Where the data surely rise and fall, within the box, and no listed point accounts for it."""
    sure = turns.of_data(rows)
    is_wanted = np.isin(sure.index, indices) & (sure.high > box[0]) & (sure.low < box[1])
    missed = take(sure, is_wanted & ~sure.meets(turns_of(listed)))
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


def narrow_bumps(places: Sequence[np.ndarray], name: Naming) -> list[str]:
    """The places that were fitted on their own."""
    if not places:
        return []
    return [
        f"The surface has detail too narrow for the fit of the whole, near {' and '.join(map(name, places))}. "
        "The rows there were fitted on their own, and fainter detail of that size may be missing."
    ]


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
