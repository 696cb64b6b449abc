"""The GP's factor in the default search. It guides, and never vetoes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.bayes import gp
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import Survey

NEW_POINTS = 5
"""The most that one stage adds to the GP."""
_FIRST_POINTS, _CAPACITY, _TEST_POINTS = 24, 48, 64
_FLOOR = 2.0
_PRIOR = gp.Prior()
"""The data have been brought to unit size already."""
_FIT_STEPS, _LINEAR_SPREADS, _LARGEST = 25, 4, 1e30
"""The warp is about linear over this many median deviations, and values beyond the last are cut."""
_LEAST_JITTER, _JITTER_ROUNDINGS = 1e-5, 30
_CEILING = 0.9
"""The factor is capped at this quantile of the density, so that no one place draws all the particles."""


class Factor(NamedTuple):
    """The posterior density of a zero gradient, floored, capped and tempered by its `trust`."""

    posterior: gp.Posterior
    ceiling: Numbers
    trust: Numbers

    def log(self, unit: jax.Array) -> jax.Array:
        """The log factor at a point of the unit cube: between -2 and 0."""

        def floored() -> jax.Array:
            excess = jnp.nan_to_num(self.posterior.log_density(unit) - self.ceiling, nan=-_FLOOR)
            return self.trust * jnp.clip(excess, -_FLOOR, 0)

        return jax.lax.cond(self.trust > 0, floored, lambda: jnp.zeros((), unit.dtype))


def _forecast(posterior: gp.Posterior, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    return posterior.gradient(unit)[0], posterior.log_density(unit)


@dataclasses.dataclass(frozen=True)
class Guide:
    """A GP on the unit cube, fitted to asinh((f - centre) / spread), which has f's stationary points."""

    problem: Problem
    model: gp.Model
    tests: Survey
    centre: float
    spread: float
    data: gp.Observations
    length_scales: Numbers
    factor: Factor

    @property
    def size(self) -> int:
        """The number of points that the GP has seen."""
        return int(self.data.mask.sum())

    @classmethod
    def fit(cls, problem: Problem, survey: Survey, model: gp.Model) -> "Guide":
        """Fit to the first points of the survey, and test on the next."""
        x, values = survey.x[:_FIRST_POINTS], survey.value[:_FIRST_POINTS]
        centre = float(np.quantile(values, 0.5, method="lower"))
        spread = (
            _LINEAR_SPREADS * float(np.quantile(np.abs(values - centre), 0.5, method="lower"))
            or 1.0
        )
        data = gp.Observations(
            problem.real(np.zeros((_CAPACITY, problem.dimension))),
            problem.real(np.zeros(_CAPACITY)),
            mask=np.zeros(_CAPACITY, bool),
        )
        data = _extended(problem, data, x, _warp(values, centre, spread))
        scales = gp.fit_length_scales(
            take(data, slice(_FIRST_POINTS)), prior=_PRIOR, model=model, steps=_FIT_STEPS
        )
        later = slice(_FIRST_POINTS, _FIRST_POINTS + _TEST_POINTS)
        tests = survey._replace(x=survey.x[later], gradient=survey.gradient[later])
        factor = _tested(problem, _conditioned(data, scales, model), tests)
        return cls(problem, model, tests, centre, spread, data, scales, factor)

    def learn(self, x: np.ndarray, values: np.ndarray) -> "Guide":
        """The guide after seeing more points, as far as it has room."""
        data = _extended(self.problem, self.data, x, _warp(values, self.centre, self.spread))
        posterior = _conditioned(data, self.length_scales, self.model)
        return dataclasses.replace(
            self, data=data, factor=_tested(self.problem, posterior, self.tests)
        )

    @property
    def room(self) -> int:
        """How many points the next stage may add."""
        return min(NEW_POINTS, _CAPACITY - self.size)


@np.errstate(all="ignore")
def _warp(values: np.ndarray, centre: float, spread: float) -> np.ndarray:
    return np.arcsinh(np.clip((values - centre) / spread, -_LARGEST, _LARGEST))


def _conditioned(data: gp.Observations, length_scales: Numbers, model: gp.Model) -> gp.Posterior:
    """Ample jitter keeps rounding out of the density, so that all devices agree on the weights."""
    rounding = (
        _JITTER_ROUNDINGS
        * _CAPACITY
        * (data.inputs.shape[1] + 2)
        * float(np.finfo(data.inputs.dtype).eps)
    )
    return gp.condition(
        data, length_scales, prior=_PRIOR, model=model, jitter=max(_LEAST_JITTER, rounding)
    )


def _extended(
    problem: Problem, data: gp.Observations, x: np.ndarray, values: np.ndarray
) -> gp.Observations:
    rows = data.mask.sum() + np.arange(len(x))
    data = jax.tree.map(np.copy, data)
    data.inputs[rows], data.values[rows], data.mask[rows] = problem.box.to_unit(x), values, True
    return data


@np.errstate(all="ignore")
def _tested(problem: Problem, posterior: gp.Posterior, tests: Survey) -> Factor:
    """Trust the GP as far as its gradients point the way that the true ones do."""
    forecast = RowMap.of(_forecast, _TEST_POINTS)
    predicted, log_density = forecast(posterior, problem.real(problem.box.to_unit(tests.x)))
    true = tests.gradient / np.abs(tests.gradient).max(axis=1, keepdims=True)
    cosines = (
        np.sum(true * predicted, axis=1)
        / np.linalg.norm(true, axis=1)
        / np.linalg.norm(predicted, axis=1)
    )
    agreement = np.nan_to_num(cosines).sum() / _TEST_POINTS
    log_density = log_density[np.isfinite(log_density)]
    ceiling = np.quantile(log_density, _CEILING) if len(log_density) else 0.0
    return Factor(
        posterior, problem.real(ceiling), problem.real(round(max(2 * agreement - 1, 0), 2))
    )
