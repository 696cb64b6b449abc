"""The call `profile`: confidence sets from the profile likelihood, over all modes."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from gdp_jax._src.analyses.fits import envelope, slabs
from gdp_jax._src.analyses.fits.envelope import Knots
from gdp_jax._src.analyses.fits.record import Curve, Profile
from gdp_jax._src.base import checks
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, PerRow, Rows
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.descents import descend
from gdp_jax._src.points.survey.scales import calibrated
from gdp_jax._src.points.survey.survey import run_survey, scatter
from gdp_jax._src.proof.prover import attempt, audit
from gdp_jax._src.proof.prover.statement import statement_of
from gdp_jax._src.proof.tape.operations import NoRule, TooLarge, no_bound_for
from gdp_jax._src.search.default import scheduler
from gdp_jax._src.search.default.adapters import QUESTIONS
from gdp_jax._src.search.driver.loop import running
from gdp_jax._src.search.driver.options import Options, check_only
from gdp_jax._src.search.driver.task import Call, Task, set_up
from gdp_jax._src.search.results.estimates import NO_ERRORS
from gdp_jax._src.search.results.result import Result, check_finite

_GRID, _GRID_IF_COSTLY = (41, 3), (7, 0)
"""The places spread over a side, and the random starts at each."""
_MODES, _MODES_ON_THE_GRID, _RIVAL = 32, 3, 4
"""So many of the best modes get places of their own, if within the last factor of the threshold's height; and so many give starts everywhere."""
_AROUND, _AROUND_IF_COSTLY = np.linspace(-2, 2, 25), np.linspace(-1.5, 1.5, 7)
"""Those places, in half-widths of the interval that a mode's standard error gives."""
_MOST_SURPRISES = 20
"""The times that a profile is mended for a fit that it had missed."""
_DEFAULT_EFFORT = 1e10
"""That of all the proofs together, as `Proof.effort` counts it: about ten seconds."""
_STEPS = 200


class _Heights(NamedTuple):
    """Values of the search's `sign * f`."""

    best: float
    threshold: float
    margin: float


def _heights(problem: Problem, best: float, level: float) -> _Heights:
    """By Wilks's theorem for a likelihood, and by the F test for least squares."""
    rise = stats.chi2.ppf(level, 1) / 2
    if problem.objective.has_model:
        spare = problem.objective.output_size - problem.dimension
        rise = best * stats.f.ppf(level, 1, spare) / spare
    rounding = Tolerances(problem.objective.coarsest_eps).negligible * abs(best)
    return _Heights(best, best + rise, max(envelope.MARGIN * rise, rounding, np.finfo(float).tiny))


def _numbers(fit: Result, coordinates: Sequence[int | str] | int | str | None) -> list[int]:
    names = list(fit.names)
    if coordinates is None:
        return list(range(len(names)))
    chosen = [coordinates] if isinstance(coordinates, str | int | np.integer) else list(coordinates)
    for each in chosen:
        if not isinstance(each, str):
            checks.check_integer("a coordinate", each, -len(names), len(names) - 1)
        elif each not in names:
            raise ValueError(f"there is no coordinate named {each!r}: they are {', '.join(names)}")
    if not chosen:
        raise ValueError("coordinates is empty, so there is nothing to profile")
    return [
        names.index(each) if isinstance(each, str) else int(each) % len(names) for each in chosen
    ]


def _check(fit: Result) -> None:
    checks.check_type("fit", fit, Result)
    check_finite("profile", fit)
    if fit.errors is None:
        raise ValueError(f"a profile needs a likelihood, and {NO_ERRORS}")
    if fit.multipliers.shape[1] or fit.active.shape[1]:
        raise ValueError(
            "profile takes a fit in a plain box: eliminate the constraints by a change of parameters"
        )
    if 0 < fit.errors.residuals <= (free := (fit.lower < fit.upper).sum()):
        raise ValueError(
            f"{fit.errors.residuals} residuals for {free} parameters leave nothing to estimate the noise from"
        )


def _best_place(problem: Problem, fit: Result) -> Rows:
    x = problem.real(fit.best_seen[None, 1:][:, problem.box.free])
    value, slopes = problem.gradients_together(x)
    value, slack = problem.sign * value[0], Tolerances(problem.objective.coarsest_eps).coarse
    if (
        not abs(value - fit.best.fun)
        <= slack * (abs(value) + problem.eps * np.abs(slopes).max()) + problem.eps**2
    ):
        raise ValueError(
            f"f is {value:.10g} at the fit's best place, where the fit has {fit.best.fun:.10g}: give profile the "
            "same function and args as the search"
        )
    return x


def _first_starts(
    problem: Problem, fit: Result, best: Rows, axes: PerRow, heights: _Heights, level: float
) -> tuple[PerRow, Rows]:
    """For each axis, a grid with starts from the best modes and at random; and places round each mode that may matter."""
    box, is_costly = problem.box, problem.runs_apart
    count, fresh = _GRID_IF_COSTLY if is_costly else _GRID
    is_rival = problem.sign * fit.fun <= heights.best + _RIVAL * (heights.threshold - heights.best)
    rivals = np.flatnonzero(is_rival)[:_MODES]
    modes, random = problem.real(fit.vectors[:, box.free]), problem.random("profile")
    offsets = stats.norm.ppf((1 + level) / 2) * (_AROUND_IF_COSTLY if is_costly else _AROUND)
    starts = []
    for axis in axes:
        ends = box.lower[axis], box.upper[axis]
        grid = (np.geomspace if box.is_one_signed[axis] else np.linspace)(*ends, count)
        bases = np.concatenate([best, modes[1 : _MODES_ON_THE_GRID * (not is_costly)]])
        x = np.concatenate([np.repeat(bases, count, axis=0), scatter(box, random, count * fresh)])
        x[:, axis] = np.resize(grid, len(x))
        # The covariance says how the other coordinates follow.
        columns = fit.covariance[rivals][:, box.free, box.free[axis]]
        ways = np.nan_to_num(columns / np.sqrt(columns[:, axis, None]), posinf=0, neginf=0)
        around = (modes[rivals, None] + offsets[:, None] * ways[:, None]).reshape(-1, box.dimension)
        starts.append(np.unique(box.clip(np.concatenate([best, x, around])), axis=0))
    return np.repeat(axes, [len(each) for each in starts]), np.concatenate(starts)


@dataclasses.dataclass
class _Prover:
    """The proofs of one call, which share an allowance."""

    task: Task[Options]
    effort: float
    obstacle: str = ""
    """Why the intervals are not proved, once that is known."""
    done: set[tuple[float, ...]] = dataclasses.field(default_factory=set)

    @classmethod
    def of(cls, task: Task[Options]) -> "_Prover":
        problem, is_insisted = task.problem, task.options.proof
        prover = cls(task, scheduler.proof_limits(task)[1] if is_insisted else _DEFAULT_EFFORT)
        if task.options.proof is False or problem.bridge:
            prover.obstacle = (
                "a NumPy function cannot be bounded" if problem.bridge else "proof=False"
            )
            return prover
        try:
            if attempt.is_too_large(problem) and not is_insisted:
                raise TooLarge
            statement, survey = statement_of(problem), run_survey(problem, task.x0)
            prover.obstacle = survey.flaws.gradient and "the gradient disagrees with f's values"
            prover.obstacle += audit.against_survey(problem, statement, statement.first, survey)
        except NoRule as error:
            prover.obstacle = (
                "f is too large to bound"
                if isinstance(error, TooLarge)
                else no_bound_for(str(error))
            )
        return prover

    def witnesses(self, knots: Knots, axes: PerRow, heights: _Heights) -> Rows:
        """Places outside the intervals that fit within the threshold. If there is none and no obstacle, that is proved."""
        problem, goal, box = self.task.problem, self.task.goal, self.task.problem.box
        for axis in () if self.obstacle else axes:
            inner = envelope.parts(take(knots, knots.axis == axis), *heights[1:])
            for ends in np.concatenate(
                [box.lower[[axis]], inner.ravel(), box.upper[[axis]]]
            ).reshape(-1, 2):
                if ends[0] >= ends[1] or (key := (axis, *ends, heights.threshold)) in self.done:
                    continue
                found = slabs.cleared(
                    problem, goal, statement_of(problem), axis, ends, heights.threshold, self.effort
                )
                self.effort -= found.effort
                if len(found.witnesses):
                    return found.witnesses
                if not found.is_cleared:
                    self.obstacle = "that would take too many boxes: proof=True tries harder"
                    return found.witnesses
                self.done.add(key)
        return knots.x[:0]


def _traced(
    task: Task[Options], fit: Result, axes: PerRow, level: float
) -> tuple[Knots, _Heights, list[str], bool]:
    """The envelope, its heights, sentences on it, and whether it is proved."""
    problem, prover, knots, notes = task.problem, _Prover.of(task), None, []
    best, heights = _best_place(problem, fit), _heights(problem, problem.sign * fit.best.fun, level)
    axis, starts = _first_starts(problem, fit, best, axes, heights, level)
    for _ in range(_MOST_SURPRISES):
        knots, is_settled = envelope.extended(problem, knots, axis, starts, *heights[1:])
        places = knots.x[[knots.value.argmin()]]
        if knots.value.min() >= heights.best - heights.margin:
            places = prover.witnesses(knots, axes, heights) if is_settled else places[:0]
        steps = problem.meter.affordable(_STEPS, 2 * max(len(places), 1))
        if not (len(places) and steps):
            break
        ends = descend(problem, places, steps)
        if (lowest := np.nanmin(ends.value)) < heights.best - heights.margin:
            heights = _heights(problem, float(lowest), level)
            place = problem.box.show(ends.x[np.nanargmin(ends.value)])
            notes = [
                f"The profile found a better fit, {problem.sign * lowest:.10g} at {place}, and rests on that."
            ]
        places = np.unique(np.concatenate([places, ends.x]), axis=0)
        axis, starts = np.repeat(axes, len(places)), np.tile(places, (len(axes), 1))
    assert knots
    is_settled &= not len(places)
    if not is_settled:
        notes.append(
            "The curves had not settled when the budget or the search ended, so the ends are rough."
        )
    if prover.obstacle or not is_settled:
        return (
            knots,
            heights,
            [f"Not proved, as {prover.obstacle or 'the profile ended first'}.", *notes],
            False,
        )
    return knots, heights, ["Proved: no value outside these intervals fits so well.", *notes], True


@stoppable
def profile(
    f: Function,
    fit: Result,
    args: Arguments = (),
    level: float = 0.95,
    coordinates: Sequence[int | str] | int | str | None = None,
    options: Options | None = None,
    comm: Communicator = None,
) -> Profile:
    """The profile likelihood of each coordinate over all modes, and its confidence set.

    Args:
        f, args: As they were given to the search.
        fit: From `least_squares`, or from `minimize` or `maximize` with `likelihood=True`.
        level: The confidence level. The threshold is half the chi-squared quantile from the best value. For n residuals
            and p parameters it is the least sum of squares times 1 + F(1, n - p) / (n - p).
        coordinates: Their names or numbers. By default, all.
        options: Only the budgets, `proof` and `progress` apply.
        comm: An mpi4py communicator, all of whose ranks make this call.

    >>> import jax.numpy as jnp
    >>> from gdp_jax import minimize
    >>> f = lambda m: 50 * (m**2 - 1) ** 2
    >>> found = profile(f, minimize(f, -3, 3, likelihood=True))
    >>> found.intervals[0].round(3).tolist(), found.proved
    ([[-1.094, -0.897], [0.897, 1.094]], True)
    """
    _check(fit)
    checks.check_positive("level", level, below=1)
    check_only(options, "profile", "max_evaluations", "max_seconds", "proof", "progress")
    numbers, bounds = _numbers(fit, coordinates), map(fit.layout.unflatten, (fit.lower, fit.upper))
    options = dataclasses.replace(options or Options(), dtype=fit.lower.dtype.name)
    call = Call(f, *bounds, args=args, kind=0, comm=comm)  # type: ignore[misc]
    task = set_up(
        "profile",
        call,
        options,
        Options(),
        QUESTIONS[fit.method],
        level=float(level),
        coordinates=numbers,
    )
    with running(task, "profile"), np.errstate(all="ignore"):
        problem, free = calibrated(task.problem), list(task.problem.box.free)
        axes = np.unique([free.index(number) for number in numbers if number in free] or [0])
        knots, heights, notes, is_proved = _traced(
            dataclasses.replace(task, problem=problem), fit, axes, level
        )
        n_values = int(problem.meter.totals()[0])
    curves, intervals = [], []
    for number in numbers:
        if number in free:
            own = take(knots, knots.axis == free.index(number))
            curves.append(
                Curve(
                    own.place.astype(float),
                    problem.sign * np.where(own.value < np.inf, own.value, np.nan),
                )
            )
            intervals.append(envelope.parts(own, *heights[1:]))
        else:
            curves.append(
                Curve(fit.lower[[number]].astype(float), np.full(1, problem.sign * heights.best))
            )
            intervals.append(np.full((1, 2), float(fit.lower[number])))
    names = tuple(fit.names[number] for number in numbers)
    reaches = np.array(
        [
            [fit.lower[n] in each, fit.upper[n] in each]
            for n, each in zip(numbers, intervals, strict=True)
        ]
    )
    reaches &= np.isin(numbers, free)[:, None]
    for side, hit in zip(("lower", "upper"), reaches.T, strict=True):
        if hit.any():
            notes.append(
                f"The box, not the data, sets the {side} end for {', '.join(np.compress(hit, names))}."
            )
    return Profile(
        names=names,
        intervals=tuple(intervals),
        curves=tuple(curves),
        reaches_box=reaches,
        level=float(level),
        best=float(problem.sign * heights.best),
        threshold=float(problem.sign * heights.threshold),
        quantity=fit.quantity,
        proved=is_proved,
        message=" ".join(notes),
        n_values=n_values,
    )
