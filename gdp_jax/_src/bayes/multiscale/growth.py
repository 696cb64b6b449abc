"""Choose the components: add what the residuals ask for, and keep what the evidence pays for.

A few lines and an even ripple can explain the same data, and whichever comes first hides the other.
So the model is grown twice, once with ripples first and once with lines first.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gdp_jax._src.base.numerics import NEVER_ZERO
from gdp_jax._src.bayes.multiscale import components as prior
from gdp_jax._src.bayes.multiscale import noise, tuning
from gdp_jax._src.bayes.multiscale.components import Component
from gdp_jax._src.bayes.multiscale.fitting import SCALE_COST, Fitter, Model
from gdp_jax._src.bayes.multiscale.regression import Rows
from gdp_jax._src.bayes.multiscale.scans import Scan, steepest_edge
from gdp_jax._src.bayes.multiscale.turns import Turns

Move = Callable[[Fitter, Model], Model]
"""It gives the model itself if it has nothing to try."""
_WORTH_TRYING = 3.5
"""Standard errors by which a bump must stand out for the evidence to be asked about it."""
_LEAST_GAIN = 0.005
"""Log evidence that ripples must bring for each length scale. Less is a small error in the noise's law."""
_MOST_SCALES, _MOST_EDGES, _MOST_ROUNDS = 3, 4, 24
"""Each global component, and each edge, widens the front of the factorisation."""
_SHARPER = (1, 3, 9)
"""An edge is tried at its width in the fit over each of these, as the fit blurs it."""
_BESIDE = 3
"""Lines within this many widths of an edge are taken to have been imitating it."""
_MANY_CROSSINGS, _EVEN = 32, 4.5
"""The second is a kurtosis: a wave has 1.5, a stationary GP 3, and sparse lines far more."""
_PATIENCE = 4
"""New weights can undo what a move gained. A growth ends if none of so many last models was its best."""
_CATCHING_UP = 4
"""A growth is given up if it is further behind the other than this many of its last gains."""


def _best(models: Iterable[Model]) -> Model:
    return max(models, key=lambda model: model.score)


def _smooth(fitter: Fitter) -> list[Component]:
    """The trend, and a baseline as the prior expects it."""
    return [prior.trend(), prior.everywhere(1.0, tuning.BASELINE[0], fitter.finest)]


def _retuned(fitter: Fitter, model: Model) -> Model:
    return model if model.is_settled else fitter.reweighted(model)


def _with_lines(fitter: Fitter, model: Model) -> Model:
    """A local component on each bump of the residuals."""
    bumps = Scan(model.residuals).bumps(_WORTH_TRYING)
    if not len(bumps.centre):
        return model
    lines = [prior.line(*bump) for bump in zip(*bumps, strict=True)]
    return fitter.tuned([*model.components, *lines], model.rows, model.noise, is_stiff=True)


def _with_scale(fitter: Fitter, model: Model) -> Model:
    """One more global component, at the scale of the residuals' ripples."""
    gain, length, amplitude = Scan(model.residuals).ripples()
    scales = sum(not each.is_local for each in model.components)
    if gain < max(SCALE_COST, _LEAST_GAIN / length) or scales > _MOST_SCALES:
        return model
    detail = prior.everywhere(amplitude, length, fitter.finest)
    return fitter.tuned([*model.components, detail], model.rows, model.noise)


def _without_scale(fitter: Fitter, model: Model) -> Model:
    """One global component fewer, if there are two."""
    scales = [each for each in model.components[1:] if not each.is_local]
    if len(scales) < 2:
        return model
    globals_first = sorted(model.components, key=lambda each: each.is_local)
    rests = ([each for each in globals_first if each is not gone] for gone in scales)
    return _best(fitter.tuned(rest, model.rows, model.noise) for rest in rests)


def _with_edge(fitter: Fitter, model: Model) -> Model:
    """An edge in place of the lines and the short scales that have been imitating it."""
    known = [each.centre for each in model.components if each.is_edge]
    found = steepest_edge(fitter.x, model.fitted, known)
    if found is None:
        return model
    centre, width, height = found
    kept = _smooth(fitter) + [
        each
        for each in model.components
        if each.is_edge or abs(each.centre - centre) > _BESIDE * (each.taper + width)
    ]
    edges = (prior.edge(centre, max(width / k, fitter.finest / 2), height) for k in _SHARPER)
    return _best(
        fitter.tuned([*kept, edge], model.rows, model.noise, is_stiff=True) for edge in edges
    )


_RIPPLES_FIRST = (_with_scale, _retuned, _with_lines, _without_scale)
_LINES_FIRST = (_with_lines, _retuned, _with_scale, _without_scale)


def _grown(fitter: Fitter, model: Model, moves: Sequence[Move], rival: float) -> Model:
    """Make the first move that helps, until none does or the `rival` score is out of reach."""
    scores = [model.score]
    for _ in range(_MOST_ROUNDS):
        tried = (move(fitter, model) for move in moves if not fitter.is_late())
        better = next((new for new in tried if new.is_better_than(model)), None)
        if better is None:
            break
        model, last = fitter.reweighted(better), model
        scores.append(model.score)
        if np.argmax(scores) < len(scores) - _PATIENCE:
            break
        if rival - model.score > _CATCHING_UP * (max(model.score, better.score) - last.score):
            break
    return model


def _is_even(detail: np.ndarray) -> bool:
    """Whether a curve crosses zero often, and is about as large everywhere. Lines would then not pay."""
    crossings = int(np.count_nonzero(np.diff(detail > 0)))
    return crossings > _MANY_CROSSINGS and np.mean(detail**4) < _EVEN * np.mean(detail**2) ** 2


def _better_growth(fitter: Fitter) -> Model:
    """The better of the two growths, with any edges that improve it."""
    flat = np.zeros(len(fitter.y))
    rows = fitter.weighted(flat, ~noise.outliers(fitter.weighted(flat, flat == 0)))
    stiff = fitter.tuned(_smooth(fitter), rows, 0.0, is_stiff=True)
    best = _grown(fitter, fitter.reweighted(stiff), _RIPPLES_FIRST, -np.inf)
    if not _is_even(best.fitted - stiff.fitted):
        best = _best([best, _grown(fitter, stiff, _LINES_FIRST, best.score)])
    for _ in range(_MOST_EDGES):
        if fitter.is_late() or (edged := _with_edge(fitter, best)) is best:
            break
        if edged.score < best.score - len(rows.y):  # It misses by more than the noise.
            break
        edged = _grown(fitter, edged, _LINES_FIRST, best.score)
        if not edged.is_better_than(best):
            break
        best = edged
    return best


def regrown(fitter: Fitter, components: Sequence[Component], rows: Rows) -> Model:
    """The best model that is found from these components, with a baseline if they lack one."""
    has_baseline = any(not each.is_local for each in components[1:])
    start = sorted(components, key=lambda each: each.is_local)
    model = fitter.tuned(start if has_baseline else [*_smooth(fitter), *start[1:]], rows, 0.0)
    return _grown(fitter, model, _LINES_FIRST, -np.inf)


def grow(fitter: Fitter) -> tuple[Fitter, Model]:
    """The best model that is found under independent noise, and the fitter that gave it.

    If the rows scatter more than the noise that was given, the excess is either noise or signal. The
    evidence decides, or else a component as fine as the rows would make a peak of every other one.
    """
    fitters = [fitter]
    if fitter.deviations is not None:
        shown = noise.deviations(fitter.x, fitter.y, 0 * fitter.y, fitter.least_noise)
        if (excess := np.median(shown / fitter.deviations)) > noise.MISSTATED:
            fitters.append(dataclasses.replace(fitter, deviations=excess * fitter.deviations))
    return max(((each, _better_growth(each)) for each in fitters), key=lambda pair: pair[1].score)


def _best_line(residuals: Rows, sign: int) -> Component:
    """A line for a stretch that rises and then falls, or the reverse."""
    span = np.ptp(residuals.x)
    width = span / 6
    centres = residuals.x[0] + span * np.linspace(0.1, 0.9, 17)
    shapes = np.exp(-(((residuals.x - centres[:, None]) / width) ** 2) / 2)
    errors = (shapes**2 @ residuals.weights + NEVER_ZERO) ** -0.5
    scores = sign * shapes @ (residuals.weights * residuals.y) * errors
    best = scores.argmax()
    return prior.line(centres[best], width, max(scores[best], _WORTH_TRYING) * errors[best])


def with_lines_at(fitter: Fitter, model: Model, turns: Turns) -> Model:
    """The model with a local component on each turn, whether or not the evidence asks for it."""
    firsts, ends = fitter.x.searchsorted(turns.low), fitter.x.searchsorted(turns.high, "right")
    residuals = model.residuals
    lines = [
        _best_line(residuals.part(slice(first, end)), 2 * index - 1)
        for first, end, index in zip(firsts, ends, turns.index, strict=True)
    ]
    return fitter.tuned([*model.components, *lines], model.rows, model.noise, len(lines))
