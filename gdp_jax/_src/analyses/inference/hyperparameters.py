"""Length scales and noise, integrated out by TMCMC chains. All inputs are in the unit cube."""

import functools
import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

from gdp_jax._src.analyses.inference.chains import HyperparameterChains, LogPosterior, Walker
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.numerics import power_of_two, take
from gdp_jax._src.base.parallel import RowMap, Team
from gdp_jax._src.base.shapes import EitherScalar, EitherVector
from gdp_jax._src.base.weights import effective_sample_size
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.samplers.tmcmc import BEST_STEP

SCALE_PRIOR = (np.log(0.25), 1.2)
"""The mean and the deviation of the log of a length scale."""
NOISE_PRIOR = (np.log(0.2), 2.0)
"""The same for the noise over the function's amplitude."""
_PRIOR_REACH = 4.5
"""The priors are cut off at this many deviations, beyond which factorisations fail."""
_VAGUE, _CERTAIN = 1e-2, 1e6
"""Shapes for the prior of σ², when the data are to tell it and when the noise fixes it."""
_JITTER = 1e-10
_CHAINS, _FIRST_POINTS = 16, 128
_TUNING_ROUNDS = 3
_STRAGGLER = 8.0
"""While tuning, a chain this far below the best in log density starts again from another."""
_FIRST_STEP, _MOST_SHRINKING = 0.4, 0.1
"""A cautious first step, in deviations over the root of the dimension, and the least share of a step
that a round of tuning leaves."""
_OVERDISPERSED, _TAIL = 1.5, 2e-3
"""Starts are drawn this much wider than the prior, short of these tails."""
_POWERS = 0.7 ** np.arange(60)


class Sample(NamedTuple):
    """Observations whose values are of about unit size, and what is known of their noise."""

    data: gp.Observations
    deviations: EitherScalar
    """(n,): each value's noise, if `is_known`; else up to a common factor."""
    slope_deviations: EitherScalar
    """(n,): each gradient's noise, up to a common factor that is always learnt."""
    is_known: EitherScalar

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.deviations)

    def padded(self) -> "Sample":
        """The sample with empty rows up to one of a few sizes, so that new data seldom compile."""
        step = max(power_of_two(self.size) // 8, 16)
        rows = jax.tree.map(
            lambda a: np.concatenate([a, np.full((-self.size % step, *a.shape[1:]), np.nan)]),
            self[:3],
        )
        return Sample(*rows, self.is_known)  # type: ignore[call-arg]

    def pooled(self, most: int, random: np.random.Generator) -> "Sample":
        """At most this many rows: means over small cells, or in many dimensions a random choice."""
        if self.size <= most:
            return self
        if self.data.inputs.shape[1] > 2:
            return Sample(
                *take(self[:3], random.choice(self.size, most, replace=False)), self.is_known
            )  # type: ignore[call-arg]
        cells = _cells(self.data.inputs, most)
        weights = [
            self.deviations[cell] ** -2.0 / np.sum(self.deviations[cell] ** -2.0) for cell in cells
        ]

        def means(column: np.ndarray) -> np.ndarray:
            return np.array([w @ column[cell] for cell, w in zip(cells, weights, strict=True)])

        def errors(column: np.ndarray) -> np.ndarray:
            return np.array(
                [np.linalg.norm(w * column[c]) for c, w in zip(cells, weights, strict=True)]
            )

        data = jax.tree.map(means, self.data)
        return Sample(data, errors(self.deviations), errors(self.slope_deviations), self.is_known)


def _cells(x: np.ndarray, count: int) -> list[np.ndarray]:
    """Row numbers in groups, made by halving whichever group is the most spread out."""

    def entry(rows: np.ndarray) -> tuple[float, int, int, np.ndarray]:
        spread = float(np.ptp(x[rows], axis=0).max()) ** 2 * len(rows)
        return -spread, -len(rows), int(rows[0]), rows

    heap = [entry(np.arange(len(x)))]
    while len(heap) < count:
        rows = heapq.heappop(heap)[-1]
        along = x[rows, np.ptp(x[rows], axis=0).argmax()]
        is_low = along < along.mean()
        # Rows at one x are parted too, as their differences tell the noise.
        is_low = is_low if 0 < is_low.sum() < len(rows) else np.arange(len(rows)) % 2 == 0
        for part in rows[is_low], rows[~is_low]:
            heapq.heappush(heap, entry(part))
    return [rows for *_, rows in heap]


def settings(sample: Sample, z: EitherVector) -> dict[str, Any]:
    """The GP's arguments, for hyperparameters z that are standard normal a priori.

    They are the length scales, then the noise or else the amplitude, then any gradients' noise.
    """
    d = sample.data.inputs.shape[1]
    scales, ratios = (
        jnp.exp(SCALE_PRIOR[0] + SCALE_PRIOR[1] * z[:d]),
        jnp.exp(NOISE_PRIOR[1] * z[d:]),
    )
    amplitude = jnp.where(sample.is_known, 1 / ratios[0], 1)
    factor = jnp.where(sample.is_known, 1, np.exp(NOISE_PRIOR[0])) * ratios[0]
    noise = (factor * sample.deviations) ** 2
    if sample.data.gradients is not None:
        noise = jnp.concatenate([noise, jnp.repeat((ratios[1] * sample.slope_deviations) ** 2, d)])
    shape = jnp.where(sample.is_known, _CERTAIN, _VAGUE)
    prior = gp.Prior(shape, jnp.where(sample.is_known, shape * amplitude**2, _VAGUE**2))
    return {
        "length_scales": scales,
        "prior": prior,
        "jitter": _JITTER,
        "noise": jnp.nan_to_num(noise),
    }


def _log_posterior(model: gp.Model, sample: Sample, z: Array) -> Array:
    evidence = gp.log_marginal_likelihood(sample.data, model=model, **settings(sample, z))
    is_allowed = (abs(z) < _PRIOR_REACH).all() & jnp.isfinite(evidence)
    return jnp.where(is_allowed, evidence - z @ z / 2, -jnp.inf)


@functools.cache
def _exact_log_posterior(kernel: gp.Kernel) -> LogPosterior:
    """One function for each kernel, so that its compilations are reused."""
    return functools.partial(_log_posterior, gp.Exact(kernel))


def _axes(points: np.ndarray, least: float) -> np.ndarray:
    """Steps shaped like a cloud, of the size that is best for additive TMCMC."""
    p = points.shape[1]
    return np.linalg.cholesky(np.cov(points.T) + least**2 * np.eye(p)) * BEST_STEP / p**0.5


def run_chains(
    sample: Sample,
    kernel: gp.Kernel,
    team: Team,
    random: np.random.Generator,
    must_stop: Callable[[], object] = bool,
) -> HyperparameterChains:
    """Chains on the exact likelihood of a small sample, run until they agree or have had their time."""
    walker = Walker(_exact_log_posterior(kernel), sample.padded(), team, random)
    p = sample.data.inputs.shape[1] + 1 + (sample.data.gradients is not None)

    z = _OVERDISPERSED * stats.norm.ppf(
        unit_design("sobol", _FIRST_POINTS, p, random).clip(_TAIL, 1 - _TAIL)
    )
    heights = walker.log_densities(z)
    z, axes = z[np.argsort(-heights)[:_CHAINS]], _FIRST_STEP / p**0.5 * np.eye(p)
    for _ in range(_TUNING_ROUNDS + p // 2 - 1):
        if must_stop():
            break
        path, heights = walker.walk(z, axes)
        keeps_up = heights[:, -1] > heights[:, -1].max() - _STRAGGLER - p / 2
        z = path[
            np.where(
                keeps_up, np.arange(_CHAINS), random.choice(np.flatnonzero(keeps_up), _CHAINS)
            ),
            -1,
        ]
        good = path[heights > heights.max() - _STRAGGLER - p / 2]
        axes = _axes(np.vstack([good, z]), _MOST_SHRINKING * float(np.abs(axes).max()))
    return walker.until_mixed(z, axes, must_stop)


def _condition(model: gp.Model, sample: Sample, z: Array) -> tuple[gp.Posterior, Array]:
    return gp.condition(sample.data, model=model, **settings(sample, z)), _log_posterior(
        model, sample, z
    )


@functools.cache
def _conditioner(model: gp.Model) -> RowMap:
    return RowMap(functools.partial(_condition, model), 1)


def condition(sample: Sample, model: gp.Model, z: np.ndarray) -> tuple[gp.Posterior, np.ndarray]:
    """The posterior for each row of z, stacked, and the log density of each row."""
    return _conditioner(model)(sample.padded(), z)


def tempered(log_weights: np.ndarray, least_share: float) -> np.ndarray:
    """Normalised weights, flattened as far as keeps this share of the effective sample size."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    for power in _POWERS:
        if (
            effective_sample_size(power * log_weights)
            >= least_share * np.isfinite(log_weights).sum()
        ):
            break
    return special.softmax(power * log_weights)
