"""When the default search ends, and whether it believes that nothing is left."""

import math
from typing import NamedTuple

import numpy as np

from gdp_jax.catalogue.catalogue import Doubts
from gdp_jax.driver import effort
from gdp_jax.driver.endings import Ending
from gdp_jax.driver.options import Options
from gdp_jax.driver.task import Task
from gdp_jax.local.examine import Verdict
from gdp_jax.local.runs import RUN_COST
from gdp_jax.numerics import take
from gdp_jax.proof import boxes, standing
from gdp_jax.proof.attempt import Outcome, why_not_covered
from gdp_jax.search.ledger import Ledger
from gdp_jax.shapes import PerRow

_ENOUGH_HITS = 4
"""If every known point was reached this often, one that was never reached is unlikely."""
_JUMPS_PER_DIRECTION = (6, 2)
"""Each point is left this often: in general, and in a cluster, where a jump goes far more ways."""
_QUIET_ROUNDS, _QUIET_SHARES = 3, (0.5, 1.0)
"""Runs must go on in vain for this many first rounds, and this share of those up to the last point:
in general, and in a cluster, where no count or proof checks them."""
_EXTRA_PATIENCE = 8
"""They go on this many times as long if anything suggests that points are left."""
_COUNT_NOISE, _COUNT_NOISE_PER_DIMENSION = 1.3, 0.12
"""The Kac–Rice count of a single population is too high by up to this factor."""
_STANDS_SHARE, _STANDS_ROUNDS, _STANDS_RUNS = 1.5, 8, 800
"""The best value stands once the runs have grown by the first factor, and by both of the others."""
_CROWDED_EFFORT = (0.2, 4)
"""A crowded search for optima gets at least and at most these multiples of the default effort."""
_FEWEST_ROUNDS = 12
_BETTER = 0.7
"""A value is better than another by this power of the rounding unit, or not at all."""


def hits(task: Task[Options], ledger: Ledger) -> np.ndarray:
    """How often each isolated point of the wanted kind was reached."""
    points = ledger.catalogue.points
    return points.hits[task.goal.wants(points) & points.isolated]


def assess(task: Task[Options], ledger: Ledger) -> standing.Standing:
    """What the proof says of the catalogue."""
    space, points = task.problem.space, ledger.catalogue.points
    return standing.assess(space, task.goal, ledger.attempt.proof, points)


def _is_proving(task: Task[Options], ledger: Ledger) -> bool:
    is_under_way = ledger.attempt.outcome in (Outcome.GOING, Outcome.WAITING)
    return is_under_way and task.options.proof is not False and not why_not_covered(task.problem)


def is_proofs_turn(task: Task[Options], ledger: Ledger) -> bool:
    """Whether the next round belongs to the proof."""
    if not _is_proving(task, ledger):
        return False
    return ledger.attempt.outcome == Outcome.GOING or _status_of_runs(task, ledger) is not None


def count_is_higher(task: Task[Options], ledger: Ledger) -> bool:
    """Whether the Kac–Rice count exceeds the points found by more than its own noise."""
    noise = _COUNT_NOISE + _COUNT_NOISE_PER_DIMENSION * task.problem.dimension
    return ledger.kac_rice > noise * len(hits(task, ledger)) + 0.5


def _spell(task: Task[Options], ledger: Ledger) -> float:
    """The runs that must go on in vain."""
    share = _QUIET_SHARES[task.goal.among_many]
    return max(_QUIET_ROUNDS * effort.base_runs(task.problem), share * ledger.last_new)


def _is_settled(task: Task[Options], ledger: Ledger) -> bool:
    """Whether nothing suggests that points are left."""
    is_often_reached = (hits(task, ledger) >= _ENOUGH_HITS).all()
    return bool(is_often_reached and not count_is_higher(task, ledger) and not ledger.contradicted)


class Debts(NamedTuple):
    """What a search must still do before it may end, if it finds nothing more."""

    runs: int
    jumps: PerRow
    """From each point."""
    is_all: bool
    """Whether that would be enough, as nothing suggests that points are left."""


def debts(task: Task[Options], ledger: Ledger) -> Debts:
    """What the rule for a saturated search still asks for."""
    points, goal = ledger.catalogue.points, task.goal
    enough = _JUMPS_PER_DIRECTION[goal.among_many] * task.problem.space.dimension
    jumps = np.where(goal.watches(points) & task.options.jumps, enough - points.jumps, 0).clip(0)
    runs = math.ceil(ledger.last_new + _spell(task, ledger) - ledger.runs)
    return Debts(max(runs, 0), jumps, _is_settled(task, ledger))


def status(task: Task[Options], ledger: Ledger) -> Ending | None:
    """Why to stop now, if at all."""
    proof, box = ledger.attempt.proof, task.problem.box
    has_ended = proof.examined and not _is_proving(task, ledger)
    # Covering many boxes is slow, and one that is large already settles it.
    may_close = has_ended and boxes.are_small(proof.left.corners, box.lower, box.upper)
    if may_close and assess(task, ledger).is_explained:
        return Ending.SATURATED
    reason = _status_of_runs(task, ledger)
    can_go_on = task.problem.meter.remaining() >= RUN_COST
    if _is_proving(task, ledger) and reason != Ending.FULL and (ledger.refined or not reason):
        return None if can_go_on else Ending.EVALUATIONS
    return reason


def _status_of_runs(task: Task[Options], ledger: Ledger) -> Ending | None:
    """Why more runs would be in vain or too costly, if so."""
    problem, options, owed = task.problem, task.options, debts(task, ledger)
    base = effort.base_runs(problem)
    spent = effort.work(problem, ledger.totals) / effort.limit(problem)
    is_paid = owed.is_all and not owed.runs and not owed.jumps.any()
    is_hopeless = ledger.runs - ledger.last_new >= _EXTRA_PATIENCE * _spell(task, ledger)
    if ledger.refined and (is_paid or is_hopeless) and not ledger.catalogue.overflow:
        return Ending.SATURATED
    best_stands = ledger.runs >= _STANDS_SHARE * ledger.last_lower + max(
        _STANDS_ROUNDS * base, _STANDS_RUNS
    )
    if ledger.catalogue.overflow and (best_stands or not task.goal.optimum):
        return Ending.FULL
    if problem.meter.remaining() < RUN_COST:
        return Ending.EVALUATIONS
    if options.max_evaluations is None and options.max_seconds is None:
        # A crowded search is worth going on with for as long as its best value keeps falling.
        crowded = task.goal.optimum and ledger.is_crowded
        if crowded and best_stands and spent > _CROWDED_EFFORT[0]:
            return Ending.CROWDED
        if spent > (_CROWDED_EFFORT[1] if crowded else 1) and ledger.rounds >= _FEWEST_ROUNDS:
            return Ending.EFFORT
    return None


def is_complete(
    task: Task[Options], ledger: Ledger, status: Ending, proof: standing.Standing
) -> bool:
    """Whether every line of evidence says that no wanted point is left."""
    points, doubts = ledger.catalogue.points, ledger.catalogue.doubts
    if proof.is_explained:
        return not task.goal.doubts(points).any()
    wanted, troubles = task.goal.wants(points), [Verdict.FADED, Verdict.UNSETTLED]
    if task.goal.optimum:
        troubles.append(Verdict.ROUGH)
    return bool(
        status == Ending.SATURATED
        and (proof.is_nearly_proved or (hits(task, ledger) >= 2).all())
        and (proof.is_nearly_proved or not count_is_higher(task, ledger))
        and not ledger.contradicted
        and points.isolated[wanted].all()
        and not task.goal.doubts(points).any()
        and not np.isin(doubts.verdict, troubles).any()
        and not len(better_doubts(task, ledger).x)
    )


def better_doubts(task: Task[Options], ledger: Ledger) -> Doubts:
    """The runs that could not be confirmed and did better than every listed optimum."""
    best, doubts = ledger.catalogue.points.value.min(initial=np.inf), ledger.catalogue.doubts
    margin = task.problem.eps**_BETTER * np.abs(doubts.value)
    return take(doubts, task.goal.optimum & (doubts.value + margin < best))
