"""The GP of an expensive search. It lives in the unit cube, and needs JAX in float64."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import spatial

from gdp_jax import gp
from gdp_jax.expensive import kernels
from gdp_jax.gp.designs import unit_design
from gdp_jax.numerics import power_of_two, take

_JITTER = 1e-11
_PRIOR = gp.Prior(1e-3, 1e-3)
_DRAWS, _FREQUENCIES = 40, 256
_evidence = jax.jit(
    functools.partial(gp.log_marginal_likelihood, prior=_PRIOR, jitter=_JITTER),
    static_argnames="model",
)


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
        spare = power_of_two(max(len(data.values), 64)) - len(data.values)
        warped = gp.Observations(data.inputs, self.apply(data.values), gradients)
        return jax.tree.map(
            lambda a: np.concatenate([a, np.full((spare, *a.shape[1:]), np.nan)]), warped
        )


def choose_hyperparameters(data: gp.Observations, model: gp.Model) -> tuple[Warp, Any]:
    """The warp and the length scales of greatest likelihood. One warp is all but linear."""
    low, middle, high = np.quantile(data.values, [0, 0.5, 1])
    span, candidates = (high - low) or 1.0, []
    shapes = [(middle, 1e3 * span)]
    if abs(low + high - 2 * middle) > span / 3:
        end = low if middle - low < high - middle else high
        shapes += [(end, factor * (abs(middle - end) or span)) for factor in (1, 4)]
    for floor, knee in shapes:
        warp = Warp(floor, knee, float(np.arcsinh(span / knee)))
        warped = warp.observations(data)
        scales = gp.fit_length_scales(warped, prior=_PRIOR, model=model, steps=20, jitter=_JITTER)
        per_point = 1 + (0 if data.gradients is None else np.isfinite(data.gradients).sum(axis=1))
        evidence = _evidence(warped, scales, model=model) + np.sum(
            per_point * np.log(warp.slope(data.values))
        )
        candidates.append((np.nan_to_num(float(evidence), nan=-np.inf), warp, scales))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


class Roots(NamedTuple):
    """Stationary points of the posterior mean."""

    x: np.ndarray
    hessian: np.ndarray
    deviation: np.ndarray


def _distinct(x: np.ndarray, converged: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(converged)
    close = spatial.distance.cdist(x[rows], x[rows], "chebyshev") < 1e-4
    return rows[~np.tril(close, -1).any(axis=1)]


def morse_index(hessian: np.ndarray) -> np.ndarray:
    """The number of negative eigenvalues."""
    return (np.linalg.eigvalsh(np.nan_to_num(hessian)) < 0).sum(axis=-1)


@dataclasses.dataclass(frozen=True)
class Surrogate:
    """The posterior given `data`."""

    data: gp.Observations
    model: gp.Model
    warp: Warp
    scales: Any

    @functools.cached_property
    def posterior(self) -> gp.Posterior:
        """The posterior of the warped f."""
        return gp.condition(
            self.warp.observations(self.data), self.scales, prior=_PRIOR, model=self.model
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        """The estimate of f."""
        return (
            self.warp.undo(np.asarray(kernels.means(self.posterior, x))) if len(x) else np.empty(0)
        )

    def _starts(self, first: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        return np.concatenate([first, unit_design("sobol", count, first.shape[1], random)])[:count]

    def roots(self, random: np.random.Generator) -> Roots:
        """Search the mean from the latest inputs and from a design."""
        count = 64 * self.data.inputs.shape[1]
        starts = self._starts(self.data.inputs[::-1][: count // 2], count, random)
        x, converged, *rest = map(np.asarray, kernels.mean_roots(self.posterior, starts))
        return take(Roots(x, *rest), _distinct(x, converged))

    def draws(
        self, roots: Roots, random: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The stationary points and Morse indices of functions drawn from the posterior."""
        d = roots.x.shape[1]
        uniform = unit_design("sobol", _FREQUENCIES, d + 1, random).clip(1e-9, 1 - 1e-9)
        x, converged, hessians = map(
            np.asarray,
            kernels.drawn_roots(
                jax.random.split(jax.random.key(random.integers(2**31)), _DRAWS),
                self.posterior,
                self.warp.observations(self.data).checked(),
                self.scales,
                self.model,
                self.model.kernel.frequencies(uniform),
                self._starts(roots.x, power_of_two(len(roots.x) + 24 * d), random),
            ),
        )
        kept = map(_distinct, x, converged)
        return [(x[i, rows], morse_index(hessians[i, rows])) for i, rows in enumerate(kept)]
