"""In two dimensions, look for narrow bumps that a fit has left in its residuals, and fit each on its own."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from gdp_jax._src.analyses.inference import summary
from gdp_jax._src.analyses.inference.findings import Findings
from gdp_jax._src.analyses.inference.hyperparameters import Sample
from gdp_jax._src.analyses.inference.roots import DrawnRoots
from gdp_jax._src.base.numerics import NEVER_ZERO, stack_rows, take

_CHANCE = 0.005
"""Noise alone shows a bump about this rarely."""
_MOST_CELLS = 256
"""On a side of the grid on which the residuals are summed."""
_MOST_BUMPS, _REACH, _FEWEST_ROWS = 4, 4.0, 64
"""A bump's window reaches this many of its widths to each side, or as far as holds this many rows."""
Mean = Callable[[np.ndarray], np.ndarray]


def strongest(x: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The place and the width of the strongest bump in standardised residuals, if it is sure."""
    cells = int(min(2 * len(x) ** 0.5, _MOST_CELLS))
    sums, counts = (np.histogramdd(x, cells, [(0, 1)] * 2, weights=w)[0] for w in (scores, None))
    best: tuple[float, tuple[np.ndarray, float] | None] = 0.0, None
    for width in 2 ** np.arange(0, np.log2(cells / 8), 0.5):
        total = ndimage.gaussian_filter(sums, width, mode="constant")
        # The square of a Gaussian filter is a narrower one.
        variance = ndimage.gaussian_filter(counts, width / 2**0.5, mode="constant", truncate=6)
        strength = (
            np.abs(total) * (variance > 0) / np.sqrt(variance / (4 * np.pi * width**2) + NEVER_ZERO)
        )
        if strength.max() > max(best[0], np.sqrt(2 * np.log((cells / width) ** 2 / _CHANCE))):
            place = (np.array(np.unravel_index(strength.argmax(), strength.shape)) + 0.5) / cells
            best = strength.max(), (place, width / cells)
    return best[1]


def _patched(whole: Mean, part: Mean, window: np.ndarray, x: np.ndarray) -> np.ndarray:
    values, is_in = np.array(whole(x)), summary.inside(x, window)
    values[is_in] = part((x[is_in] - window[0]) / np.ptp(window, axis=0))
    return values


def _joined(whole: Findings, part: Findings, window: np.ndarray) -> Findings:
    """The findings of the whole, with the listed points of a window's own fit in place of their twins."""
    low, side = window[0], np.ptp(window, axis=0)
    new, errors = take((part.found, part.value_errors), part.found.is_clear)
    new = new._replace(
        roots=new.roots.within(low, side),
        cell=low + side * new.cell,
        places=low + side * new.places,
    )

    def is_other(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        is_twin = summary.inside(x[:, None], new.cell) & (indices[:, None] == new.indices)
        return ~is_twin.any(axis=1)

    old = take(
        (whole.found, whole.value_errors), is_other(whole.found.roots.x, whole.found.indices)
    )
    found, errors = stack_rows([old, (new, errors)])
    point, draw = np.nonzero(np.isfinite(new.places[..., 0]))
    drawn = [
        take(whole.drawn, is_other(whole.drawn.x, whole.drawn.indices)),
        DrawnRoots(new.places[point, draw], new.indices[point], draw),
    ]
    mean = functools.partial(_patched, whole.estimate.mean, part.estimate.mean, window)
    return Findings(whole.estimate._replace(mean=mean), found, stack_rows(drawn), errors, None)


def looked_into(
    findings: Findings,
    sample: Sample,
    fit: Callable[[Sample], Findings],
    must_stop: Callable[[], object],
) -> Findings:
    """The findings with those of a `fit` round each bump."""
    x, scores = np.asarray(sample.data.inputs), findings.estimate.residuals.copy()
    places: list[np.ndarray] = []
    while len(places) < _MOST_BUMPS and (bump := strongest(x, scores)):
        places.append(bump[0])
        if must_stop():
            break
        gaps = np.sort(np.abs(x - bump[0]).max(axis=1))
        reach = max(_REACH * bump[1], gaps[:_FEWEST_ROWS][-1])
        window = np.array([bump[0] - reach, bump[0] + reach]).clip(0, 1)
        is_in, side = summary.inside(x, window), np.ptp(window, axis=0)
        data, *noises = take(sample[:3], is_in)
        slopes = None if data.gradients is None else data.gradients * side
        data = data._replace(inputs=(data.inputs - window[0]) / side, gradients=slopes)
        findings = _joined(
            findings, fit(Sample(data, noises[0], noises[1], sample.is_known)), window
        )
        scores[is_in] = 0
    estimate = findings.estimate
    residuals = (sample.data.values - estimate.mean(x)) / estimate.deviations
    return findings._replace(estimate=estimate._replace(residuals=residuals), bumps=places)
