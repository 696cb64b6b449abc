"""The GP of an expensive search. It lives in the unit cube, and needs JAX in float64."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from scipy import spatial

from gdp_jax import gp
from gdp_jax.hardware import in_float64
from gdp_jax.inference import compiled, hyperparameters
from gdp_jax.inference.ensemble import Ensemble, fit
from gdp_jax.inference.hyperparameters import Sample
from gdp_jax.inference.roots import Roots, of_mean
from gdp_jax.numerics import own_settings, power_of_two, take
from gdp_jax.parallel import Team

_JITTER = 1e-11
_PRIOR = gp.Prior(1e-3, 1e-3)
_POOLED_ROWS = 128
"""The hyperparameters that only steer the calls are fitted to this many rows."""
_TRIAL_NOISES = np.geomspace(1e-8, 1, 9).tolist()
_PLAINLY_LIKELIER, _LIKELIER_PER_VALUE = 4.0, 0.1
"""A gain in log likelihood beyond these says noise, and not just a function that is hard to fit."""
_evidence = jax.jit(
    functools.partial(gp.log_marginal_likelihood, prior=_PRIOR, jitter=_JITTER),
    static_argnames="model",
)
_LEAST_ROWS, _FIT_STEPS, _STARTS_PER_DIMENSION = 64, 20, 64
_LINEAR_KNEE, _KNEES = 1e3, (1, 4)
"""Knees of a warp: in spans of the values, which leaves them as they are; and in widths of their bulk."""
_ACCURACIES = {"noisy": 2e-2, "values": 5e-3, "gradients": 5e-4}
"""What a few hundred calls of each sort can give."""
_CLOSE_BY = 10
"""Accuracies from a point, within which f must have been called."""
_LONGER_SCALES, _PLAIN_SCALES = (1, 2, 4), (0.1, 0.3)
"""Noise makes an exact fit choose short length scales, so these multiples of them are tried, and these shares of the box."""


class Warp(NamedTuple):
    """f to asinh((f - `floor`) / `knee`) / `gain`, which keeps stationary points and their kinds."""

    floor: float
    knee: float
    gain: float

    def apply(self, value: np.ndarray) -> np.ndarray:
        """The warped value."""
        return np.arcsinh((value - self.floor) / self.knee) / self.gain

    def slope(self, value: np.ndarray) -> np.ndarray:
        """The derivative of `apply`."""
        return 1 / np.hypot(value - self.floor, self.knee) / self.gain

    def undo(self, warped: np.ndarray) -> np.ndarray:
        """The inverse of `apply`."""
        return self.floor + self.knee * np.sinh(warped * self.gain)

    def observations(self, data: gp.Observations) -> gp.Observations:
        """Warped data, padded to one of a few sizes."""
        gradients = (
            None if data.gradients is None else data.gradients * self.slope(data.values)[:, None]
        )
        spare = power_of_two(max(len(data.values), _LEAST_ROWS)) - len(data.values)
        warped = gp.Observations(data.inputs, self.apply(data.values), gradients)
        return jax.tree.map(
            lambda a: np.concatenate([a, np.full((spare, *a.shape[1:]), np.nan)]), warped
        )


def _warps(values: np.ndarray) -> list[Warp]:
    """One warp that is all but linear and, for skewed values, two that tame the long tail."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    span = (high - low) or 1.0
    shapes = [(middle, _LINEAR_KNEE * span)]
    if abs(low + high - 2 * middle) > span / 3:
        end = low if middle - low < high - middle else high
        shapes += [(end, factor * (abs(middle - end) or span)) for factor in _KNEES]
    return [Warp(floor, knee, float(np.arcsinh(span / knee))) for floor, knee in shapes]


def _log_jacobian(data: gp.Observations, warp: Warp) -> float:
    per_point = 1 + (0 if data.gradients is None else np.isfinite(data.gradients).sum(axis=1))
    return float(np.sum(per_point * np.log(warp.slope(data.values))))


def choose_exact(data: gp.Observations, model: gp.Model) -> tuple[Warp, np.ndarray]:
    """The warp and the length scales of greatest likelihood, for values without noise."""
    candidates = []
    for warp in _warps(data.values):
        warped = warp.observations(data)
        scales = gp.fit_length_scales(
            warped, prior=_PRIOR, model=model, steps=_FIT_STEPS, jitter=_JITTER
        )
        evidence = _evidence(warped, scales, model=model, noise=0.0) + _log_jacobian(data, warp)
        candidates.append((np.nan_to_num(float(evidence), nan=-np.inf), warp, np.asarray(scales)))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _with_noise(data: gp.Observations, warp: Warp, noise: bool | float) -> Sample:
    """The warp scales each value's noise by its slope there."""
    slopes, size = warp.slope(data.values), len(data.values)
    relative = slopes / np.median(slopes)
    deviations = relative if noise is True else noise * slopes
    return Sample(
        take(warp.observations(data), slice(size)),
        deviations,
        relative,
        np.bool_(noise is not True),
    )


def choose_noisy(
    data: gp.Observations, model: gp.Model, noise: bool | float, random: np.random.Generator
) -> tuple[Warp, np.ndarray]:
    """The likeliest warp for noisy values, and typical hyperparameters for it."""
    candidates = []
    for warp in _warps(data.values):
        sample = _with_noise(data, warp, noise)
        chains = hyperparameters.run_chains(
            sample.pooled(_POOLED_ROWS, random), model.kernel, Team(), random
        )
        z = np.median(chains.z, axis=(0, 1))
        height = hyperparameters.condition(sample, model, z[None])[1][0]
        candidates.append((height + _log_jacobian(data, warp), warp, z))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """The posterior given `data`."""

    data: gp.Observations
    model: gp.Model
    noise: bool | float
    warp: Warp
    settings: np.ndarray
    """The length scales or, with noise, the hyperparameters that the chains use."""

    @functools.cached_property
    def posterior(self) -> gp.Posterior:
        """The posterior of the warped f."""
        if self.noise:
            sample = _with_noise(self.data, self.warp, self.noise)
            return take(hyperparameters.condition(sample, self.model, self.settings[None])[0], 0)
        data = self.warp.observations(self.data)
        return gp.condition(data, self.settings, prior=_PRIOR, model=self.model)

    def ensemble(self, random: np.random.Generator) -> Ensemble:
        """With noise, the hyperparameters are integrated out. Without, they are taken as known."""
        if self.noise:
            return fit(
                _with_noise(self.data, self.warp, self.noise), self.model, Team(), random
            ).ensemble
        members = take(jax.tree.map(np.asarray, self.posterior), np.newaxis)
        return Ensemble(members, self.posterior, np.asarray(self.settings), self.model.kernel)

    def values(self, posterior: gp.Posterior, x: np.ndarray) -> np.ndarray:
        """The estimate of f."""
        with in_float64(), own_settings():
            return self.warp.undo(compiled.means(posterior, x))

    def roots(self, posterior: gp.Posterior, random: np.random.Generator) -> Roots:
        """Search the mean from the latest inputs and from a design."""
        count = _STARTS_PER_DIMENSION * self.data.inputs.shape[1]
        return of_mean(posterior, self.data.inputs[::-1][: count // 2], count, random)

    @property
    def accuracy(self) -> float:
        """How near, as a share of the box, evaluations must pin a point down to confirm it."""
        exact = "values" if self.data.gradients is None else "gradients"
        return _ACCURACIES["noisy" if self.noise else exact]

    def confirms(self, roots: Roots) -> np.ndarray:
        """Whether the posterior has each root to the accuracy, and f was evaluated close by."""
        gap = spatial.distance.cdist(roots.x, self.data.inputs, "chebyshev").min(axis=1)
        return (gap < _CLOSE_BY * self.accuracy) & (2 * roots.deviation.max(axis=1) < self.accuracy)

    def looks_noisy(self) -> bool:
        """Whether values that were taken as exact are far likelier with some noise."""
        if self.noise:
            return False
        evidence = functools.partial(_evidence, self.warp.observations(self.data), model=self.model)
        scales = [
            *(self.settings * longer for longer in _LONGER_SCALES),
            *np.outer(_PLAIN_SCALES, np.ones_like(self.settings)),
        ]
        best = np.nanmax([evidence(s, noise=share) for s in scales for share in _TRIAL_NOISES])
        exact = np.nan_to_num(evidence(self.settings, noise=0.0), nan=-np.inf)
        return bool(best - exact > _PLAINLY_LIKELIER + _LIKELIER_PER_VALUE * len(self.data.values))
