"""Say why a search ended and what it could not confirm. docs/troubleshooting.md lists these."""

import dataclasses

import numpy as np

from gdp_jax.catalogue.goals import Optima
from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.driver.endings import Ending, precision_notes
from gdp_jax.driver.options import Options
from gdp_jax.driver.task import Task
from gdp_jax.geometry import invariance
from gdp_jax.geometry.quotient import Quotient
from gdp_jax.numerics import take
from gdp_jax.problem import Problem
from gdp_jax.problem.guessed import BoxedDensity
from gdp_jax.proof.standing import Standing
from gdp_jax.results.assembly import account, assemble, geometry
from gdp_jax.results.result import Result
from gdp_jax.search import proving, stopping
from gdp_jax.search.state import SearchState
from gdp_jax.shapes import Function
from gdp_jax.survey.survey import Survey
from gdp_jax.verification.examine import Verdict
from gdp_jax.verification.points import Points

_UNCONFIRMED = {
    Verdict.ROUGH: "{runs:,} runs ended where f is not smooth (a kink, a pole or the edge of its "
    "domain), as at {x}; such places are not listed.",
    Verdict.FADED: "{runs:,} runs ended where f is flat because its gradient underflows, as at {x}; "
    "nothing can be confirmed there, so narrow the box or take the logarithm of f.",
    Verdict.UNSETTLED: "{runs:,} runs ended nearly stationary but could not be confirmed, as at {x}; "
    "they are not listed.",
}
_BLURRED = 1e-4
_UP_IN_TWO_DIGITS = 1.05
"""A number times this is no smaller when shown to two digits."""
_POINTS_CHECKED = 256
_UNSEEN_IF_COMPLETE = 0.03
"""A search that has not proved its answer can always have missed a narrow feature."""
_UNSEEN_OTHERWISE = 1.0
"""This gives at least even odds that a search which is not complete has left a point."""
_MOST_EVIDENCE = 8
"""Basins differ so much in size that no number of points makes the estimate sharp."""
_MOST_UNSEEN = 1e15


def _on_the_runs(task: Task[Options], state: SearchState, status: Ending) -> list[str]:
    """Why the runs ended, and the signs that they have left points."""
    overflow, quiet = state.catalogue.overflow, state.runs - state.last_new
    notes = [status.advice(quiet=quiet, runs=state.runs, overflow=overflow)]
    if overflow and status != Ending.FULL:
        notes.append(Ending.FULL.advice(overflow=overflow))
    if once := int((stopping.hits(task, state) <= 1).sum()):
        notes.append(
            f"{once:,} of the points were reached only once, so others like them may be left."
        )
    if stopping.count_is_higher(task, state):
        notes.append(f"The Kac-Rice count is about {state.kac_rice:.3g}, more than were found.")
    if state.contradicted:
        notes.append(
            "The kinds of the points found cannot be those of all points of a smooth function, so "
            "at least one is missing."
        )
    return notes


def _on_the_best(task: Task[Options], points: Points, floor: float, is_global: bool) -> list[str]:
    notes, goal = [], task.goal
    if is_global:
        gap = _UP_IN_TWO_DIGITS * (float(points.value.min()) - floor)
        notes.append(f"Nothing in the box beats the first point by more than {gap:.2g}.")
    if isinstance(goal, Optima) and goal.within < np.inf:
        notes.append(f"Only optima within {goal.within:g} of the best were sought.")
    return notes


def _on_the_points(task: Task[Options], points: Points) -> list[str]:
    problem, wanted = task.problem, task.goal.wants(points)
    notes = [] if wanted.any() else ["No point of the wanted kind was found in the box."]
    if (doubtful := task.goal.may_want(points)).any():
        notes.append(
            f"The kind of {doubtful.sum():,} degenerate point(s) is in doubt, as at "
            f"{problem.box.show(points.x[doubtful][0])}: they may be of the wanted kind, and are not "
            'listed. Use kind="degenerate" to list them, or minimize or maximize to test them.'
        )
    has_continuum = not points.isolated[~(points.value > task.goal.ceiling(points))].all()
    if has_continuum and problem.is_system:
        notes.append(
            "Some roots are not isolated: they fill a curve or a surface, and a few representatives count as "
            "degenerate. If a quantity is conserved, put its value in place of one equation."
        )
    elif has_continuum:
        notes.append(
            "Some stationary points are not isolated: f is flat along a curve or a surface, and a few "
            "representatives count as degenerate. If that is a symmetry, declare it, or fix a parameter with equal bounds."
        )
    blurred = wanted & points.isolated & (points.radius.max(axis=1) > _BLURRED)
    if blurred.any():
        notes.append(
            f"Rounding locates {blurred.sum():,} of the points only to {points.radius[blurred].max():.0e} "
            "of the box, and would hide others that close to them."
        )
    return notes


def _on_the_unconfirmed(
    task: Task[Options], state: SearchState, proof: Standing
) -> tuple[list[str], int]:
    """The runs that ended somewhere suspicious, and their number. A proof answers most of them."""
    problem, tally = task.problem, state.catalogue.tally
    unconfirmed = stopping.unconfirmed_ends(task, state)
    notes, runs = [], 0
    for verdict, text in _UNCONFIRMED.items():
        if verdict in unconfirmed.verdict and (verdict == Verdict.ROUGH or not proof.is_explained):
            x = unconfirmed.x[unconfirmed.verdict == verdict][0]
            notes.append(text.format(runs=tally[verdict], x=problem.box.show(x)))
            runs += int(tally[verdict])
    if len(stopping.better_unconfirmed(task, state).x) and not proof.is_proved:
        notes.append(
            f"An unconfirmed run reached f = {problem.sign * unconfirmed.value[0]:.10g} at "
            f"{problem.box.show(unconfirmed.x[0])}, better than any listed point."
        )
    return notes, runs


def _on_the_space(problem: Problem, points: Points) -> list[str]:
    """What is wrong with a symmetry at the points themselves, or with the constraint's surface."""
    space, notes = problem.space, []
    if len(space.singular):
        notes.append(
            f"The constraint's surface is singular at {problem.box.show(space.singular[0])}, where its "
            "gradients are zero or dependent; a point at such a place is not listed."
        )
    if isinstance(space, Quotient):
        x = points.x[:: 1 + points.size // _POINTS_CHECKED]
        if fault := invariance.counterexample(problem.alone(), x, space.moves):
            notes.append(f"The symmetry fails at a point, so this list cannot be trusted: {fault}")
    return notes


def _on_the_derivatives(survey: Survey, proof: Standing) -> list[str]:
    """A Hessian that is missing does no harm where a proof has cleared the boxes."""
    return list(
        filter(None, [survey.flaws.gradient, "" if proof.is_explained else survey.flaws.hessian])
    )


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
        or problem.is_system
        or problem.evaluator.calls_python
        or status == Ending.INTERRUPTED
        or not is_suspect
    ):
        return []
    return list(filter(None, [invariance.hint(problem.alone())]))


def _by_differences(problem: Problem, points: Points) -> tuple[Points, list[str]]:
    """For a NumPy function with no gradient: the points with the error that this adds, and a notice."""
    if not problem.bridge or problem.bridge.has_gradient or problem.is_system or not points.size:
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
        return NumberPosterior.beyond(known, 0 if proof.is_proved else _UNSEEN_IF_COMPLETE, 1)
    # Chao's estimate of the number of species that a sample has missed.
    once, twice = int((hits <= 1).sum()), int((hits == 2).sum())
    unseen = max(once * (once - 1) / (2 * twice + 2), state.catalogue.overflow, _UNSEEN_OTHERWISE)
    if stopping.count_is_higher(task, state):
        unseen = max(unseen, min(state.kac_rice - known, _MOST_UNSEEN))
    return NumberPosterior.beyond(known, unseen, min(1 + twice, _MOST_EVIDENCE))


def report(
    method: str, task: Task[Options], survey: Survey, state: SearchState, status: Ending
) -> Result:
    """The result of a search that ended with `status`."""
    problem, points = task.problem, state.catalogue.points
    proof, wanted = stopping.assess(task, state), task.goal.wants(points)
    points, accuracy = _by_differences(problem, points)
    if task.goal.optimum and problem.space.inequalities:  # Any way down from these is infeasible.
        points = points._replace(index=0 * points.index)
    # A certificate may be of the copy on a periodic coordinate's upper face.
    points = points._replace(x=problem.space.settle(points.x))
    warnings, unconfirmed = _on_the_unconfirmed(task, state, proof)
    is_settled = proof.is_explained and status == Ending.SATURATED
    flaws = _on_the_space(problem, take(points, wanted)) + _on_the_derivatives(survey, proof)
    # Rounding can put a value of JAX's just below a bound on the exact ones.
    floor = min(state.attempt.proof.floor, proving.lowest_seen(survey, state))
    is_global = proving.is_global(task, state) and not flaws
    notes = [
        proving.note(task, state, proof),
        *_on_the_best(task, points, floor, is_global),
        *([] if is_settled else _on_the_runs(task, state, status)),
        *_on_the_points(task, points),
        *warnings,
        *flaws,
        *_on_hidden_symmetry(task, state, status),
        *accuracy,
        *precision_notes(problem),
    ]
    complete = stopping.is_complete(task, state, status, proof) and not flaws
    return assemble(
        problem.box,
        take(points, wanted),
        problem.sign,
        method=method,
        complete=complete,
        status=status.value,
        message=" ".join(filter(None, notes)),
        unconfirmed=unconfirmed,
        number_posterior=_number(task, state, complete, proof),
        unlisted=problem.box.embed(
            stopping.better_unconfirmed(task, state).x[: 0 if proof.is_proved else None]
        ),
        proved=proof.is_proved and not flaws,
        is_global=is_global,
        unique=proof.unique[wanted],
        unresolved=problem.box.embed(proof.unresolved),
        bound=problem.sign * (floor if task.goal.optimum else -np.inf),
        stages=state.stages,
        chains=state.chains,
        **geometry(problem, take(points, wanted)),
        **account(problem, problem.meter.totals()),
    )


def with_advice_on_the_box(result: Result, f: Function) -> Result:
    """The result, with a warning if a point rests on a face that the user did not choose."""
    is_guessed = BoxedDensity.chose(f, result.lower, result.upper)
    rests = (result.vectors[:, None] == [result.lower, result.upper]) & is_guessed
    for row, _, coordinate in np.argwhere(rests)[:1]:
        advice = BoxedDensity.advice(f"The mode in row {row}", result.names[coordinate])
        return dataclasses.replace(result, message=f"{result.message} {advice}")
    return result
