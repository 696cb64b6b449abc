"""What `infer` found, in the user's terms."""

import functools
from typing import NamedTuple

import numpy as np

from gdp_jax import gp, samplers
from gdp_jax.catalogue.goals import Goal
from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.inference import compiled, ensemble, hyperparameters, residuals, summary
from gdp_jax.inference.columns import Table
from gdp_jax.inference.ensemble import Fitted
from gdp_jax.inference.summary import Summary
from gdp_jax.inference.units import Units
from gdp_jax.numerics import take
from gdp_jax.problem import Box
from gdp_jax.results.assembly import assemble
from gdp_jax.results.fits import Candidates, Curve, Fit
from gdp_jax.results.history import Stage
from gdp_jax.results.result import Result
from gdp_jax.verification.points import kinds_of

_SURE = 0.95
"""The probability that the number of points in a complete result needs."""
_KEPT_ROWS, _CURVE_POINTS = 5_000, 512
_WELL_BEYOND = 0.1
"""Of the box."""


class Question(NamedTuple):
    """A checked call."""

    table: Table
    box: Box
    goal: Goal
    y_name: str
    dropped: int
    """The number of rows that were left out."""


def _curve(units: Units, box: Box, posterior: gp.Posterior) -> Curve:
    if box.dimension > 1:
        return Fit.blank().curve
    x = np.linspace(box.lower, box.upper, _CURVE_POINTS)
    ways = np.ones(x.shape) / units.cube.width
    parts = compiled.forecasts(posterior, (units.cube.to_unit(x), ways))
    value, *others = (units.spread * part for part in parts)
    return Curve(x[:, 0], units.centre + value, *others)


def _candidates(cube: Box, found: Summary) -> Candidates:
    kinds = kinds_of(found.indices, cube.dimension)
    x, cell = cube.from_unit(found.roots.x), cube.from_unit(found.cell)
    every = Candidates(x, kinds, found.indices, found.probability, cell, found.is_clear)
    return take(every, np.argsort(-found.probability, kind="stable"))


def _notes(fitted: Fitted, noise: float, weak: int, chance: float, dropped: int) -> list[str]:
    notes = [
        f"The noise is about {noise:.3g}, and {chance:.0%} of posterior draws have this number of points."
    ]
    if weak:
        notes.append(f"{weak} weaker candidate(s) are not listed, and are in `fit.candidates`.")
    if dropped:
        notes.append(f"{dropped:,} row(s) with missing or infinite values were left out.")
    if isinstance(fitted.model, gp.FITC):
        notes.append(f"The GP is sparse, with {fitted.model.inducing_points} inducing points.")
    return notes


def _troubles(fitted: Fitted, table: Table, box: Box) -> list[str]:
    troubles = []
    if fitted.chains.r_hat >= hyperparameters.MIXED:
        troubles.append(
            f"The chains for the length scales and the noise disagree (R-hat {fitted.chains.r_hat:.2f}): "
            "the data may have two readings, a smooth and a rough one."
        )
    if fitted.is_blurred:
        troubles.append(
            "The function may vary too fast for one fit: give parts of the data separately."
        )
    if (
        (box.lower < table.x.min(axis=0) - _WELL_BEYOND * box.width)
        | (box.upper > table.x.max(axis=0) + _WELL_BEYOND * box.width)
    ).any():
        troubles.append(
            "The box reaches well beyond the data, where the number of points is the prior's."
        )
    return troubles


def _fit(question: Question, units: Units, fitted: Fitted, found: Summary, noise: float) -> Fit:
    table, chains, d = question.table, fitted.chains, question.box.dimension
    shown = slice(None, None, -(-len(table.y) // _KEPT_ROWS))
    return Fit(
        x=table.x[shown],
        y=table.y[shown],
        y_name=question.y_name,
        candidates=_candidates(units.cube, found),
        curve=_curve(units, question.box, fitted.ensemble.central),
        noise=noise,
        length_scales=ensemble.length_scales(chains.z, d) * units.cube.width,
        r_hat=chains.r_hat,
        effective_size=float(samplers.effective_sample_size(chains.z).min()),
    )


def _deviations(table: Table, units: Units, fitted: Fitted) -> np.ndarray:
    """Each value's noise, by the central member."""
    variances = hyperparameters.settings(units.sample(table), fitted.z)["noise"]
    amplitude = units.spread * np.exp(float(fitted.ensemble.central.log_amplitude))
    return amplitude * np.sqrt(np.asarray(variances)[: len(table.y)])


def report(
    question: Question, units: Units, fitted: Fitted, found: Summary, number: NumberPosterior
) -> Result:
    """The result that lists the clear candidates."""
    table, box, cube, rows = question.table, question.box, units.cube, len(question.table.y)
    values = functools.partial(units.values, fitted.ensemble.central)
    listed, weak = take(found, found.is_clear), int((~found.is_clear).sum())
    points = summary.as_points(cube, listed, values(cube.from_unit(listed.roots.x)), units.spread)
    points = points._replace(radius=np.nanstd(listed.places, axis=1) * cube.width / box.width)

    deviations, scales = (
        _deviations(table, units, fitted),
        fitted.ensemble.length_scales * cube.width,
    )
    troubles = residuals.faults(table, values(table.x), deviations, scales)
    troubles += _troubles(fitted, table, box)
    noise = float(np.median(deviations))
    chance = float(number.probability[number.support == points.size].sum())
    stage = Stage(
        name="infer",
        points=points.size,
        evaluations=rows,
        samples=table.x[:0],
        effective_size=fitted.effective_size,
        acceptance=fitted.chains.acceptance,
        gp_points=rows,
    )
    return assemble(
        box,
        points,
        method="infer",
        complete=chance >= _SURE and not troubles,
        status="finished",
        message=" ".join(_notes(fitted, noise, weak, chance, question.dropped) + troubles),
        unconfirmed=weak,
        confirmed=np.zeros(points.size, bool),
        kind_probability=listed.probability,
        draws=cube.lower + listed.places * cube.width,
        n_values=rows,
        n_gradients=0 if table.gradients is None else rows,
        n_hessians=0,
        number_posterior=number,
        stages=(stage,),
        chains=np.empty((0, 0, box.dimension)),
        fit=_fit(question, units, fitted, found, noise),
        landscape=values,
    )
