"""Say why a search ended and what it could not confirm. docs/troubleshooting.md lists these."""

import dataclasses

import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import Function, Rows
from gdp_jax._src.model.geometry import invariance
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.guessed import BoxedDensity
from gdp_jax._src.points.catalogue.goals import Optima
from gdp_jax._src.points.catalogue.matching import apart
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.examine import Verdict
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.proof.prover.standing import Standing
from gdp_jax._src.search.default import claims, proving, stopping
from gdp_jax._src.search.default.state import SearchState
from gdp_jax._src.search.driver.endings import Ending, precision_notes
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results.assembly import account, assemble, geometry
from gdp_jax._src.search.results.result import Result

_VOID = "Not proved, as the proof rests on something that is in doubt."
_UP_IN_TWO_DIGITS = 1.05
"""A number times this is no smaller when shown to two digits."""
UNSEEN_IF_COMPLETE = 0.03
"""A search that has not proved its answer can always have missed a narrow feature."""
UNSEEN_OTHERWISE = 1.0
"""This gives at least even odds that a search which is not complete has left a point."""
_MOST_EVIDENCE = 8
"""Basins differ so much in size that no number of points makes the estimate sharp."""
_MOST_UNSEEN = 1e15


def _on_the_best(task: Task[Options], points: Points, floor: float, is_global: bool) -> list[str]:
    notes, goal = [], task.goal
    if is_global:
        gap = _UP_IN_TWO_DIGITS * (float(points.value.min()) - floor)
        notes.append(f"Nothing in the box beats the first point by more than {gap:.2g}.")
    if isinstance(goal, Optima) and goal.within < np.inf:
        notes.append(f"Only optima within {goal.within:g} of the best were sought.")
    return notes


def _on_the_points(task: Task[Options], points: Points) -> list[str]:
    wanted, notes = task.goal.wants(points), []
    if not points.isolated[~(points.value > task.goal.ceiling(points))].all():
        notes.append(task.problem.field.continuum)
    blurred = wanted & points.isolated & (points.radius.max(axis=1) > claims.BLURRED)
    if blurred.any():
        notes.append(
            f"Rounding locates {blurred.sum():,} of the points only to {points.radius[blurred].max():.0e} "
            "of the box, and would hide others that close to them."
        )
    return notes


def _unlisted(task: Task[Options], state: SearchState) -> Rows:
    """The unconfirmed ends that beat every optimum; or, of other points, the kinks and the near misses."""
    problem, ends = task.problem, stopping.unconfirmed_ends(task, state)
    is_at_rest = np.isin(ends.verdict, [Verdict.ROUGH, Verdict.UNSETTLED])
    x = stopping.better_unconfirmed(task, state).x if task.goal.descends else ends.x[is_at_rest]
    return x[apart(problem.space, x, problem.tolerances.coarse)]


def _on_hidden_symmetry(task: Task[Options], state: SearchState, status: Ending) -> list[str]:
    """The line to add, if none was declared and points with one value suggest it."""
    problem, (points, unconfirmed, _, _) = task.problem, state.catalogue
    values = np.sort(
        np.append(points.value, unconfirmed.value[unconfirmed.verdict == Verdict.UNSETTLED])
    )
    is_tied = np.diff(values) <= problem.tolerances.converged * np.abs(values).max(initial=0)
    is_suspect = is_tied.any() or points.nullity.any()
    if (
        problem.space.symmetry
        or problem.evaluator.calls_python
        or status == Ending.INTERRUPTED
        or not is_suspect
    ):
        return []
    return list(filter(None, [invariance.hint(problem.alone(), points.x)]))


def _by_differences(problem: Problem, points: Points) -> tuple[Points, list[str]]:
    """For a NumPy function with no gradient: the points with the error that this adds, and a notice."""
    if not problem.bridge or problem.bridge.has_exact_field or not points.size:
        return points, []
    points = points._replace(
        radius=points.radius + problem.bridge.errors(points.x) / problem.box.width
    )
    worst = points.radius[points.nullity == 0].max(initial=problem.eps)
    return points, [
        f"Derivatives are by differences, which locate regular points to {worst:.0e} of the box."
    ]


def _number(
    task: Task[Options], state: SearchState, complete: bool, proof: Standing
) -> NumberPosterior:
    """The confirmed points, and as many more as the rarely reached ones suggest."""
    known, hits = int(task.goal.wants(state.catalogue.points).sum()), stopping.hits(task, state)
    if complete:
        return NumberPosterior.beyond(known, 0 if proof.is_proved else UNSEEN_IF_COMPLETE, 1)
    # Chao's estimate of the number of species that a sample has missed.
    once, twice = int((hits <= 1).sum()), int((hits == 2).sum())
    unseen = max(once * (once - 1) / (2 * twice + 2), state.catalogue.overflow, UNSEEN_OTHERWISE)
    if stopping.count_is_higher(task, state):
        unseen = max(unseen, min(state.kac_rice - known, _MOST_UNSEEN))
    return NumberPosterior.beyond(known, unseen, min(1 + twice, _MOST_EVIDENCE))


def _of_a_fit(
    task: Task[Options], survey: Survey, state: SearchState, is_proved: bool
) -> dict[str, np.ndarray]:
    """The fields that only a search for optima has. A listed point is the best unless another place is plainly lower."""
    problem, (points, ends, _, _) = task.problem, state.catalogue
    if not task.goal.seeks_best:
        return {}
    x, values = stack_rows([(part.x, part.value) for part in (points, ends, survey)])
    margins = [task.goal.gap(value) for value in values[points.size :]]
    row = np.argmin(values + np.append(np.zeros(points.size), margins))
    place = problem.space.settle(x[[row]])
    if problem.constraint and row >= points.size:  # Its value is that at a feasible place nearby.
        place = problem.alone().without_contact().derivatives(place).x
    finite = np.sort(state.ends[np.isfinite(state.ends)])
    return {
        "best_seen": np.append(problem.sign * values[row], problem.box.embed(place)).astype(
            x.dtype
        ),
        "ends": problem.sign * finite[: 0 if is_proved and not state.rounds else None],
    }


def report(
    method: str, task: Task[Options], survey: Survey, state: SearchState, status: Ending
) -> tuple[Result, list[str]]:
    """The result of a search that ended with `status`, and its doubts."""
    problem, points = task.problem, state.catalogue.points
    proof, wanted = stopping.assess(task, state), task.goal.wants(points)
    proved, is_global, doubts = claims.weigh(task, survey, state, status, proof)
    points, accuracy = _by_differences(problem, points)
    if problem.walls_hold and problem.space.inequalities:  # Any way down from these is infeasible.
        points = points._replace(index=0 * points.index)
    if not state.rounds:  # The proof's own scouts are too few to say anything by their hits.
        points = points._replace(hits=0 * points.hits)
    # A certificate may be of the copy on a periodic coordinate's upper face.
    points = points._replace(x=problem.space.settle(points.x))
    suspects = {
        verdict: text
        for verdict, text in claims.on_the_unconfirmed(task, state).items()
        if verdict == Verdict.ROUGH or not proof.is_explained
    }
    # Rounding can put a value of JAX's just below a bound on the exact ones.
    floor = min(state.attempt.proof.floor, proving.lowest_seen(survey, state))
    is_by_runs = status == Ending.SATURATED and not proof.is_tight
    notes = [
        _VOID if proof.is_proved and not proved else proving.note(task, state, proof),
        *_on_the_best(task, points, floor, is_global),
        status.advice(quiet=state.runs - state.last_new, runs=state.runs) if is_by_runs else "",
        *doubts,
        *_on_the_points(task, points),
        *suspects.values(),
        *([] if proof.is_proved else claims.on_a_better_end(task, state)),
        *_on_hidden_symmetry(task, state, status),
        *accuracy,
        *precision_notes(problem),
    ]
    result = assemble(
        problem.box,
        take(points, wanted),
        problem.sign,
        method=method,
        complete=not doubts,
        status=status.value,
        message=" ".join(dict.fromkeys(filter(None, notes))),
        unconfirmed=int(state.catalogue.tally[list(suspects)].sum()),
        number_posterior=_number(task, state, not doubts, proof),
        unlisted=problem.box.embed(_unlisted(task, state)[: 0 if proof.is_proved else None]),
        proved=proved,
        is_global=is_global,
        unique=proof.unique[wanted],
        unresolved=problem.box.embed(proof.unresolved),
        bound=problem.sign * task.goal.floor(floor),
        stages=state.stages,
        chains=state.chains,
        **_of_a_fit(task, survey, state, proved),
        **geometry(problem, take(points, wanted)),
        **account(problem, problem.meter.totals()),
    )
    return result, doubts


def with_advice_on_the_box(result: Result, f: Function) -> Result:
    """The result, with a word on any faces that the user did not choose, and a warning if a point rests on one."""
    is_guessed = BoxedDensity.chose(f, result.lower, result.upper)
    rests = (result.vectors[:, None] == [result.lower, result.upper]) & is_guessed
    for row, _, coordinate in np.argwhere(rests)[:1]:
        advice = BoxedDensity.advice(f"The mode in row {row}", result.names[coordinate])
        return dataclasses.replace(result, message=f"{result.message} {advice}")
    if not is_guessed.any():
        return result
    notice = "The box was guessed from the model, and none of this speaks of what lies beyond it."
    return dataclasses.replace(result, message=f"{result.message} {notice}")
