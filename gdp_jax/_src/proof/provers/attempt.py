"""A proof as one part of a search: when to go on with it, and when to give way."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.proof.intervals.bounds import NoRule
from gdp_jax._src.proof.provers import audit, boxes, forecasts
from gdp_jax._src.proof.provers.bounding import BoxBounds, is_long, why_not_covered
from gdp_jax._src.proof.provers.certificates import NEARBY
from gdp_jax._src.proof.provers.constrained_prover import prover_of
from gdp_jax._src.proof.provers.sweeps import Proof, Prover, Sorted, Strength

# Effort is counted in numbers computed. A CPU core does one to four thousand million a second.
_DEFAULT_EFFORT = 4e10
_INSISTING_EFFORT = 100 * _DEFAULT_EFFORT
_DEFAULT_BOXES = 1e6
"""However cheap f is, each box takes some microseconds."""
_SHARE_IF_FLAWED = 0.1
"""Of the default limits, where a degenerate point or a hole in f's domain may keep a proof from closing."""
_SHARE_WITH_A_CONTINUUM = 0.005
"""No boxes can be small round one, so its proof can only find other points, and show runs where to start."""
_OVERRUN = 2
"""A proof that has cost this many times its forecast needs a new one."""
_SECOND_LOOK = 0.15
"""At this share of its limit a proof is sampled again, as an early sample can miss the few boxes that will multiply."""
_PILOT_EFFORT, _PILOT_BOXES = 4e8, 4_096
"""A proof that has cost this much, or has this many boxes open, needs a forecast to go on."""
_FORECAST_SAMPLES = (16, 256)
_WORTH_MORE = {Strength.FULL: (1e9, 1), Strength.SHAVING: (1e10, 2)}
"""A greater strength is forecast too if a proof would cost more than the first, and chosen if it is cheaper by the second."""
_ROUND_EFFORT = 2e9
"""This keeps checkpoints frequent."""
_SHARE_OF_BUDGET = 0.25
"""Of `max_evaluations`, for a proof that was not insisted on."""
_FEWEST_BOXES, _FEWEST_SWEEPS = 200, 40
"""A default proof is not begun unless its effort would cover so many boxes, in so many sweeps."""
_HOPELESS_GUESS, _MOST_DIMENSIONS = 1e8, 16
"""Beyond these no proof was seen to close within the default effort, so none is begun."""
_SWEEP_BLOCKS, _SWEEPS_TOGETHER = 16, 8
_WIDEST = 65_536
"""With more boxes open than this, the newest go first, which bounds the memory."""
_MOST_STUCK = 65_536
_WEDGED_SHARE = 0.1
"""Where small boxes are more of the open ones than this, the proof is only nearing its end."""
_WEDGED_SIZE = 0.25
"""A box of this share of a candidate's size has been refused a certificate several times."""
_WEDGED_AFTER, _MOST_WEDGED = 32_768, (1_024, 64)
"""After so many boxes, so many such may be open, and so many more for each point that has a certificate."""
_STEERING_SWEEPS, _STEERING_BOXES, _STEERING_EFFORT = 40, 256, 5e8
_CLEAR_OF_ZERO = 100
"""A coordinate that is so many times its error is not a rounded zero."""
_BOUNDING_EFFORT = 1e8
"""Where no box can be cleared, a few cuts do little for the bound."""


class Status(enum.IntEnum):
    """Where a proof stands."""

    GOING = 0
    WAITING = 1
    """It goes on once the runs have ended, as it could use up the budget."""
    FINISHED = 2
    """No box is open, though some may be stuck."""
    TOO_COSTLY = 3
    STUCK = 4
    NO_RULE = 5
    WITHDRAWN = 6
    """It contradicted what the search had seen."""


class Attempt(NamedTuple):
    """A proof and its prospects."""

    proof: Proof
    outcome: int = Status.GOING
    forecast: float = np.nan
    """The boxes that it should take in all; NaN if that has not been asked."""
    insisted: bool = False
    obstacle: str = ""
    """The operation that has no rule, or the reason for a withdrawal."""
    budget: float = np.inf
    """The `max_evaluations` under which it ran."""
    has_best: bool = False
    """Whether the boxes that could beat the best optimum, which go first, are done with."""
    strength: int = Strength.LIGHT
    """The one that was forecast to cost least."""

    @classmethod
    def begin(cls, box: Box) -> "Attempt":
        """An attempt that has not started."""
        return cls(Proof.begin(box))

    def withdrawn(self, box: Box, reason: str) -> "Attempt":
        """The attempt with nothing left of its proof."""
        return self._replace(
            proof=Proof.begin(box), has_best=False, outcome=Status.WITHDRAWN, obstacle=reason
        )


def up_to(attempt: Attempt, ceiling: float) -> Attempt:
    """The attempt without what lies above a value."""
    proof = attempt.proof.up_to(ceiling)
    is_done = proof.examined and not proof.open.size
    return attempt._replace(proof=proof, outcome=Status.FINISHED if is_done else attempt.outcome)


def check_rules(problem: Problem) -> None:
    """Refuse an objective that cannot be bounded."""
    if reason := why_not_covered(problem):
        raise ValueError(f"proof=True, but {reason}")
    try:
        prover_of(problem).clearing_kernel(problem, problem.walls_hold, Strength.LIGHT)
        prover_of(problem).curvature_kernel(problem, problem.walls_hold)
    except NoRule as error:
        raise ValueError(
            f"proof=True, but f uses `{error}`, for which there is no bound. Write f without it, "
            "or leave proof=None to search without a proof."
        ) from None


def _ceiling(problem: Problem, goal: Goal, points: Points, has_best: bool) -> float:
    """The value up to which boxes are cut now.

    Round a degenerate best point cutting would never end, so there the gap is allowed.
    """
    if has_best or not (problem.walls_hold and points.size):
        return goal.ceiling(points)
    best = float(points.value.min())
    is_degenerate = points.nullity[points.value <= best + goal.gap(best)].any()
    is_to_be_certified = prover_of(problem).certifies_the_best and not is_degenerate
    return best + goal.gap(best) * (1 if is_to_be_certified else -1)


def _down_to(problem: Problem, points: Points) -> Problem:
    """The problem in which cuts towards zero go on as far as the least coordinate of a regular point."""
    box, sizes = problem.box, np.abs(points.x) / problem.box.width
    is_tiny = (sizes < problem.tolerances.converged * box.core) & (
        sizes > _CLEAR_OF_ZERO * points.radius
    )
    if not (is_tiny := is_tiny & box.has_zero & (points.nullity == 0)[:, None]).any():
        return problem
    return problem.with_core(np.where(is_tiny, sizes, box.core).min(axis=0))


def _prover(
    problem: Problem, goal: Goal, survey: Survey, points: Points, kernel: BoxBounds, has_best: bool
) -> Prover:
    ceiling = _ceiling(problem, goal, points, has_best)
    points = take(points, ~(points.value > ceiling + 2 * goal.gap(ceiling)))
    blurred = take(points, (points.nullity > 0) & points.isolated)
    set_aside = boxes.around(blurred.x, blurred.radius * problem.box.width)
    is_flawed = bool(points.nullity.any() or not survey.is_whole and ceiling == np.inf)
    seeks_best, share = problem.walls_hold and not has_best, _SHARE_IF_FLAWED if is_flawed else 1
    if not (seeks_best or points.isolated.all()):
        share = _SHARE_WITH_A_CONTINUUM
    return prover_of(problem)(
        _down_to(problem, points),
        goal,
        kernel,
        set_aside,
        share,
        ceiling=ceiling,
        seeks_best=seeks_best,
    )


def _give_way(prover: Prover, attempt: Attempt, effort: float = _STEERING_EFFORT) -> Attempt:
    """End by cutting the boxes that could hold the lowest values, or the greatest surprises.

    That raises the bound on a minimum, and shows fresh starts where to go.
    """
    proof, meter = attempt.proof, prover.problem.meter
    count = int(min(effort / _STEERING_SWEEPS / prover.cost + 1, _STEERING_BOXES))
    each = prover.kernel.cost + prover.kernel.overhead
    sweeps_left = int(np.clip(effort / each, 1, _STEERING_SWEEPS))
    for _ in range(0 if attempt.has_best else sweeps_left):
        pending = int(prover.pending(proof.open).sum())
        affordable = min(meter.affordable(count, _STEERING_SWEEPS * prover.evaluations), pending)
        if not affordable or meter.halt():
            break
        urgency = proof.open.floor if prover.problem.walls_hold else -proof.open.surprise
        proof = prover.sweep(proof, np.argsort(urgency, kind="stable")[:affordable])
    return attempt._replace(
        proof=proof, outcome=Status.TOO_COSTLY if proof.open.size else Status.FINISHED
    )


def _limit(prover: Prover, attempt: Attempt) -> float:
    """The most boxes that the forecast may come to."""
    meter, cost, share = prover.problem.meter, prover.cost, prover.share
    if attempt.insisted:
        return np.inf if meter.is_limited else _INSISTING_EFFORT / cost
    return min(
        share * _DEFAULT_EFFORT / cost, share * _DEFAULT_BOXES, _SHARE_OF_BUDGET * meter.limit
    )


def _sample_size(prover: Prover) -> int:
    return int(np.clip(_PILOT_EFFORT / prover.cost / 16, *_FORECAST_SAMPLES))


def _forecast(prover: Prover, attempt: Attempt, effort: float) -> float:
    """The boxes still to come; infinite if they would take more than this effort, or than the limit."""
    most = min(_limit(prover, attempt), effort / prover.cost)
    return forecasts.forecast(prover, attempt.proof.open, _sample_size(prover), most)


def _runs_away(prover: Prover, attempt: Attempt, proof: Proof, begun: int) -> bool:
    """Whether a proof has come to its second look since it had examined `begun` boxes, and is far out of reach."""
    limit = _limit(prover, attempt)
    if not begun < _SECOND_LOOK * limit <= proof.examined:
        return False
    return forecasts.forecast(prover, proof.open, _sample_size(prover), _OVERRUN * limit) == np.inf


def _with_forecast(prover: Prover, attempt: Attempt) -> Attempt:
    more = _forecast(prover, attempt, _INSISTING_EFFORT)
    is_dear = more * prover.cost > _WORTH_MORE[Strength.FULL][0]
    for other in prover.stronger() if is_dear else ():
        (least, gain), effort = _WORTH_MORE[Strength(other.strength)], more * prover.cost
        if (
            effort > least
            and (fewer := _forecast(other, attempt, min(effort / gain, _INSISTING_EFFORT))) < np.inf
        ):
            prover, more = other, fewer
    total, cost = attempt.proof.examined + more, prover.cost
    attempt = attempt._replace(forecast=total, strength=prover.strength)
    if total > _limit(prover, attempt):
        return _give_way(prover, attempt)
    may_starve_the_runs = prover.problem.meter.is_limited and total * cost > _ROUND_EFFORT
    return attempt._replace(outcome=Status.WAITING if may_starve_the_runs else Status.GOING)


def _sweeps(prover: Prover, proof: Proof, most: int) -> Proof:
    """The proof after up to `most` more boxes. Small sweeps share one attempt at certificates, which has a fixed cost."""
    waiting, end = list[Sorted](), proof.examined + most
    for _ in range(_SWEEPS_TOGETHER):
        pending, count = np.flatnonzero(prover.pending(proof.open)), end - proof.examined
        if (
            not len(pending)
            or waiting
            and (len(pending) > min(count, prover.kernel.lanes, _PILOT_BOXES))
        ):
            break
        proof, candidates = prover.cut(
            proof, pending[:count] if len(pending) <= _WIDEST else pending[-count:]
        )
        waiting.append(candidates)
    return prover.explain(proof, waiting)


def _is_wedged(prover: Prover, attempt: Attempt, pending: np.ndarray) -> bool:
    """Whether small boxes multiply, as where two boundaries touch. A forecast takes each to end in a certificate."""
    if not prover.problem.constraint or prover.seeks_best or attempt.insisted:
        return False
    if attempt.proof.examined < _WEDGED_AFTER:
        return False
    points = len(attempt.proof.proved.x)
    spans = boxes.spans(prover.problem.box, attempt.proof.open.corners[pending])
    small = int((spans.max(axis=1) < _WEDGED_SIZE * prover.problem.eps**NEARBY).sum())
    return _MOST_WEDGED[0] + _MOST_WEDGED[1] * points < small < _WEDGED_SHARE * len(pending)


def _round(prover: Prover, attempt: Attempt, capacity: int) -> Attempt:
    proof, kernel, meter = attempt.proof, prover.kernel, prover.problem.meter
    begun, end = proof.examined, proof.examined + _ROUND_EFFORT / prover.cost
    while proof.open.size and proof.examined < end and len(proof.proved.x) <= capacity:
        attempt = attempt._replace(proof=proof)
        pending = np.flatnonzero(prover.pending(proof.open))
        if not len(pending):
            break
        is_large = len(pending) > _PILOT_BOXES or proof.examined * kernel.cost > _PILOT_EFFORT
        # While every box would be in the sample, a forecast costs as much as the proof itself.
        is_large &= len(pending) > _FORECAST_SAMPLES[0] or proof.examined > _limit(prover, attempt)
        if is_large and not proof.examined <= _OVERRUN * attempt.forecast:
            return _with_forecast(prover, attempt)
        if proof.stuck.size > _MOST_STUCK or _is_wedged(prover, attempt, pending):
            return attempt._replace(outcome=Status.STUCK)
        if meter.halt():
            break
        count = meter.affordable(_SWEEP_BLOCKS * kernel.lanes, prover.evaluations)
        if not count and attempt.insisted:
            break
        if not count or proof.examined > _OVERRUN * _limit(prover, attempt):
            return _give_way(prover, attempt)
        proof = _sweeps(prover, proof, count)
    if prover.problem.walls_hold and not (attempt.has_best or prover.pending(proof.open).any()):
        attempt = attempt._replace(has_best=True, forecast=np.nan)
    elif proof.open.size and _runs_away(prover, attempt, proof, begun):
        attempt = attempt._replace(forecast=np.nan)
    return attempt._replace(
        proof=proof, outcome=Status.GOING if proof.open.size else Status.FINISHED
    )


def _is_hopeless(problem: Problem, goal: Goal, survey: Survey) -> bool:
    affordable = _SHARE_OF_BUDGET * problem.meter.remaining() > forecasts.GUESS_EVALUATIONS
    if problem.dimension > _MOST_DIMENSIONS or not affordable or is_long(problem):
        return True
    # The guess knows nothing of the boxes that an optimum's value rules out, or that one equation does.
    return (
        not (problem.walls_hold or goal.proves_first or problem.constraint)
        and forecasts.guess(problem, survey) > _HOPELESS_GUESS
    )


def _clearing_kernel(
    problem: Problem, goal: Goal, survey: Survey, attempt: Attempt
) -> BoxBounds | None:
    """The kernel that clears boxes, if the proof is to be tried."""
    if not (attempt.proof.examined or attempt.insisted) and _is_hopeless(problem, goal, survey):
        return None
    kernel = prover_of(problem).clearing_kernel(problem, problem.walls_hold, attempt.strength)
    is_affordable = _FEWEST_BOXES * kernel.cost + _FEWEST_SWEEPS * kernel.overhead < _DEFAULT_EFFORT
    return kernel if attempt.insisted or is_affordable else None


def advance(
    problem: Problem, goal: Goal, survey: Survey, points: Points, attempt: Attempt, capacity: int
) -> Attempt:
    """The attempt after one more round. It stops short once it has more than `capacity` points."""
    # One equation often settles an unknown, which only the pass backwards sees.
    if goal.proves_first:
        attempt = attempt._replace(strength=max(attempt.strength, Strength.FULL))
    try:
        clearing = _clearing_kernel(problem, goal, survey, attempt)
        if not (kernel := clearing or prover_of(problem).value_kernel(problem)):
            return attempt._replace(outcome=Status.TOO_COSTLY)
        if not attempt.proof.examined and (fault := audit.against_survey(problem, kernel, survey)):
            return attempt.withdrawn(problem.box, fault)
        prover = _prover(problem, goal, survey, points, kernel, attempt.has_best)
        if not clearing:
            return _give_way(prover, attempt, _BOUNDING_EFFORT)
        compiled = kernel.repays_compiling(attempt.forecast)
        after = _round(
            dataclasses.replace(prover, compiled=compiled, strength=attempt.strength),
            attempt,
            capacity,
        )
        # The rest of the catalogue can follow at once, unless it depends on a best point that is new.
        if after.has_best > attempt.has_best and goal.ceiling(points) == np.inf:
            return advance(problem, goal, survey, points, after, capacity)
        return after
    except NoRule as error:
        return attempt._replace(outcome=Status.NO_RULE, obstacle=str(error))
