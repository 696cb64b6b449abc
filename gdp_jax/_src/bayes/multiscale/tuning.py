"""The priors of the components' parameters, and the parameters that are the most probable."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.bayes.multiscale.components import LENGTHS, Component
from gdp_jax._src.bayes.multiscale.regression import Parameters, Regression

BASELINE = (0.25, 1.2)
"""The median of the baseline's length scale, and the standard deviation of its logarithm."""
_DETAIL = (0.02, 2.5)
"""The same for any further global component."""
_AMPLITUDE = (0.7, 2.0)
"""The same for a global amplitude, as a share of the spread of the values."""
_NOISE = (0.2, 2.0)
"""The same for the noise."""
_TALLEST = 30.0
"""A global amplitude above this would only let a smooth component strain after narrow lines."""
_LINE_LENGTHS = (1.5, 3.0)
"""In knots. A local component any stiffer would fix the place of its peak, whatever the data said."""
_REACH = (np.log(30), np.log(2))
"""One tuning moves a log amplitude and a log length by at most these, so that the knots still suit."""
_NOISE_REACH, FEW_ROWS = np.log(1.5), 32
"""The log of the noise stays this near to what differences give, or what is not yet fitted would pass
for noise. With few rows the differences are mostly signal, so the room grows."""
_CLOSE_ENOUGH, _MOST_STEPS = 0.03, 30
"""The gain of two steps, for each component, at which tuning stops; and a limit on its steps."""


class Prior(NamedTuple):
    """Independent normal laws for the entries of a flat vector of parameters."""

    mean: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, regression: Regression) -> "Prior":
        """Local components have flat priors. The second component is the baseline."""
        components = regression.components
        noise = np.log(_NOISE[0] / regression.typical_noise), _NOISE[1] ** -2
        laws = np.zeros((2, len(components), 2))
        for number, each in enumerate(components):
            if number and not each.is_local:
                median, deviation = BASELINE if number == 1 else _DETAIL
                laws[0, number] = np.log(_AMPLITUDE[0]), _AMPLITUDE[1] ** -2
                laws[1, number] = np.log(median / each.spacing), deviation**-2
        return cls(*np.vstack([laws.reshape(-1, 2), noise]).T)

    def log_density(self, vector: Numbers) -> Numbers:
        """Up to a constant."""
        return -(self.precision @ (vector - self.mean) ** 2) / 2


def unflattened(vector: np.ndarray) -> Parameters:
    """The inverse of `np.hstack`."""
    amplitudes, lengths = vector[:-1].reshape(2, -1)
    return Parameters(amplitudes, lengths, vector[-1])


def log_posterior(
    regression: Regression, prior: Prior, vector: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log density of flat parameters, and its gradient."""
    evidence, gradient = regression.evidence_and_gradient(unflattened(vector))
    pull = prior.precision * (prior.mean - vector)
    return evidence + prior.log_density(vector), np.hstack(gradient) + pull


def _bounds(
    components: Sequence[Component], start: np.ndarray, noise_reach: float, is_stiff: bool
) -> np.ndarray:
    """(parameters, 2)."""
    reach = np.outer(_REACH, np.arange(len(components)) > 0).ravel()
    bounds = start[:-1, None] + np.outer(reach, [-1, 1])
    tallest = np.log([np.inf if each.is_local else _TALLEST for each in components])
    bounds[: len(components)] = bounds[: len(components)].clip(max=tallest[:, None])
    if is_stiff:
        held = len(components) + np.flatnonzero([not each.is_local for each in components])
        bounds[held, 0] = start[held]
    ranges = np.log([_LINE_LENGTHS if each.is_local else LENGTHS for each in components])
    bounds[len(components) :] = bounds[len(components) :].clip(ranges[:, :1], ranges[:, 1:])
    return np.vstack([bounds, [-noise_reach, noise_reach]])


def most_probable(
    regression: Regression,
    noise: float,
    learns_noise: bool,
    is_stiff: bool,
    is_late: Callable[[], bool],
) -> tuple[Parameters, float]:
    """The best parameters near those that the components hold, by L-BFGS-B, and their log density."""
    components = regression.components
    prior, start = Prior.of(regression), np.hstack(Parameters.of(components, noise))
    # Roughly the inverse standard error of each parameter.
    scales = np.array([2 if each.is_local else max(each.length**-0.5, 1) for each in components])
    scales = np.hstack([scales, 2 * scales, (2 * regression.count) ** 0.5])
    noise_reach = learns_noise * (_NOISE_REACH + (FEW_ROWS / regression.count) ** 2)
    bounds = _bounds(components, start, noise_reach, is_stiff)
    best, heights, unit = (-np.inf, start), [-np.inf], 0.0

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, unit
        height, gradient = log_posterior(regression, prior, scaled / scales)
        best = max(best, (height, scaled / scales), key=lambda pair: pair[0])
        # The first step is the gradient, which is cut down so that no parameter moves by more than 1.
        unit = unit or max(np.abs(gradient / scales**2).max(), 1)
        return -height / unit, -gradient / scales / unit

    def check(_: np.ndarray) -> None:
        heights.append(best[0])
        gain = heights[-1] - heights[max(len(heights) - 3, 0)]
        if is_late() or gain < _CLOSE_ENOUGH * len(components):
            raise StopIteration

    with contextlib.suppress(np.linalg.LinAlgError):
        optimize.minimize(
            objective,
            start.clip(*bounds.T) * scales,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds * scales[:, None],
            callback=check,
            options={"maxiter": _MOST_STEPS, "maxls": 5, "ftol": 0, "gtol": 0},
        )
    return unflattened(best[1]), best[0]
