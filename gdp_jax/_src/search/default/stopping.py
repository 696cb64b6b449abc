"""What the runs of a default search say of the points that are left."""

import math
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import PerRow
from gdp_jax._src.points.catalogue.catalogue import Unconfirmed
from gdp_jax._src.points.verification.examine import Verdict
from gdp_jax._src.proof.prover import standing
from gdp_jax._src.search.default.explorers import explorer_of
from gdp_jax._src.search.default.state import SearchState
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task

_ENOUGH_HITS = 4
"""If every known point was reached this often, one that was never reached is unlikely."""
_QUIET_ROUNDS = 3
"""Runs must go on in vain for at least as long as this many first rounds."""
_QUIET_DESCENTS = 192
"""And for so many descents, however costly. They then miss a basin that takes 3% of them about once in 300 searches."""
_UNANIMOUS_HITS, _UNANIMOUS_WORK = 32, 1e9
"""If so many runs have ended at one point and none at another, at this cost in numbers, no more are asked for."""
_EXTRA_PATIENCE = 8
"""They go on this many times as long if anything suggests that points are left."""
_COUNT_NOISE, _COUNT_NOISE_PER_DIMENSION = 1.3, 0.12
"""The Kac–Rice count of a single population is too high by up to this factor."""
_STANDS_SHARE, _STANDS_ROUNDS, _STANDS_RUNS = 1.5, 8, 800
"""The best value stands once the runs have grown by the first factor, and by both of the others."""


def hits(task: Task[Options], state: SearchState) -> np.ndarray:
    """How often each isolated point of the wanted kind was reached."""
    points = state.catalogue.points
    return points.hits[task.goal.wants(points) & points.isolated]


def assess(task: Task[Options], state: SearchState) -> standing.Standing:
    """What the proof says of the catalogue."""
    space, points = task.problem.space, state.catalogue.points
    return standing.assess(space, task.goal, state.attempt.proof, points)


def count_is_higher(task: Task[Options], state: SearchState) -> bool:
    """Whether the Kac–Rice count exceeds the points found by more than its own noise."""
    if task.goal.ceiling(state.catalogue.points) < np.inf:  # The count is of optima of any value.
        return False
    noise = _COUNT_NOISE + _COUNT_NOISE_PER_DIMENSION * task.problem.dimension
    return state.kac_rice > noise * len(hits(task, state)) + 0.5


def _patience(task: Task[Options], state: SearchState) -> float:
    """The runs that must go on in vain."""
    share = explorer_of(task).patience
    fewest = _QUIET_DESCENTS * task.goal.descends
    return max(_QUIET_ROUNDS * effort.base_runs(task.problem), fewest, share * state.last_new)


def _is_settled(task: Task[Options], state: SearchState) -> bool:
    """Whether nothing suggests that points are left. An empty list does."""
    # Descents always end somewhere, so more of them would not fill a list of optima.
    has_any = task.goal.descends or task.goal.wants(state.catalogue.points).any()
    is_often_reached = has_any and (hits(task, state) >= _ENOUGH_HITS).all()
    return bool(is_often_reached and not count_is_higher(task, state) and not state.contradicted)


def _is_unanimous(task: Task[Options], state: SearchState) -> bool:
    """Whether f is costly, and every run that came to rest did so at the one known point."""
    points, unconfirmed = state.catalogue.points, state.catalogue.unconfirmed
    if points.size != 1 or points.nullity.any() or points.hits[0] < _UNANIMOUS_HITS:
        return False
    is_alone = (
        not len(unconfirmed.x)
        or not task.goal.descends
        and (unconfirmed.verdict == Verdict.SLOPED).all()
    )
    return bool(is_alone) and effort.work(task.problem, state.totals) > _UNANIMOUS_WORK


class RemainingWork(NamedTuple):
    """What a search must still do before it may end, if it finds nothing more."""

    runs: int
    jumps: PerRow
    """From each point."""
    is_all: bool
    """Whether that would be enough, as nothing suggests that points are left."""


def remaining_work(task: Task[Options], state: SearchState) -> RemainingWork:
    """What the rule for a saturated search still asks for."""
    points, goal = state.catalogue.points, task.goal
    if _is_unanimous(task, state):
        return RemainingWork(0, np.zeros(points.size, int), _is_settled(task, state))
    enough = explorer_of(task).jumps_per_direction * task.problem.space.dimension
    jumps = np.where(goal.watches(points) & task.options.jumps, enough - points.jumps, 0).clip(0)
    runs = math.ceil(state.last_new + _patience(task, state) - state.runs)
    return RemainingWork(max(runs, 0), jumps, _is_settled(task, state))


def is_saturated(task: Task[Options], state: SearchState) -> bool:
    """Whether that has been done, or the runs have gone on in vain for far longer."""
    owed = remaining_work(task, state)
    is_paid = owed.is_all and not owed.runs and not owed.jumps.any()
    return is_paid or state.runs - state.last_new >= _EXTRA_PATIENCE * _patience(task, state)


def best_stands(task: Task[Options], state: SearchState) -> bool:
    """Whether the lowest value has long been unbeaten."""
    more = max(_STANDS_ROUNDS * effort.base_runs(task.problem), _STANDS_RUNS)
    return state.runs >= _STANDS_SHARE * state.last_lower + more


def unconfirmed_ends(task: Task[Options], state: SearchState) -> Unconfirmed:
    """The runs that could not be confirmed, but for those whose values are too high to matter."""
    ends = state.catalogue.unconfirmed
    return take(ends, ~(ends.value > task.goal.ceiling(state.catalogue.points)))


def better_unconfirmed(task: Task[Options], state: SearchState) -> Unconfirmed:
    """The runs that could not be confirmed and did better than every listed optimum."""
    best, unconfirmed = (
        state.catalogue.points.value.min(initial=np.inf),
        unconfirmed_ends(task, state),
    )
    margin = task.problem.tolerances.agreement * np.abs(unconfirmed.value)
    return take(unconfirmed, task.goal.improves(unconfirmed.value + margin, best))
