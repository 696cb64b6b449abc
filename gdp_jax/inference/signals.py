"""`infer` in one dimension: grow a multiscale GP, integrate out its parameters, and draw curves."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from gdp_jax.inference import peaks
from gdp_jax.inference.chains import HyperparameterChains, Walker
from gdp_jax.inference.findings import DRAWS, Curves, Estimate, Findings
from gdp_jax.inference.hyperparameters import Sample
from gdp_jax.inference.pace import Pace
from gdp_jax.multiscale import growth, turns
from gdp_jax.multiscale.components import Basis
from gdp_jax.multiscale.evidence import Evidence, FreeParameters
from gdp_jax.multiscale.fitting import Fitter, Model
from gdp_jax.multiscale.regression import Parameters, Regression
from gdp_jax.numerics import take
from gdp_jax.samplers.tmcmc import BEST_STEP
from gdp_jax.samplers.weights import effective_sample_size, systematic_resample

_PARTICLES_PER_CHAIN, _MEMBERS = 6, 16
_CHAINS, _CHAINS_IF_LARGE, _LARGE = 8, 4, 50_000
"""A model whose precision has more entries than the last is costly, and its parameters are well known."""
_PARTICLE_SPREAD = 1.2
"""Particles are drawn this much wider than Laplace's approximation."""
_GRID, _FEWEST_STEPS = 1024, 2
"""The grid has at least this many steps in all, and this many between neighbouring knots."""


def _grid(basis: Basis) -> np.ndarray:
    pieces = len(basis.breaks) - 1
    steps = max(-(-_GRID // pieces), _FEWEST_STEPS)
    return np.unique(
        np.interp(np.arange(pieces * steps + 1) / steps, np.arange(pieces + 1), basis.breaks)
    )


def _looked_again(fitter: Fitter, model: Model, random: np.random.Generator) -> Model:
    """The model, with a line wherever the data surely turn and its posterior does not."""
    regression, rows = Regression(model.components, model.rows), model.scaled_rows
    factor = regression.condition(Parameters.of(model.components, model.noise))[0]
    x = _grid(regression.basis)
    shown = turns.of_draws(x, regression.basis.function(factor.draws(DRAWS, random))(x), rows)
    wanted = turns.of_data(rows)
    missed = take(wanted, ~wanted.meets(shown))
    if not len(missed.low) or fitter.is_late():
        return model
    again = growth.with_lines_at(fitter, model, missed)
    return again if np.isfinite(again.score) else model


def _chains(
    free: FreeParameters, pace: Pace, random: np.random.Generator
) -> tuple[HyperparameterChains, float]:
    """Weigh draws from Laplace's approximation by the posterior, resample them, and move them by TMCMC.

    Also gives the effective size of the weights.
    """
    count = len(free.which)
    if pace.halt():
        return HyperparameterChains(np.zeros((1, 4, count)), np.zeros((1, 4)), 0.0), 1.0
    walker = Walker(Evidence.log_posterior, free.evidence(), pace.team, random)
    root = free.laplace()
    chains = _CHAINS_IF_LARGE if free.regression.data.size > _LARGE else _CHAINS
    normal = np.vstack(
        [np.zeros(count), random.normal(size=(_PARTICLES_PER_CHAIN * chains - 1, count))]
    )
    z = _PARTICLE_SPREAD * normal @ root.T
    log_weights = walker.log_densities(z) + (normal**2).sum(axis=1) / 2
    starts = z[systematic_resample(special.softmax(log_weights), chains, random)]
    moved = walker.until_mixed(starts, root * BEST_STEP / count**0.5, pace.step)
    return moved, float(effective_sample_size(log_weights))


def _curves(
    free: FreeParameters, z: np.ndarray, random: np.random.Generator
) -> tuple[Curves, interpolate.PPoly]:
    """Equally many curves from the posterior of each row of z, and the mean of those posteriors."""
    regression, x = free.regression, _grid(free.regression.basis)
    values, slopes, means = np.empty((len(x), DRAWS)), np.empty((len(x), DRAWS)), []
    for own, row in zip(np.split(np.arange(DRAWS), len(z)), z, strict=True):
        factor = regression.condition(free.parameters(row))[0]
        drawn = regression.basis.function(factor.draws(len(own), random))
        values[:, own], slopes[:, own] = drawn(x), drawn(x, 1)
        means.append(factor.mean())
    mean = regression.basis.function(np.mean(means, axis=0))
    return Curves(x, values, slopes, np.array([mean(x, order) for order in range(3)])), mean


def _at_rows(curve: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    return curve(x[:, 0])


def findings(
    sample: Sample, least_noise: float, pace: Pace, random: np.random.Generator
) -> Findings:
    """The peaks and troughs of a sample of one variable."""
    known = np.asarray(sample.deviations) if sample.is_known else None
    x, y = np.asarray(sample.data.inputs)[:, 0], np.asarray(sample.data.values)
    fitter, own = Fitter(x, y, known, least_noise, pace.is_late, pace.tick), random.spawn(1)[0]
    # One rank chooses the model, so that rounding or the clock cannot give the ranks different ones.
    model = pace.team.all_gather(
        None if pace.team.rank else _looked_again(fitter, growth.grow(fitter), own)
    )[0]
    assert model is not None

    free = FreeParameters(
        Regression(model.components, model.rows), model.noise, fitter.learns_noise(model.rows)
    )
    chains, effective_size = _chains(free, pace, random)
    z = chains.spaced(_MEMBERS)[0]
    curves, mean = _curves(free, z, random)
    weights, is_used = model.rows.weights, model.rows.weights > 0
    factor = np.exp(np.median([free.parameters(row).noise for row in z]))
    estimate = Estimate(
        mean=functools.partial(_at_rows, mean),
        deviations=factor * np.interp(x, x[is_used], weights[is_used] ** -0.5),
        is_outlier=~is_used,
        chains=chains,
        length_scales=free.length_scale(chains.z),
        effective_size=effective_size,
        notes=[],
        troubles=[],
    )
    sure = turns.of_draws(curves.x, curves.values, model.scaled_rows)
    return peaks.findings(estimate, curves, sure)
