"""The proof's rounds in a default search, and what the result says of it."""

import numpy as np

from gdp_jax._src.base.numerics import put, stack_rows, take
from gdp_jax._src.base.shapes import PerRowBools
from gdp_jax._src.points.catalogue import scouts
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb, with_points, without
from gdp_jax._src.points.catalogue.descents import can_descend
from gdp_jax._src.points.catalogue.matching import locate
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, RUN_COST, nearest, polish
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification import examine
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.proof.prover import attempt as attempts
from gdp_jax._src.proof.prover import audit, standing
from gdp_jax._src.proof.prover.attempt import Allowance, Attempt, Status
from gdp_jax._src.proof.prover.statement import why_not_covered
from gdp_jax._src.proof.tape.operations import no_bound_for
from gdp_jax._src.search.default import descending
from gdp_jax._src.search.default.state import PROOF_STAGE, SearchState, record
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

WRONG_GRADIENT = "it rests on the gradient"
_BUDGET_PARTS = 10
"""Scouts take at most one of this many parts of what is left of a budget."""


def resumed(task: Task[Options], state: SearchState) -> SearchState:
    """A state, new or saved, whose proof is as this call asks."""
    attempt, insists = state.attempt, task.options.proof is True
    if attempt.proof.examined and not task.checkpoint.is_same_program:
        attempt = Attempt.begin(task.problem.box)
    budget = float(task.problem.meter.limit)
    may_afford_more = attempt.outcome == Status.TOO_COSTLY and (insists or budget > attempt.budget)
    if insists != attempt.insisted or may_afford_more:
        outcome = Status.GOING if attempt.proof.open.size else Status.FINISHED
        attempt = attempt._replace(outcome=outcome, forecast=np.nan, insisted=insists)
    return state._replace(attempt=attempt._replace(budget=budget))


def repolished(task: Task[Options], survey: Survey, state: SearchState) -> SearchState:
    """A state from an earlier release, whose proof may have listed a point before reaching it."""
    problem, points = task.problem, state.catalogue.points
    rows = np.flatnonzero(
        (points.nullity == 0) & (points.radius.max(axis=1) > problem.tolerances.converged)
    )
    rows = rows[: problem.meter.affordable(len(rows), 2 * (RUN_COST + examine.EVALUATIONS))]
    if not len(rows):
        return state
    ends = polish(problem, nearest(problem, points.x[rows], FINE_RADIUS))
    found = problem.team.spread(lambda x: examine.examine(problem, survey, x), ends.x)
    is_same = problem.space.meets(ends.x, found.points.radius, points.x[rows], points.radius[rows])
    rows, better = take((rows, found.points), is_same & (found.verdict == examine.Verdict.REGULAR))
    points = put(points, rows, better._replace(hits=points.hits[rows], jumps=points.jumps[rows]))
    return state._replace(
        catalogue=state.catalogue._replace(points=points), totals=problem.meter.totals()
    )


def audited(
    task: Task[Options], survey: Survey, state: SearchState, *, final: bool = False
) -> SearchState:
    """The state without its proof, if that contradicts the values or the regular points that were seen.

    While large boxes are open the points could not contradict it, so they wait for the `final` audit.
    """
    problem, proof, box = task.problem, state.attempt.proof, task.problem.box
    if not proof.examined:
        return state
    fault = audit.against_values(
        problem, survey, task.goal.floor(proof.floor), lowest_seen(survey, state)
    )
    if not fault and (final or proof.leaves_little(box)):
        points = state.catalogue.points
        is_stray = audit.strays(problem, task.goal, proof, points)
        # A degenerate point rests on tolerances alone, so it is the one to give way.
        is_false = is_stray & (points.nullity > 0) | _refuted(task, survey, points, is_stray)
        for x in points.x[is_stray & ~is_false][:1]:
            fault = (
                f"its bounds leave no room for the point that the search confirmed at {box.show(x)}"
            )
        # While runs go on they would only list it again.
        if is_false.any() and not fault and (final or not proof.left.size):
            state = state._replace(catalogue=without(problem, state.catalogue, is_false))
    return withdrawn(task, state, fault) if fault else state


def _refuted(task: Task[Options], survey: Survey, points: Points, rows: PerRowBools) -> PerRowBools:
    if not rows.any():
        return rows
    return put(rows, rows, audit.refuted(task.problem.alone(), survey, take(points, rows)))


def without_refuted(task: Task[Options], survey: Survey, state: SearchState) -> SearchState:
    """The state without the points that bounds round them refute. A proof's audit does that where it has come."""
    problem, attempt, points = task.problem, state.attempt, state.catalogue.points
    is_barred = attempt.outcome in (Status.NO_RULE, Status.WITHDRAWN) or why_not_covered(problem)
    if task.options.proof is False or is_barred or problem.bridge or attempts.is_too_large(problem):
        return state
    # Bounds that have not been made yet are worth making only for a degenerate point.
    rows = ~standing.is_unique(attempt.proof, points) & (
        (points.nullity > 0) | bool(problem.constraint and attempt.proof.examined)
    )
    is_false = _refuted(task, survey, points, rows & (not problem.meter.halt()))
    return state._replace(catalogue=without(problem, state.catalogue, is_false))


def withdrawn(task: Task[Options], state: SearchState, reason: str) -> SearchState:
    """The state with no proof, none to come, and no point that rests on it alone."""
    points = state.catalogue.points
    is_kept = (points.hits > 0) | ~standing.is_unique(state.attempt.proof, points)
    return state._replace(
        attempt=state.attempt.withdrawn(task.problem.box, reason),
        catalogue=state.catalogue._replace(points=take(points, is_kept)),
    )


def revived(task: Task[Options], before: SearchState, after: SearchState) -> SearchState:
    """The state `after` some runs, with a proof that can use what they have found.

    The first runs give the scales of tiny and of degenerate points, so stuck boxes are opened again. A better
    optimum gives another try to a proof that gave way; after the refinement it waits, as the best may fall often.
    """
    attempt, proof = after.attempt, after.attempt.proof
    old, new = (each.catalogue.points.value.min(initial=np.inf) for each in (before, after))
    if proof.stuck.size and not before.rounds and attempt.outcome != Status.TOO_COSTLY:
        proof = proof._replace(open=proof.left, stuck=take(proof.stuck, slice(0)))
        return after._replace(attempt=attempt._replace(proof=proof, outcome=Status.GOING))
    gave_way = attempt.outcome == Status.TOO_COSTLY and proof.examined
    if not (gave_way and task.goal.improves(new + task.goal.gap(new), old)):
        return after
    outcome = Status.WAITING if before.refined else Status.GOING
    return after._replace(attempt=attempt._replace(outcome=outcome, forecast=np.nan))


def lowest_seen(survey: Survey, state: SearchState) -> float:
    """The least value in the survey, and at the end of any run."""
    return min(state.lowest, float(survey.value.min()))


def _scouted(task: Task[Options], survey: Survey, catalogue: Catalogue) -> Catalogue:
    """The catalogue with any wanted point that scouts find, and that it lacks."""
    problem, goal, points = task.problem, task.goal, catalogue.points
    count = problem.meter.affordable(effort.few_runs(problem), _BUDGET_PARTS * scouts.STEPS)
    if not count:
        return catalogue
    starts = np.concatenate([task.x0, problem.random("audit").permutation(survey.x)])
    ends = scouts.scout(problem, survey, goal, starts[:count])
    errors = problem.tolerances.half_precision * problem.box.zoom(ends.x)
    is_new = ends.promising & (locate(problem.space, points, ends.x, errors) < 0)
    if not (is_new := is_new & ~(ends.value > goal.ceiling(points))).any():
        return catalogue
    return absorb(
        problem, survey, goal, catalogue, take(ends, is_new), capacity=task.options.max_points
    )


def _adopted(
    task: Task[Options], survey: Survey, state: SearchState, attempt: Attempt
) -> SearchState:
    """The state with a later `attempt`, and with the points that it has proved."""
    problem, goal, catalogue = task.problem, task.goal, state.catalogue
    proved, known = attempt.proof.proved, len(state.attempt.proof.proved.x)
    if len(proved.x) > known:
        points, new, denied = standing.adopt(
            problem, survey, catalogue.points, take(proved, slice(known, None))
        )
        for x in denied[:1]:
            reason = f"JAX's derivatives contradict its certificate at {problem.box.show(x)}"
            return withdrawn(task, state, reason)
        proof = attempt.proof._replace(proved=stack_rows([take(proved, slice(known)), new]))
        attempt = attempt._replace(proof=proof)
        catalogue = with_points(problem, goal, catalogue, points, task.options.max_points)
    if (ceiling := goal.ceiling(catalogue.points)) < np.inf:
        attempt = attempts.up_to(attempt, ceiling)
    if len(proved.x) > task.options.max_points and attempt.outcome == Status.GOING:
        attempt = attempt._replace(outcome=Status.TOO_COSTLY)
    return state._replace(attempt=attempt, catalogue=catalogue)


def prove(
    task: Task[Options], survey: Survey, state: SearchState, allowance: Allowance
) -> SearchState:
    """The state after one round of the proof, with the points that it found."""
    problem, examined = task.problem, state.attempt.proof.examined
    if survey.flaws.gradient:
        return withdrawn(task, state, WRONG_GRADIENT)
    points, lowest, room = (
        state.catalogue.points,
        lowest_seen(survey, state),
        task.options.max_points,
    )
    attempt = attempts.advance(
        problem, task.goal, survey, points, lowest, state.attempt, allowance, room
    )
    state = _adopted(task, survey, state, attempt)
    attempt, catalogue = state.attempt, state.catalogue
    if attempt.proof.examined in (0, examined):
        return state._replace(totals=problem.meter.totals())
    seeks_best = task.goal.seeks_best and attempt.outcome == Status.GOING and not attempt.has_best
    if seeks_best and can_descend(problem) and not problem.meter.halt():
        catalogue = descending.lowered(task, survey, state)
    elif not (state.rounds or attempt.proof.left.size):
        # No run has been made that could contradict the proof, so its audit makes some.
        catalogue = _scouted(task, survey, catalogue)
    return record(task, state, catalogue, 0, PROOF_STAGE)


def note(task: Task[Options], state: SearchState, found: standing.Standing) -> str:
    """One sentence on how far the result is proved, and why no further."""
    attempt, count = state.attempt, len(found.unresolved)
    if found.is_proved:
        examined = f"{attempt.proof.examined:,} box" + "es" * (attempt.proof.examined > 1)
        return f"Proved: bounds on {examined} leave room for no other point."
    if found.is_nearly_proved:
        return (
            f"Proved apart from {count} small box{'es' if count > 1 else ''}, in `unresolved`, where "
            "a point is degenerate or f is not smooth."
        )
    if task.options.proof is False:
        return "Not proved, as proof=False."
    if reason := why_not_covered(task.problem):
        return f"Not proved, as {reason}."
    if task.problem.bridge:
        return "Not proved, as a NumPy function cannot be bounded."
    if attempt.outcome == Status.WITHDRAWN:
        return f"Not proved: the proof is withdrawn, as {attempt.obstacle}."
    if attempt.outcome == Status.NO_RULE:
        return f"Not proved, as {no_bound_for(attempt.obstacle)}."
    if attempt.outcome in (Status.FINISHED, Status.STUCK):
        return "Not proved: in `unresolved`, f is too flat or too rough for its bounds to decide."
    if attempt.outcome != Status.TOO_COSTLY or state.catalogue.overflow:
        return "Not proved, as the search ended first."
    advice = "set max_seconds to go on" if attempt.insisted else "proof=True tries harder"
    return f"Not proved, as that would take too many boxes: {advice}."
