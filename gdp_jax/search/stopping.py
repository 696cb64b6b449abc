"""When the default search ends, and whether it believes that nothing is left."""

import numpy as np

from gdp_jax.catalogue.examine import Verdict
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


def count_is_higher(task: Task[Options], ledger: Ledger) -> bool:
    """Whether the Kac–Rice count exceeds the points found by more than its own noise."""
    return ledger.kac_rice > (1.3 + 0.12 * task.problem.dimension) * len(hits(task, ledger)) + 0.5


def status(task: Task[Options], ledger: Ledger) -> str | None:
    """Why to stop now, if at all."""
    problem, options, points = task.problem, task.options, ledger.catalogue.points
    if halt := problem.meter.halt():
        return halt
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


def is_complete(task: Task[Options], ledger: Ledger, status: str) -> bool:
    """Whether every line of evidence says that no wanted point is left."""
    points, doubts = ledger.catalogue.points, ledger.catalogue.doubts
    wanted, troubles = task.goal.wants(points), [Verdict.FADED, Verdict.UNSETTLED]
    if task.goal.optimum:
        troubles.append(Verdict.ROUGH)
    return bool(
        status == "saturated"
        and (hits(task, ledger) >= 2).all()
        and not count_is_higher(task, ledger)
        and not ledger.contradicted
        and points.isolated[wanted].all()
        and not task.goal.doubts(points).any()
        and not np.isin(doubts.verdict, troubles).any()
        and not is_beaten(task, ledger)
    )


def is_beaten(task: Task[Options], ledger: Ledger) -> bool:
    """Whether a run that could not be confirmed did better than every listed optimum."""
    best, doubts = ledger.catalogue.points.value.min(initial=np.inf), ledger.catalogue.doubts
    margin = task.problem.eps**0.7 * np.abs(doubts.value)
    return task.goal.optimum and bool((doubts.value + margin < best).any())
