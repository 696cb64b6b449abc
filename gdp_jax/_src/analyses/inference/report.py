"""What `infer` found, in the user's terms."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gdp_jax._src.analyses.inference import chains, doubts, peaks, residuals, summary
from gdp_jax._src.analyses.inference.columns import Table
from gdp_jax._src.analyses.inference.findings import DRAWS, Curves, Findings
from gdp_jax._src.analyses.inference.summary import Summary
from gdp_jax._src.analyses.inference.units import Units
from gdp_jax._src.base.numerics import take
from gdp_jax._src.bayes.multiscale.regression import Rows
from gdp_jax._src.bayes.samplers import diagnostics
from gdp_jax._src.model.problem import Box
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.verification.points import kinds_of
from gdp_jax._src.search.results.assembly import assemble
from gdp_jax._src.search.results.dates import Calendar
from gdp_jax._src.search.results.fits import Candidates, Curve, Fit
from gdp_jax._src.search.results.history import Stage
from gdp_jax._src.search.results.result import Result

_SURE = 0.95
"""The probability that the number of points in a complete result needs."""
_KEPT_ROWS = 5_000
_WELL_BEYOND = 0.1
"""Of the box."""
_UNEQUAL = 1.2
"""Noise levels are given as a range if they differ by more than this factor."""
_CUT_SHORT = {
    "seconds": "The time budget ended the fit early, so points may be missing or misplaced: raise max_seconds.",
    "interrupted": "The fit was interrupted, so points may be missing or misplaced.",
}


class Question(NamedTuple):
    """A checked call."""

    table: Table
    box: Box
    goal: Goal
    y_name: str
    dropped: int
    """The number of rows that were left out."""
    calendar: Calendar | None


def _place(question: Question, units: Units, unit: np.ndarray) -> str:
    x = units.cube.from_unit(unit)
    if question.calendar:
        return str(question.calendar.from_days(x)[0])
    digits = int(np.log10(np.maximum(np.abs(x) / units.cube.width, 1)).max()) + 4
    numbers = ", ".join(f"{each:.{digits}g}" for each in x)
    return f"({numbers})" if len(x) > 1 else numbers


def _curve(units: Units, box: Box, curves: Curves | None) -> Curve:
    if curves is None:
        return Fit.blank().curve
    every = units.cube.from_unit(curves.x[:, None])[:, 0]
    x = np.unique(every.clip(box.lower, box.upper))
    gain, width = units.gain(curves.mean[0]), units.cube.width
    columns = (
        units.to_user(curves.mean[0]),
        gain * curves.values.std(axis=1),
        gain * curves.mean[1] / width,
        gain * curves.slopes.std(axis=1) / width,
    )
    return Curve(x, *(np.interp(x, every, column) for column in columns))


def _candidates(cube: Box, found: Summary) -> Candidates:
    kinds = kinds_of(found.indices, cube.dimension)
    x, cell = cube.from_unit(found.roots.x), cube.from_unit(found.cell)
    every = Candidates(x, kinds, found.indices, found.probability, cell, found.is_clear)
    return take(every, np.argsort(-found.probability, kind="stable"))


def _notes(noise: np.ndarray, weak: int, chance: float, dropped: int) -> list[str]:
    low, high = np.quantile(noise, [0.01, 0.99])
    level = (
        f"runs from {low:.3g} to {high:.3g}"
        if high > _UNEQUAL * low
        else f"is about {np.median(noise):.3g}"
    )
    notes = [f"The noise {level}, and {chance:.0%} of posterior draws have this number of points."]
    if weak:
        notes.append(f"{weak} weaker candidate(s) are not listed, and are in `fit.candidates`.")
    if dropped:
        notes.append(f"{dropped:,} row(s) with missing or infinite values were left out.")
    return notes


def _doubts(
    question: Question, units: Units, findings: Findings, y: np.ndarray, fitted: np.ndarray
) -> list[str]:
    """What the data show and the list lacks."""
    estimate, box = findings.estimate, question.box
    name = functools.partial(_place, question, units)
    if (rows := estimate.rows) is None:
        return doubts.narrow_bumps(findings.bumps, name)
    listed, goal = take(findings.found, findings.found.is_clear), question.goal
    corners = units.cube.to_unit(np.stack([box.lower, box.upper]))
    wanted = range(goal.indices[0], goal.indices[1] + 1)
    found = doubts.unlisted_turns(rows, listed, corners, wanted, name)
    if residuals.are_telling(y, fitted):
        width, unit = units.cube.width[0], " days" if question.calendar else ""
        found += doubts.faint_cycle(
            Rows(rows.x, y - fitted, ~estimate.is_outlier / estimate.deviations**2),
            lambda share: f"{share * width:.4g}{unit}",
        )
    return found


def _troubles(
    question: Question, units: Units, findings: Findings, fitted: np.ndarray, ending: str | None
) -> list[str]:
    """Each reason not to call the result complete."""
    table, box, estimate = question.table, question.box, findings.estimate
    scales = np.median(estimate.length_scales, axis=(0, 1)) * units.cube.width
    sample = units.sample(table)
    # The values as they would be with independent normal noise.
    y = fitted + estimate.deviations * estimate.residuals
    troubles = _doubts(question, units, findings, y, fitted) + estimate.troubles
    if ending:
        return [_CUT_SHORT[ending], *troubles]
    given = np.asarray(sample.deviations) if sample.is_known else None
    scaled = table._replace(y=y, noise=given)
    troubles += residuals.faults(scaled, fitted, estimate, scales)
    if estimate.chains.r_hat >= chains.MIXED:
        troubles.append(
            "The data may have two readings, a smooth one with more noise and a rough one with less "
            f"(R-hat {estimate.chains.r_hat:.2f}): give noise= if you know it, or try another key."
        )
    if (
        (box.lower < table.x.min(axis=0) - _WELL_BEYOND * box.width)
        | (box.upper > table.x.max(axis=0) + _WELL_BEYOND * box.width)
    ).any():
        troubles.append(
            "The box reaches well beyond the data, where the number of points is the prior's."
        )
    return troubles


def _fit(question: Question, units: Units, findings: Findings, found: Summary, noise: float) -> Fit:
    table, estimate = question.table, findings.estimate
    shown = slice(None, None, -(-len(table.y) // _KEPT_ROWS))
    with np.errstate(all="ignore"):
        effective_size = float(
            np.nan_to_num(diagnostics.effective_sample_size(estimate.chains.z)).min()
        )
    return Fit(
        x=table.x[shown],
        y=table.y[shown],
        y_name=question.y_name,
        candidates=_candidates(units.cube, found),
        curve=_curve(units, question.box, findings.curves),
        noise=noise,
        length_scales=estimate.length_scales * units.cube.width,
        r_hat=estimate.chains.r_hat,
        effective_size=effective_size,
    )


def _prominence(units: Units, curves: Curves | None, listed: Summary) -> dict[str, Any]:
    if curves is None:
        return {}
    drawn = peaks.prominences(curves, listed, units.to_user)
    return {"prominence": np.nanmean(drawn, axis=1), "prominence_error": np.nanstd(drawn, axis=1)}


def report(question: Question, units: Units, findings: Findings, ending: str | None) -> Result:
    """The result that lists the clear candidates. `ending` is why the fit was cut short, if it was."""
    table, box, cube, estimate = question.table, question.box, units.cube, findings.estimate
    corners, rows = cube.to_unit(np.stack([box.lower, box.upper])), len(table.y)
    is_wanted = summary.is_wanted(question.goal, findings.found.indices)
    is_wanted &= summary.inside(findings.found.roots.x, corners)
    found, errors = take((findings.found, findings.value_errors), is_wanted)
    listed, errors = take((found, errors), found.is_clear)
    heights, weak = estimate.mean(listed.roots.x), int((~found.is_clear).sum())
    points = summary.as_points(cube, listed, units.to_user(heights), units.gain(heights))
    points = points._replace(radius=np.nanstd(listed.places, axis=1) * cube.width / box.width)

    drawn = take(findings.drawn, summary.inside(findings.drawn.x, corners))
    number = summary.number_of(question.goal, drawn, DRAWS)
    chance = float(number.probability[number.support == points.size].sum())
    fitted = estimate.mean(cube.to_unit(table.x))
    noise = units.gain(fitted) * estimate.deviations
    troubles = _troubles(question, units, findings, fitted, ending)
    stage = Stage(
        name="infer",
        points=points.size,
        evaluations=rows,
        samples=table.x[:0],
        effective_size=estimate.effective_size,
        acceptance=estimate.chains.acceptance,
        gp_points=rows,
    )
    return assemble(
        box,
        points,
        method="infer",
        complete=chance >= _SURE and not troubles,
        status=ending or "finished",
        message=" ".join(_notes(noise, weak, chance, question.dropped) + estimate.notes + troubles),
        unconfirmed=weak,
        confirmed=np.zeros(points.size, bool),
        kind_probability=listed.probability,
        draws=cube.lower + listed.places * cube.width,
        fun_error=units.gain(heights) * errors,
        **_prominence(units, findings.curves, listed),
        n_values=rows,
        n_gradients=0 if table.gradients is None else rows,
        n_hessians=0,
        number_posterior=number,
        stages=(stage,),
        chains=np.empty((0, 0, box.dimension)),
        fit=_fit(question, units, findings, found, float(np.median(noise))),
        calendar=question.calendar,
        landscape=functools.partial(units.values, estimate.mean),
    )
