"""What a default search does next, and how its budget is shared between the proof and the runs.

The proof goes first, after a few descents if it needs a value to beat. Runs begin only where it gives way, waits, or meets a place that it cannot decide. After a
first round of them the proof goes on if it can, and the refinement comes only if that leaves the answer open.
"""

import enum
from typing import NamedTuple

import numpy as np

from gdp_jax._src.points.catalogue.descents import can_descend
from gdp_jax._src.points.solvers.runs import RUN_COST
from gdp_jax._src.proof.prover.attempt import Allowance, Status
from gdp_jax._src.proof.prover.statement import why_not_covered
from gdp_jax._src.search.default import stopping
from gdp_jax._src.search.default.state import SearchState
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

_EFFORT_IN_A_SECOND = 1e9
"""Of the proof, on one core. To measure it again, set "Counted" beside "Time" in `experiments.benchmarks.prover`."""
_PROOF_SECONDS, _INSISTING_SECONDS = 30, 3_000
"""What a proof may be forecast to take: by default, and with `proof=True` and no budget."""
_SHARE_FOR_PROOF = 0.25
"""Of `max_evaluations`, for a proof that was not insisted on."""
_SHARE_BEFORE_RUNS = 1 / 3
"""A proof that would take more of a budget waits until the runs have ended."""
_CROWDED_EFFORT = (0.2, 4)
"""A crowded search for optima gets at least and at most these multiples of the runs' default effort."""
_FEWEST_ROUNDS = 12
"""The default limit on effort ends no search sooner, however costly f is; and no fit in under half as many."""
_FEWEST_DESCENTS, _LOWEST_REACHED = 16, 3
"""The lowest value stands once there have been so many independent descents, and so many have reached it."""
_DESCENDING_NUMBERS, _MOST_DESCENTS = 1e8, (64, 512)
"""Or once one step of them all computes so many numbers, within these numbers of descents."""
_SAME_END = 1e-5
"""Values that differ by this share are those of one place, to the usual tolerances of a solver."""


class Step(enum.Enum):
    """The kinds of round."""

    DESCEND = enum.auto()
    PROVE = enum.auto()
    EXPLORE = enum.auto()
    REFINE = enum.auto()


class Outlook(NamedTuple):
    """All that the order of the rounds depends on. The defaults are those of a search that has not begun."""

    proof: Status | None = Status.GOING
    """None if no proof is to be tried."""
    is_closed: bool = False
    """Whether the proof has ended, and leaves no room for a point that is not listed."""
    has_stuck_boxes: bool = False
    has_explored: bool = False
    has_refined: bool = False
    must_refine: bool = False
    """Whether the user asked for the refinement."""
    end_of_runs: Ending | None = None
    """Why more runs would be in vain, or past the default effort."""
    end_of_budget: Ending | None = None
    """Which of the user's budgets has no room for one more run."""
    owes_descents: bool = False
    """Whether optima are sought, and cheap descents may yet lower the value to beat."""


def decide(seen: Outlook) -> Step | Ending:
    """The next round, or why there is none."""
    is_proving = seen.proof in (Status.GOING, Status.WAITING) and seen.end_of_runs != Ending.FULL
    owes_refinement = seen.must_refine and not seen.has_refined
    # Only runs can tell what a stuck box holds, and the proof must then set that aside.
    owes_runs = seen.has_stuck_boxes and not seen.has_explored
    if seen.is_closed and not owes_runs and (seen.end_of_budget or not owes_refinement):
        return Ending.SATURATED
    if seen.end_of_budget:
        return seen.end_of_budget if is_proving else seen.end_of_runs or seen.end_of_budget
    if seen.owes_descents and not seen.has_explored:
        return Step.DESCEND
    if is_proving and (seen.end_of_runs or not (owes_runs or seen.proof == Status.WAITING)):
        return Step.PROVE
    if seen.end_of_runs and not seen.is_closed:
        return seen.end_of_runs
    return Step.REFINE if seen.has_explored and not seen.has_refined else Step.EXPLORE


def _end_of_budget(task: Task[Options]) -> Ending | None:
    meter = task.problem.meter
    if meter.remaining() < RUN_COST:
        return Ending.EVALUATIONS
    return None if meter.affordable(1, RUN_COST) else Ending.SECONDS


def _end_of_runs(task: Task[Options], state: SearchState) -> Ending | None:
    problem, goal = task.problem, task.goal
    best_stands = stopping.best_stands(task, state)
    if state.catalogue.overflow and (best_stands or not goal.descends):
        return Ending.FULL
    if state.refined and not state.catalogue.overflow and stopping.is_saturated(task, state):
        return Ending.SATURATED
    if problem.meter.is_limited:
        return None
    spent = effort.work(problem, state.totals, goal.descends) / effort.limit(problem)
    # A crowded search is worth going on with for as long as its best value keeps falling.
    is_crowded = goal.descends and state.is_crowded
    if is_crowded and best_stands and spent > _CROWDED_EFFORT[0]:
        return Ending.CROWDED
    is_spent = spent > (_CROWDED_EFFORT[1] if is_crowded else 1)
    fewest = _FEWEST_ROUNDS // (1 + problem.is_plain_fit)
    return Ending.EFFORT if is_spent and state.rounds >= fewest else None


def _owes_descents(task: Task[Options], state: SearchState) -> bool:
    """One round; but where confirming a point costs more than many descents, rounds go on until the lowest value stands."""
    problem, count = task.problem, len(state.ends)
    if not (can_descend(problem) and count) or problem.has_cheap_hessians or problem.constraint:
        return can_descend(problem) and not count
    reached = state.ends <= state.lowest + _SAME_END * abs(state.lowest) + task.goal.gap(
        state.lowest
    )
    most = np.clip(_DESCENDING_NUMBERS / problem.cost(1), *_MOST_DESCENTS)
    return bool(count < most and (reached.sum() < _LOWEST_REACHED or count < _FEWEST_DESCENTS))


def outlook(task: Task[Options], state: SearchState) -> Outlook:
    """That of a search in this state."""
    options, attempt, proof = task.options, state.attempt, state.attempt.proof
    is_tried = options.proof is not False and not why_not_covered(task.problem)
    has_ended = proof.examined and not (is_tried and attempt.is_under_way)
    # Covering many boxes is slow, and one that is large already settles it.
    may_close = has_ended and proof.leaves_little(task.problem.box)
    return Outlook(
        proof=Status(attempt.outcome) if is_tried else None,
        is_closed=bool(may_close and stopping.assess(task, state).is_tight),
        has_stuck_boxes=proof.stuck.size > 0,
        has_explored=state.rounds > 0,
        has_refined=state.refined,
        must_refine=options.asks_for_refinement,
        end_of_runs=_end_of_runs(task, state),
        # Whatever the survey has left of a budget is better used than not.
        end_of_budget=_end_of_budget(task) if state.stages else None,
        owes_descents=task.goal.seeks_best and _owes_descents(task, state),
    )


def proof_limits(task: Task[Options]) -> np.ndarray:
    """The most boxes and the most effort."""
    meter = task.problem.meter
    if task.options.proof:
        return np.array(
            [np.inf, np.inf if meter.is_limited else _INSISTING_SECONDS * _EFFORT_IN_A_SECOND]
        )
    seconds = _PROOF_SECONDS * (effort.share(task.problem) if task.goal.seeks_best else 1)
    return np.array([_SHARE_FOR_PROOF * meter.limit, seconds * _EFFORT_IN_A_SECOND])


def allowance(task: Task[Options], state: SearchState) -> Allowance:
    """What the proof may spend."""
    budget = task.problem.meter.limit, (task.options.max_seconds or np.inf) * _EFFORT_IN_A_SECOND
    return Allowance(
        proof_limits(task), _SHARE_BEFORE_RUNS * np.array(budget), until_stuck=not state.rounds
    )
