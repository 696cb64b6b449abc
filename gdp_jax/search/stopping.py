"""When the default search ends, and whether it believes that nothing is left."""

import numpy as np

from gdp_jax.catalogue.catalogue import Doubts
from gdp_jax.catalogue.examine import Verdict
from gdp_jax.numerics import take
from gdp_jax.proof import standing
from gdp_jax.proof.attempt import Outcome
from gdp_jax.search import effort
from gdp_jax.search.ledger import Ledger
from gdp_jax.search.options import Options
from gdp_jax.search.polish import RUN_COST
from gdp_jax.search.setup import Task

_ENOUGH_HITS = 4
_EXTRA_PATIENCE = 8


def hits(task: Task[Options], ledger: Ledger) -> np.ndarray:
    """How often each isolated point of the wanted kind was reached."""
    points = ledger.catalogue.points
    return points.hits[task.goal.wants(points) & points.isolated]


def assess(task: Task[Options], ledger: Ledger) -> standing.Standing:
    """What the proof says of the catalogue."""
    box, points = task.problem.box, ledger.catalogue.points
    return standing.assess(box, task.goal, ledger.attempt.proof, points)


def _is_proving(task: Task[Options], ledger: Ledger) -> bool:
    is_under_way = ledger.attempt.outcome in (Outcome.GOING, Outcome.WAITING)
    return is_under_way and task.options.proof is not False


def is_proofs_turn(task: Task[Options], ledger: Ledger) -> bool:
    """Whether the next round belongs to the proof."""
    if not _is_proving(task, ledger):
        return False
    return ledger.attempt.outcome == Outcome.GOING or _status_of_runs(task, ledger) is not None


def count_is_higher(task: Task[Options], ledger: Ledger) -> bool:
    """Whether the Kac–Rice count exceeds the points found by more than its own noise."""
    return ledger.kac_rice > (1.3 + 0.12 * task.problem.dimension) * len(hits(task, ledger)) + 0.5


def status(task: Task[Options], ledger: Ledger) -> str | None:
    """Why to stop now, if at all."""
    if halt := task.problem.meter.halt():
        return halt
    if (
        ledger.attempt.proof.examined
        and not _is_proving(task, ledger)
        and assess(task, ledger).is_explained
    ):
        return "saturated"
    reason = _status_of_runs(task, ledger)
    can_go_on = task.problem.meter.remaining() >= RUN_COST
    if _is_proving(task, ledger) and reason != "full" and (ledger.refined or not reason):
        return None if can_go_on else "evaluations"
    return reason


def _status_of_runs(task: Task[Options], ledger: Ledger) -> str | None:
    """Why more runs would be in vain or too costly, if so."""
    problem, options, points = task.problem, task.options, ledger.catalogue.points
    base, spent = (
        effort.base_runs(problem),
        effort.work(problem, ledger.totals) / effort.DEFAULT_LIMIT,
    )
    # The search must go on in vain for half as long again as it took to find the last point.
    quiet = (ledger.runs - ledger.last_new) / max(3 * base, ledger.last_new / 2)
    reached = hits(task, ledger)
    settled = (reached >= _ENOUGH_HITS).all() and not count_is_higher(task, ledger)
    settled &= not ledger.contradicted
    left = not options.jumps or (points.jumps[points.isolated] >= 6 * problem.dimension).all()
    if (
        ledger.refined
        and quiet >= (1 if settled and left else _EXTRA_PATIENCE)
        and not ledger.catalogue.overflow
    ):
        return "saturated"
    best_stands = ledger.runs >= 1.5 * ledger.last_lower + max(8 * base, 800)
    if ledger.catalogue.overflow and (best_stands or not task.goal.optimum):
        return "full"
    if problem.meter.remaining() < RUN_COST:
        return "evaluations"
    if options.max_evaluations is None and options.max_seconds is None:
        # A crowded search is worth going on with for as long as its best value keeps falling.
        crowded = task.goal.optimum and ledger.is_crowded
        if crowded and best_stands and spent > 0.2:
            return "crowded"
        if spent > (4 if crowded else 1) and ledger.rounds >= 12:
            return "effort"
    return None


def is_complete(task: Task[Options], ledger: Ledger, status: str, proof: standing.Standing) -> bool:
    """Whether every line of evidence says that no wanted point is left."""
    points, doubts = ledger.catalogue.points, ledger.catalogue.doubts
    if proof.is_explained:
        return not task.goal.doubts(points).any()
    wanted, troubles = task.goal.wants(points), [Verdict.FADED, Verdict.UNSETTLED]
    if task.goal.optimum:
        troubles.append(Verdict.ROUGH)
    return bool(
        status == "saturated"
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
    margin = task.problem.eps**0.7 * np.abs(doubts.value)
    return take(doubts, task.goal.optimum & (doubts.value + margin < best))
