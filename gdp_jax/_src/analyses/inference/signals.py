"""`infer` in one dimension: grow a multiscale GP, integrate out its parameters, and draw curves."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from gdp_jax._src.analyses.inference import peaks
from gdp_jax._src.analyses.inference.chains import HyperparameterChains, Walker
from gdp_jax._src.analyses.inference.findings import DRAWS, Curves, Estimate, Findings
from gdp_jax._src.analyses.inference.hyperparameters import Sample
from gdp_jax._src.analyses.inference.pace import Pace
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.weights import effective_sample_size, systematic_resample
from gdp_jax._src.bayes.multiscale import growth, turns
from gdp_jax._src.bayes.multiscale.components import Basis
from gdp_jax._src.bayes.multiscale.counts import Counts
from gdp_jax._src.bayes.multiscale.evidence import Evidence, FreeParameters
from gdp_jax._src.bayes.multiscale.fitting import Fitter, Model
from gdp_jax._src.bayes.multiscale.readings import Reading, readings
from gdp_jax._src.bayes.multiscale.regression import Parameters, Regression
from gdp_jax._src.bayes.samplers.tmcmc import BEST_STEP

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
    members: list[tuple[Regression, Parameters]], random: np.random.Generator
) -> tuple[Curves, Callable[[np.ndarray], np.ndarray]]:
    """Equally many curves from each of these posteriors, and the mean of them all."""
    regressions = list(dict.fromkeys(regression for regression, _ in members))
    x = functools.reduce(np.union1d, (_grid(each.basis) for each in regressions))
    values, slopes = np.empty((len(x), DRAWS)), np.empty((len(x), DRAWS))
    sums = {each: np.zeros(len(each.owner)) for each in regressions}
    for own, (regression, parameters) in zip(
        np.split(np.arange(DRAWS), len(members)), members, strict=True
    ):
        factor = regression.condition(parameters)[0]
        drawn = regression.basis.function(factor.draws(len(own), random))
        values[:, own], slopes[:, own] = drawn(x), drawn(x, 1)
        sums[regression] += factor.mean() / len(members)
    parts = [regression.basis.function(total) for regression, total in sums.items()]
    means = np.array([sum(part(x, order) for part in parts) for order in range(3)])
    return Curves(x, values, slopes, means), functools.partial(_at_rows, parts)


def _at_rows(parts: list[interpolate.PPoly], x: np.ndarray) -> np.ndarray:
    return np.sum([part(x[:, 0]) for part in parts], axis=0)


def _noise(
    reading: Reading, factor: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's standard deviation, and its residual as the model of the noise makes it independent and normal."""
    (fitter, model, _, coloured), is_used = reading, reading.model.rows.weights > 0
    own = coloured.deviations if coloured else factor * model.rows.weights[is_used] ** -0.5
    deviations = np.interp(fitter.x, fitter.x[is_used], own)
    residuals = (fitter.y - model.fitted) / deviations
    if fitter.counts:
        residuals = fitter.counts.residuals(model.fitted, random) / (
            deviations * fitter.counts.spread
        )
    if coloured:
        residuals[is_used] = coloured.colour.whitened(residuals[is_used])
    return deviations, residuals


def _sentences(found: list[Reading]) -> tuple[list[str], list[str]]:
    """A note on correlated noise, or a trouble if it may be signal."""
    if (coloured := found[0].coloured) is None:
        return [], []
    rows = f"{coloured.colour.time:.2g} rows are worth one independent row"
    if len(found) == 1:
        return [f"The noise is correlated, so that {rows}, and that is allowed for."], []
    return [], [
        f"The ripples may be signal, or correlated noise in which {rows}. The probabilities give noise a chance of "
        f"{found[0].share:.0%}, and no ripple is listed: give noise= if you know it."
    ]


def _chosen(fitter: Fitter, random: np.random.Generator) -> list[Reading]:
    """The readings, without what cannot be sent to another rank."""
    return [
        each._replace(
            fitter=dataclasses.replace(each.fitter, is_late=bool, tick=bool),
            model=_looked_again(each.fitter, each.model, random),
        )
        for each in readings(fitter)
    ]


def findings(
    sample: Sample,
    counts: Counts | None,
    least_noise: float,
    pace: Pace,
    random: np.random.Generator,
) -> Findings:
    """The peaks and troughs of a sample of one variable."""
    known = np.asarray(sample.deviations) if sample.is_known else None
    x, y = np.asarray(sample.data.inputs)[:, 0], np.asarray(sample.data.values)
    fitter, own = (
        Fitter(x, y, known, least_noise, pace.is_late, pace.tick, counts),
        random.spawn(1)[0],
    )
    # One rank chooses the model, so that rounding or the clock cannot give the ranks different ones.
    found = pace.team.all_gather([] if pace.team.rank else _chosen(fitter, own))[0]
    (fitter, model, share, _), *others = found

    free = FreeParameters(
        Regression(model.components, model.rows), model.noise, fitter.learns_noise(model.rows)
    )
    chains, effective_size = _chains(free, pace, random)
    z = chains.spaced(round(share * _MEMBERS) if others else _MEMBERS)[0]
    members = [(free.regression, free.parameters(row)) for row in z]
    factor = np.exp(np.median([parameters.noise for _, parameters in members]))
    for _, other, _, _ in others:
        best = (
            Regression(other.components, other.rows),
            Parameters.of(other.components, other.noise),
        )
        members += [best] * (_MEMBERS - len(members))
    curves, mean = _curves(members, random)
    deviations, residuals = _noise(found[0], factor, random)
    notes, troubles = _sentences(found)
    estimate = Estimate(
        mean=mean,
        deviations=deviations,
        is_outlier=model.rows.weights == 0,
        residuals=residuals,
        rows=model.rows._replace(weights=model.rows.weights / factor**2),
        chains=chains,
        length_scales=free.length_scale(chains.z),
        effective_size=effective_size,
        notes=notes,
        troubles=troubles,
    )
    sure = turns.of_draws(curves.x, curves.values, model.scaled_rows)
    if counts:
        # The exact test sees more in a few counts than a normal approximation to the posterior does.
        shown = turns.of_data(model.scaled_rows)
        sure = stack_rows([sure, take(shown, ~shown.meets(sure))])
        sure = take(sure, np.argsort(sure.low))
    return peaks.findings(estimate, curves, sure, bool(pace.reason))
