"""What a search may claim. `proved`, `is_global` and `complete` are decided here, and nowhere else.

A search is complete if it has no doubts. Each doubt is a sentence of its message.
"""

from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.model.geometry import invariance
from gdp_jax._src.model.geometry.quotient import Quotient
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.examine import Verdict
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.proof.prover import feasibility
from gdp_jax._src.proof.prover.standing import Standing, is_unique
from gdp_jax._src.search.default import stopping
from gdp_jax._src.search.default.state import SearchState
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

NONE_FOUND = (
    "No point of the wanted kind was found in the box, but it is not proved that there is none."
)
_UNCONFIRMED = {
    Verdict.ROUGH: "{runs:,} runs ended where f is not smooth (a kink, a pole or the edge of its "
    "domain), as at {x}; such places are not listed.",
    Verdict.FADED: "{runs:,} runs ended where f is flat because its gradient underflows, as at {x}; "
    "nothing can be confirmed there, so narrow the box or take the logarithm of f.",
    Verdict.UNSETTLED: "{runs:,} runs ended nearly stationary but could not be confirmed, as at {x}; "
    "they are not listed.",
}
BLURRED = 1e-4
"""Rounding that reaches this share of the box could hide a point."""
_POINTS_CHECKED = 256


class Claims(NamedTuple):
    """The verdicts on a search."""

    proved: bool
    is_global: bool
    doubts: list[str]
    """The reasons to think that a wanted point may be left."""


def _flaws(problem: Problem, survey: Survey, points: Points, proof: Standing) -> list[str]:
    """What is wrong with the derivatives or the symmetry. Any of these voids a proof."""
    space, flaws = problem.space, []
    if isinstance(space, Quotient):
        x = space.settle(points.x)[:: 1 + points.size // _POINTS_CHECKED]
        if fault := invariance.counterexample(problem.alone(), x, space.moves):
            flaws.append(f"The symmetry fails at a point, so this list cannot be trusted: {fault}")
    # A Hessian that is missing does no harm where a proof has cleared the boxes.
    flaws += [survey.flaws.gradient, "" if proof.is_explained else survey.flaws.hessian]
    return list(filter(None, flaws))


def _on_the_points(task: Task[Options], points: Points, proof: Standing) -> list[str]:
    problem, box, doubts = task.problem, task.problem.box, []
    if not (proof.is_proved or task.goal.wants(points).any()):
        doubts.append(NONE_FOUND)
    if (doubtful := task.goal.may_want(points)).any():
        doubts.append(
            f"The kind of {doubtful.sum():,} degenerate point(s) is in doubt, as at "
            f"{box.show(points.x[doubtful][0])}: they may be of the wanted kind, and are not "
            'listed. Use kind="degenerate" to list them, or minimize or maximize to test them.'
        )
    if not points.isolated[task.goal.wants(points)].all():
        doubts.append(problem.field.continuum)
    # Round zero the numbers are fine enough for a point to have been judged at ever smaller scales.
    is_blurred = (points.radius > BLURRED) & (np.abs(points.x) > points.radius * box.width)
    is_blurred = is_blurred.any(axis=1) & task.goal.wants(points) & ~proof.unique
    if not problem.is_double and (is_blurred & points.isolated).any():
        doubts.append("Several points may be listed as one: narrow the box, or use float64.")
    grain = problem.objective.coarsest_eps * np.abs([box.lower, box.upper]).max(axis=0) / box.width
    if grain.max() > BLURRED and not proof.is_proved:
        doubts.append(
            f"Rounding leaves {box.layout.names()[box.free[grain.argmax()]]} only about {1 / grain.max():.0f} "
            "values in the box: measure it from a nearer origin, or use float64."
        )
    return doubts


def _on_the_runs(
    task: Task[Options], state: SearchState, status: Ending, proof: Standing
) -> list[str]:
    """The signs that they have left points. A proof that has all but closed outweighs their statistics."""
    overflow, doubts = state.catalogue.overflow, []
    if status != Ending.SATURATED:
        doubts.append(status.advice(runs=state.runs, overflow=overflow))
    if overflow and status != Ending.FULL:
        doubts.append(Ending.FULL.advice(overflow=overflow))
    if not proof.is_nearly_proved and (once := int((stopping.hits(task, state) <= 1).sum())):
        doubts.append(
            f"{once:,} of the points were reached only once, so others like them may be left."
        )
    # A pole can swell the count without limit. The runs that it has prolonged are then the judge.
    is_swollen = status == Ending.SATURATED and state.catalogue.tally[Verdict.ROUGH]
    if not (proof.is_nearly_proved or is_swollen) and stopping.count_is_higher(task, state):
        doubts.append(f"The Kac-Rice count is about {state.kac_rice:.3g}, more than were found.")
    if state.contradicted:
        doubts.append(
            "The kinds of the points found cannot be those of all points of a smooth function, so "
            "at least one is missing."
        )
    return doubts


def on_the_unconfirmed(task: Task[Options], state: SearchState) -> dict[Verdict, str]:
    """A sentence for each way in which runs ended somewhere suspicious."""
    ends, tally = stopping.unconfirmed_ends(task, state), state.catalogue.tally
    return {
        verdict: text.format(
            runs=tally[verdict], x=task.problem.box.show(ends.x[ends.verdict == verdict][0])
        )
        for verdict, text in _UNCONFIRMED.items()
        if verdict in ends.verdict
    }


def on_a_better_end(task: Task[Options], state: SearchState) -> list[str]:
    """A sentence on the run that beat every listed optimum, if one did."""
    problem, ends = task.problem, stopping.better_unconfirmed(task, state)
    return [
        f"An unconfirmed run reached f = {problem.sign * value:.10g} at {problem.box.show(x)}, "
        "better than any listed point."
        for x, value in zip(ends.x[:1], ends.value, strict=False)
    ]


def _is_global(task: Task[Options], state: SearchState) -> bool:
    """Whether the proof has left no box, and no other point, at which f could beat the best by more than a tie.

    Under constraints, a feasible place that is as good must be shown to exist, unless they hold to their own rounding.
    """
    proof, points, goal = state.attempt.proof, state.catalogue.points, task.goal
    if not (goal.seeks_best and proof.examined and points.size):
        return False
    best = take(points, [points.value.argmin()])
    x, value = best.x[0], float(best.value[0])
    rivals = np.append(proof.left.floor, proof.proved.floor[(proof.proved.x != x).any(axis=1)])
    if not (rivals >= value - goal.tie(value)).all():
        return False
    if not task.problem.constraint or is_unique(proof, best)[0]:
        return True
    problem = task.problem.alone()
    return feasibility.is_attained(
        problem, x, value + goal.gap(value)
    ) or feasibility.is_feasible_to_rounding(problem, x)


def weigh(
    task: Task[Options], survey: Survey, state: SearchState, status: Ending, proof: Standing
) -> Claims:
    """The verdicts on a search that ended with `status`."""
    points = state.catalogue.points
    flaws = _flaws(task.problem, survey, take(points, task.goal.wants(points)), proof)
    doubts = [] if proof.is_tight else _on_the_runs(task, state, status, proof)
    doubts += _on_the_points(task, points, proof)
    if not proof.is_explained:
        # A kink or a pole may be an optimum, but it is neither stationary nor a root.
        suspects = on_the_unconfirmed(task, state).items()
        doubts += [text for why, text in suspects if task.goal.descends or why != Verdict.ROUGH]
    if not proof.is_tight:
        doubts += on_a_better_end(task, state)
    # Bounds on the values hold at such a place too.
    singular = [
        f"The constraint's surface is singular at {task.problem.box.show(x)}, where its "
        "gradients are zero or dependent; a point at such a place is not listed."
        for x in task.problem.space.singular[:1]
    ]
    return Claims(
        proved=proof.is_proved and not (flaws or singular),
        is_global=not flaws and _is_global(task, state),
        doubts=doubts + singular + flaws,
    )
