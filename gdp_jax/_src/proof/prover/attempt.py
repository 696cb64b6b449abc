"""A proof as one part of a search: when to go on with it, and when to give way."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.proof.prover import audit, boxes, certificates
from gdp_jax._src.proof.prover.forecasts import IN_TURN, forecast
from gdp_jax._src.proof.prover.machines import MOST_IN_TURN
from gdp_jax._src.proof.prover.statement import Statement, Strength, statement_of, why_not_covered
from gdp_jax._src.proof.prover.sweeps import Pile, Proof, Prover
from gdp_jax._src.proof.tape.operations import PARTIAL, NoRule, TooLarge

# Effort is as in `Proof.effort`: 1e9 is about a second of one core, which `experiments.benchmarks.prover` measures.
_SHARE_IF_FLAWED = 0.1
"""Of the default limit, where a degenerate point or a hole in f's domain may keep a proof from closing."""
_SHARE_WITH_A_CONTINUUM = 0.002
"""No boxes can be small round one, so its proof can only find other points, and show runs where to start."""
_OVERRUN = 2
"""A proof that has cost this many times its forecast needs a new one."""
_FIRST_EFFORT = 2e6
"""A proof that ends within this takes Newton's steps alone, and so need not wait for more to be compiled."""
_PILOT_EFFORT = 1e8
"""A proof that has cost this much needs a forecast to go on."""
_FORECAST_LASTS = 6
"""A small sample tends to miss the costliest boxes, so a larger one is drawn each time that the effort has grown by this factor."""
_FORECAST_SAMPLES = (8, 2_048)
_WORTH_A_CHOICE, _CLEARLY_LESS = 5e8, 0.7
"""If more than the first is to come, the other strengths are forecast too. Forecasts are rough, so one must promise this share."""
_LIGHTER = 0.8
"""Above this share of the cost, f stays on the tape, as its bounds show where a proof that gives way should cut."""
_SWEEP_EFFORT, _SWEEP_SHARE = (2e6, 5e8), 1.0
"""A sweep takes this share of the effort so far, within those limits."""
_SWEEP_BOXES, _QUOTA = 64, 2e6
"""It begins from so many boxes, or from more if each would otherwise get more effort than that."""
_ROUND_EFFORT = 2e9
"""This keeps checkpoints frequent."""
_FIRST_ROUND_FOR_BEST, _ROUND_GROWTH = 1e7, 8
"""Rounds that seek the best optimum begin short, as local solves between them lower the value to beat."""
_LONGEST_FORECAST = 3e12
"""A forecast stops here, even if the proof has no limit."""
_MOST_NUMBERS, _MOST_FOR_ALL_SIDES = 2e6, 8e6
"""A default proof is not begun if f computes more numbers than the first, or than the second over the dimension."""
_FEWEST_PASSES = 2_000
"""It only bounds f, unless its effort would cover so many passes of intervals for each side."""
_MOST_STUCK, _MOST_WEDGED = 65_536, 2_048
"""A proof ends once so many boxes are stuck. Under constraints each costs far more, so a default one stops at the second."""
_STEERING_SWEEPS, _STEERING_BOXES, _STEERING_EFFORT = 40, 256, 1e8
_CLEAR_OF_ZERO = 100
"""A coordinate that is so many times its error is not a rounded zero."""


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


class Allowance(NamedTuple):
    """What a proof may spend in all. Each array holds a number of boxes and an effort."""

    most: np.ndarray
    before_runs: np.ndarray
    """If the forecast is higher, the proof waits."""
    until_stuck: bool = False
    """Whether a round ends at the first box that no cut would help."""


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
    strength: int = Strength.SHAVING
    """The one that was forecast to cost least."""

    @classmethod
    def begin(cls, box: Box) -> "Attempt":
        """An attempt that has not started."""
        return cls(Proof.begin(box))

    @property
    def is_under_way(self) -> bool:
        """Whether it has more to do, now or later."""
        return self.outcome in (Status.GOING, Status.WAITING)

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
        statement_of(problem)
    except TooLarge as error:
        raise ValueError(f"proof=True, but {error}") from None
    except NoRule as error:
        raise ValueError(
            f"proof=True, but f uses `{error}`, for which there is no bound. Write f without it, "
            "or leave proof=None to search without a proof."
        ) from None


def _heights(
    problem: Problem, goal: Goal, points: Points, lowest: float, has_best: bool
) -> tuple[float, float]:
    """`Prover.ceiling` and `Prover.enough`, given the `lowest` value that was seen anywhere.

    Round a degenerate best point cutting would never end, and under constraints a certificate can be far
    harder to come by than a bound. There the gap is allowed.
    """
    if has_best or not goal.seeks_best:
        return goal.ceiling(points), goal.ceiling(points)
    best, unlisted = float(points.value.min(initial=np.inf)), lowest + 2 * goal.gap(lowest)
    if unlisted < best:
        return unlisted, unlisted
    is_hard = problem.constraint or points.nullity[points.value <= best + goal.gap(best)].any()
    return best + goal.gap(best), best + goal.gap(best) * (-1 if is_hard else 1)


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
    problem: Problem,
    goal: Goal,
    survey: Survey,
    points: Points,
    lowest: float,
    statement: Statement,
    has_best: bool,
) -> Prover:
    """One that only bounds f, until it is given a strength."""
    ceiling, enough = _heights(problem, goal, points, lowest, has_best)
    points = take(points, ~(points.value > enough + 2 * goal.gap(enough)))
    blurred = take(points, (points.nullity > 0) & points.isolated)
    set_aside = boxes.around(blurred.x, blurred.radius * problem.box.width)
    is_flawed = bool(points.nullity.any() or not survey.is_whole and ceiling == np.inf)
    seeks_best, share = goal.seeks_best and not has_best, _SHARE_IF_FLAWED if is_flawed else 1
    if not (seeks_best or points.isolated.all()):
        share = _SHARE_WITH_A_CONTINUUM
    return Prover(
        _down_to(problem, points),
        goal,
        statement,
        None,
        set_aside,
        share,
        ceiling,
        enough,
        seeks_best,
    )


def _with_remainder(prover: Prover, proof: Proof) -> Proof:
    """While the best optimum is sought, all above it is dropped. So the whole box stays open for those that are higher."""
    if not (prover.seeks_best and prover.ceiling < np.inf):
        return proof
    remainder = Pile.covering(prover.problem, np.nextafter(prover.ceiling, np.inf), -np.inf)
    lower = take(proof.open, (proof.open.floor <= prover.ceiling))
    return proof._replace(open=stack_rows([remainder, lower]))


def _cost(prover: Prover, proof: Proof) -> float:
    """The effort of one box."""
    return proof.effort / proof.examined if proof.examined else 10 * prover.statement.values.cost


def _give_way(prover: Prover, attempt: Attempt) -> Attempt:
    """End by cutting the boxes that could hold the lowest values, or the greatest surprises.

    That raises the bound on a minimum, and shows fresh starts where to go.
    """
    prover = dataclasses.replace(prover, needs_value=True)
    proof, meter, end = attempt.proof, prover.problem.meter, attempt.proof.effort + _STEERING_EFFORT
    count = int(
        min(
            _STEERING_EFFORT / _STEERING_SWEEPS / IN_TURN / _cost(prover, proof) + 1,
            _STEERING_BOXES,
        )
    )
    for _ in range(0 if attempt.has_best else _STEERING_SWEEPS):
        pending = np.flatnonzero(prover.pending(proof.open))
        affordable = meter.affordable(
            count, _STEERING_SWEEPS * (IN_TURN + certificates.EVALUATIONS)
        )
        if not (affordable and len(pending)) or proof.effort > end or meter.halt():
            break
        urgency = proof.open.floor if prover.problem.walls_hold else -proof.open.surprise
        chosen = pending[np.argsort(urgency[pending], kind="stable")[:affordable]]
        proof = prover.sweep(proof, chosen, most=IN_TURN)
    return attempt._replace(
        proof=proof, outcome=Status.TOO_COSTLY if proof.open.size else Status.FINISHED
    )


def _limits(prover: Prover, attempt: Attempt, allowance: Allowance) -> np.ndarray:
    """The most boxes and the most effort that the forecast may come to."""
    return allowance.most * [1, 1 if attempt.insisted else prover.share]


def _with_forecast(prover: Prover, attempt: Attempt, allowance: Allowance) -> Attempt:
    """The attempt at the strength that promises to cost least, unless even that is too much."""
    proof, limits = attempt.proof, _limits(prover, attempt, allowance)
    spent = np.array([proof.examined, proof.effort])
    sample = int(np.clip(proof.effort / _cost(prover, proof) / 128, *_FORECAST_SAMPLES))
    more, most = np.full(2, np.inf), np.minimum(limits, _LONGEST_FORECAST) - spent
    for strength in dict.fromkeys([attempt.strength, *prover.statement.choices]):
        if more[1] > _WORTH_A_CHOICE:
            trial = dataclasses.replace(prover, strength=strength)
            to_beat = _CLEARLY_LESS * more[1]
            other = forecast(trial, proof.open, sample, (most[0], min(most[1], to_beat)))
            if other.more[1] < to_beat:
                attempt, more = attempt._replace(strength=strength), other.more
            if not other.has_cleared:
                break
    attempt = attempt._replace(forecast=proof.examined + more[0])
    if (spent + more > limits).any():
        return _give_way(prover, attempt)
    may_starve_the_runs = (spent + more > allowance.before_runs).any()
    return attempt._replace(outcome=Status.WAITING if may_starve_the_runs else Status.GOING)


def _lightened(prover: Prover) -> Prover:
    """It leaves f out if only the slopes decide, as f is finite throughout, and if that saves much."""
    problem, statement = prover.problem, prover.statement
    if problem.walls_hold or statement.is_system or statement.constraints:
        return prover
    whole = statement.bounds(statement.first, boxes.with_margin(problem)[None])
    largest = np.finfo(problem.box.lower.dtype).max
    is_finite = whole.state[0, 0] < PARTIAL and np.abs(whole.ends[0, :, 0]).max() < largest
    is_lighter = is_finite and statement.slopes.cost < _LIGHTER * statement.first.cost
    return dataclasses.replace(prover, needs_value=not is_lighter)


def _sweep(prover: Prover, proof: Proof, pending: np.ndarray, affordable: int) -> Proof:
    """The newest boxes go first, which bounds the memory. For the best optimum, the lowest do."""
    effort = float(np.clip(_SWEEP_SHARE * proof.effort, *_SWEEP_EFFORT))
    count = min(
        max(_SWEEP_BOXES, int(effort / _QUOTA)), int(effort / _cost(prover, proof)) + 2, affordable
    )
    if prover.seeks_best:
        pending = pending[np.argsort(-proof.open.floor[pending], kind="stable")]
    chosen = pending[-count:]
    if proof.effort < _FIRST_EFFORT:
        prover = dataclasses.replace(prover, strength=prover.statement.choices[-1])
    return prover.sweep(proof, chosen, effort / len(chosen), affordable // len(chosen))


def _age(proof: Proof) -> int:
    return int(np.emath.logn(_FORECAST_LASTS, max(proof.effort / _PILOT_EFFORT, 1)))


def _round(prover: Prover, attempt: Attempt, allowance: Allowance, capacity: int) -> Attempt:
    proof, meter, limits = attempt.proof, prover.problem.meter, _limits(prover, attempt, allowance)
    length = (
        max(_FIRST_ROUND_FOR_BEST, _ROUND_GROWTH * proof.effort) if prover.seeks_best else np.inf
    )
    end = proof.effort + min(length, _ROUND_EFFORT)
    pilot = np.minimum(limits, allowance.before_runs).clip(0, [np.inf, _PILOT_EFFORT])
    known = len(proof.proved.x)
    most_stuck = _MOST_WEDGED if prover.problem.constraint and not attempt.insisted else _MOST_STUCK
    while proof.effort < end and len(proof.proved.x) <= capacity:
        attempt, spent = attempt._replace(proof=proof), np.array([proof.examined, proof.effort])
        if not len(pending := np.flatnonzero(prover.pending(proof.open))):
            break
        if (spent > pilot).any() and not proof.examined <= _OVERRUN * attempt.forecast:
            return _with_forecast(prover, attempt, allowance)
        if proof.stuck.size > most_stuck:
            return attempt._replace(outcome=Status.STUCK)
        # Each new point has yet to be described, for about as much.
        affordable = meter.affordable(MOST_IN_TURN**2, 1 + certificates.EVALUATIONS)
        affordable = max(affordable - (len(proof.proved.x) - known), 0)
        if meter.halt() or (not affordable and attempt.insisted):
            break
        if not affordable or (spent > _OVERRUN * limits).any():
            return _give_way(prover, attempt)
        proof = _sweep(prover, proof, pending, affordable)
        if _age(proof) > _age(attempt.proof):
            attempt = attempt._replace(forecast=np.nan)
        if allowance.until_stuck and proof.stuck.size:
            break
    if prover.seeks_best and not prover.pending(proof.open).any():
        attempt = attempt._replace(has_best=True, forecast=np.nan)
    return attempt._replace(
        proof=proof, outcome=Status.GOING if proof.open.size else Status.FINISHED
    )


def is_too_large(problem: Problem) -> bool:
    """Whether f is so large that a default search does not write its tape."""
    numbers = problem.objective.value_cost
    return numbers > _MOST_NUMBERS or numbers * problem.dimension > _MOST_FOR_ALL_SIDES


def _is_affordable(statement: Statement, allowance: Allowance) -> bool:
    return _FEWEST_PASSES * statement.dimension * statement.values.cost < allowance.most[1]


def advance(
    problem: Problem,
    goal: Goal,
    survey: Survey,
    points: Points,
    lowest: float,
    attempt: Attempt,
    allowance: Allowance,
    capacity: int,
) -> Attempt:
    """The attempt after one more round. It stops short once it has more than `capacity` points."""
    if not (attempt.insisted or attempt.proof.examined) and is_too_large(problem):
        return attempt._replace(outcome=Status.TOO_COSTLY)
    try:
        statement = statement_of(problem)
        clears = attempt.insisted or _is_affordable(statement, allowance)
        if not (clears or problem.walls_hold):
            return attempt._replace(outcome=Status.TOO_COSTLY)
        rows = statement.first if clears else statement.values
        if not attempt.proof.examined and (
            fault := audit.against_survey(problem, statement, rows, survey)
        ):
            return attempt.withdrawn(problem.box, fault)
        if not attempt.proof.examined:
            proof = attempt.proof._replace(open=Pile.covering(problem))
            attempt = attempt._replace(proof=proof, strength=statement.choices[0])
        prover = _prover(problem, goal, survey, points, lowest, statement, attempt.has_best)
        attempt = attempt._replace(proof=_with_remainder(prover, attempt.proof))
        if not clears:
            return _give_way(prover, attempt)
        prover = dataclasses.replace(prover, strength=attempt.strength)
        return _round(_lightened(prover), attempt, allowance, capacity)
    except TooLarge:
        return attempt._replace(outcome=Status.TOO_COSTLY)
    except NoRule as error:
        return attempt._replace(outcome=Status.NO_RULE, obstacle=str(error))
