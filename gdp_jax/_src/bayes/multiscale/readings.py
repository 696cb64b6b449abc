"""Are the ripples of a fit signal, or noise that is correlated? The evidence decides, or says that it cannot."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from gdp_jax._src.bayes.multiscale import colours, growth, noise
from gdp_jax._src.bayes.multiscale.colours import Coloured
from gdp_jax._src.bayes.multiscale.components import Component
from gdp_jax._src.bayes.multiscale.fitting import Fitter, Model
from gdp_jax._src.bayes.multiscale.regression import Parameters, Regression

_SLOWEST, _FEWEST_SCALES = 20, 50
"""A global component may be noise if its length scale is under the first in rows, and fits this many times."""
_CLIPPED = 3.5
"""Standard deviations at which a first estimate of the noise is cut off, as it may still hold lines."""
_WORTH_TRYING, _FEWEST_ROWS = 1.0, 32
_UNEQUAL = 0.02
"""The gain in log likelihood a row for which correlated noise has a level that varies."""
_MOST_ROUNDS, _SETTLED = 3, 0.1
"""The curve and the noise are fitted in turn, until the log of the noise's power moves by less than this."""
_TIE, _MANY_TIMES = 0.03, 30
"""Readings are tied if their log evidences are within this much a row, as neither model is quite true; and
if the data span this many correlation times, as noise would."""
_LEAST_SHARE = 1 / 16


class Reading(NamedTuple):
    """A model, and its posterior probability."""

    fitter: Fitter
    model: Model
    share: float = 1.0
    coloured: Coloured | None = None
    """The law of its rows that were not set aside, if they are correlated."""


def _peelings(fitter: Fitter, model: Model) -> list[tuple[list[Component], np.ndarray]]:
    """The components, and what they leave of the rows: as they are, and without each finest global one in turn."""
    slowest = min(_SLOWEST * fitter.finest, 1 / _FEWEST_SCALES)
    parts, is_used = model.components, model.rows.weights > 0
    fine = [n for n, each in enumerate(parts) if not each.is_local and each.length < slowest]
    found = [(list(parts), (model.rows.y - model.fitted)[is_used])]
    if fine:
        regression = Regression(parts, model.rows)
        mean = regression.condition(Parameters.of(parts, model.noise))[0].mean()
        for number in sorted(fine, key=lambda n: parts[n].length):
            ripples = regression.basis.function(mean * (regression.owner == number))(
                fitter.x[is_used]
            )
            kept, rest = found[-1]
            found.append(([each for each in kept if each is not parts[number]], rest + ripples))
    return found


def _coloured(fitter: Fitter, model: Model, rest: np.ndarray) -> Coloured:
    """The law of what a model leaves."""
    is_used = model.rows.weights > 0
    if fitter.deviations is not None:
        return colours.likeliest(rest, fitter.deviations[is_used])
    equal = colours.likeliest(rest, np.ones(len(rest)))
    shape = noise.deviations(fitter.x[is_used], rest, model.fitted[is_used], fitter.least_noise)
    unequal = colours.likeliest(rest, shape) if np.ptp(shape) else equal
    return unequal if unequal.log_density > equal.log_density + _UNEQUAL * len(rest) else equal


def _as_noise(fitter: Fitter, model: Model) -> tuple[list[Component], Coloured] | None:
    """The fewest components that leave what could be correlated noise, and its law."""
    for parts, rest in reversed(_peelings(fitter, model)):
        shape = model.rows.weights[model.rows.weights > 0] ** -0.5
        limit = _CLIPPED * stats.median_abs_deviation(rest / shape, scale="normal") * shape
        if not limit.all():
            return None
        coloured = _coloured(fitter, model, rest := np.clip(rest, -limit, limit))
        if coloured.gain < _WORTH_TRYING:
            return None
        given = np.inf if fitter.deviations is None else fitter.deviations[model.rows.weights > 0]
        is_allowed = np.median(coloured.deviations / given) < noise.MISSTATED
        if is_allowed and not colours.swings(rest / coloured.deviations, coloured.colour):
            return parts, coloured
    return None


def _power(coloured: Coloured) -> float:
    return float(np.log(coloured.colour.time * np.median(coloured.deviations) ** 2))


def _correlated(white: Reading) -> Reading | None:
    """The best model under correlated noise. Its score has that noise's own likelihood, and not the envelope's."""
    fitter, model, is_used = white.fitter, white.model, white.model.rows.weights > 0
    found, last = _as_noise(fitter, model), None
    for _ in range(_MOST_ROUNDS):
        if found is None or (last and abs(_power(found[1]) - _power(last)) < _SETTLED):
            break
        parts, last = found
        correlation, level = last.colour.envelope()
        deviations = level * np.interp(fitter.x, fitter.x[is_used], last.deviations)
        fitter = dataclasses.replace(fitter, deviations=deviations, correlation=correlation)
        model = growth.regrown(fitter, parts, fitter.weighted(model.fitted, is_used))
        found = None if fitter.is_late() else _as_noise(white.fitter, model)
    if last is None or model.score == -np.inf:
        return None
    rest = (model.rows.y - model.fitted)[is_used]
    coloured = _coloured(white.fitter, model, rest)
    if not colours.is_normal(rest / coloured.deviations, coloured.colour):
        return None
    score = model.score + coloured.log_density - model.residuals.log_density()
    return Reading(fitter, model._replace(score=score), 1.0, coloured)


def readings(fitter: Fitter) -> list[Reading]:
    """One with correlated noise, one with white noise, or both in that order."""
    white = Reading(*growth.grow(fitter))
    rows, model = len(fitter.y), white.model
    if fitter.counts or rows < _FEWEST_ROWS or model.score == -np.inf:
        return [white]
    other = _correlated(white)
    if other is None or other.coloured is None:
        return [white]
    if fitter.is_late():
        return [other]
    odds, colour = other.model.score - model.score, other.coloured.colour
    if colour.time * _MANY_TIMES < rows and (odds < 0 or colour.is_smooth):
        odds = min(odds + _TIE * rows, 0)
    elif colour.is_smooth:
        return [white]
    share = float(special.expit(odds))
    both = other._replace(share=share), white._replace(share=1 - share)
    return [each for each in both if each.share >= _LEAST_SHARE]
