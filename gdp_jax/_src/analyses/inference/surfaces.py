"""`infer` with one of the GPs of `gdp_jax.gp`: in several dimensions, with gradients, or by choice."""

import functools

import numpy as np

from gdp_jax._src.analyses.inference import (
    bumps,
    compiled,
    ensemble,
    hyperparameters,
    peaks,
    roots,
    summary,
)
from gdp_jax._src.analyses.inference.ensemble import Ensemble, Fitted
from gdp_jax._src.analyses.inference.findings import DRAWS, Curves, Estimate, Findings
from gdp_jax._src.analyses.inference.hyperparameters import Sample
from gdp_jax._src.analyses.inference.pace import Pace
from gdp_jax._src.base.hardware import Hardware, in_float64
from gdp_jax._src.base.numerics import own_settings, power_of_two
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.multiscale import turns
from gdp_jax._src.bayes.multiscale.regression import Rows

_FEWEST_STARTS, _STARTS_PER_SCALE, _MOST_STARTS = 64, 8, 2_048
_FEWEST_STEPS, _STEPS_PER_SCALE, _MOST_STEPS = 512, 8, 8_192
"""Of the grid in one dimension."""


def _mean(posterior: gp.Posterior, x: np.ndarray) -> np.ndarray:
    with in_float64(Hardware.current().for_small_work()), own_settings():
        return compiled.means(posterior, x)


def _estimate(sample: Sample, fitted: Fitted) -> Estimate:
    central, notes, troubles = fitted.ensemble.central, [], []
    variances = np.asarray(hyperparameters.settings(sample, fitted.z)["noise"])[: sample.size]
    if isinstance(fitted.model, gp.FITC):
        notes.append(f"The GP is sparse, with {fitted.model.inducing_points} inducing points.")
    if fitted.is_blurred:
        troubles.append(
            "The function may vary too fast for one fit: give parts of the data separately."
        )
    x, y = np.asarray(sample.data.inputs), np.asarray(sample.data.values)
    deviations = np.exp(float(central.log_amplitude)) * np.sqrt(variances)
    return Estimate(
        mean=functools.partial(_mean, central),
        deviations=deviations,
        is_outlier=np.zeros(sample.size, bool),
        residuals=(y - _mean(central, x)) / deviations,
        rows=Rows(x[:, 0], y, deviations**-2) if x.shape[1] == 1 else None,
        chains=fitted.chains,
        length_scales=ensemble.length_scales(fitted.chains.z, sample.data.inputs.shape[1]),
        effective_size=fitted.effective_size,
        notes=notes,
        troubles=troubles,
    )


def _curves(members: Ensemble, pace: Pace, random: np.random.Generator) -> Curves:
    steps = np.clip(_STEPS_PER_SCALE / members.length_scales[0], _FEWEST_STEPS, _MOST_STEPS)
    x, rows = np.linspace(0, 1, power_of_two(steps)), members.with_chances(DRAWS, random)
    drawn = pace.team.spread(lambda mine: compiled.drawn_curves(x[:, None], mine), rows)
    value, _, slope, _ = compiled.forecasts(members.central, (x[:, None], np.ones((len(x), 1))))
    values, slopes = map(np.hstack, drawn)
    return Curves(x, values, slopes, np.array([value, slope, np.gradient(slope, x)]))


def _of_one_fit(
    sample: Sample, model: gp.Model | None, pace: Pace, random: np.random.Generator
) -> Findings:
    fitted = ensemble.fit(sample, model, pace.team, random, pace.step)
    members, estimate = fitted.ensemble, _estimate(sample, fitted)
    if sample.data.inputs.shape[1] == 1:
        curves = _curves(members, pace, random)
        sure = turns.of_draws(curves.x, curves.values, None)
        return peaks.findings(estimate, curves, sure, bool(pace.reason))
    ripples = float(np.prod(1 + 1 / members.length_scales))
    starts = min(power_of_two(_FEWEST_STARTS + _STARTS_PER_SCALE * ripples), _MOST_STARTS)
    of_mean = roots.of_mean(members.central, np.asarray(sample.data.inputs)[:0], starts, random)
    drawn = roots.of_draws(members, of_mean.x, DRAWS, pace.team, random)
    found = summary.summarise(members, of_mean, drawn, DRAWS)
    errors = compiled.forecasts(members.central, (found.roots.x, found.roots.x))[1]
    return Findings(estimate, found, drawn, errors, None)


def findings(
    sample: Sample, model: gp.Model | None, pace: Pace, random: np.random.Generator
) -> Findings:
    """The stationary points of the posterior, and in two dimensions those of any narrow bump that it misses."""
    fit = functools.partial(_of_one_fit, model=model, pace=pace, random=random)
    whole = fit(sample)
    return (
        bumps.looked_into(whole, sample, fit, pace.halt)
        if sample.data.inputs.shape[1] == 2
        else whole
    )
