"""Check a call on every rank, and open its checkpoint, before anything is sampled."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from gdp_jax._src.base import checks
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, Json, Key, Point, Rows
from gdp_jax._src.model.geometry.declarations import Declared, as_tuple
from gdp_jax._src.model.geometry.quotient import Quotient
from gdp_jax._src.model.geometry.setup import restricted
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.model.problem.box import check_labels
from gdp_jax._src.model.problem.placement import placed, step_of_a_search
from gdp_jax._src.model.problem.space import Space
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.proof.prover.attempt import check_rules
from gdp_jax._src.proof.prover.feasibility import feasible_places
from gdp_jax._src.search.driver.question import STATIONARY_POINTS, Question
from gdp_jax._src.search.results.archive import Path
from gdp_jax._src.search.results.checkpoint import (
    Checkpoint,
    check_ranks_agree,
    describe,
    saved_precision,
)

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Task(Generic[T]):
    """A checked call."""

    problem: Problem
    goal: Goal
    options: T
    x0: Rows
    checkpoint: Checkpoint


class Call(NamedTuple):
    """The arguments that every search takes."""

    f: Function
    lower: Point
    upper: Point
    args: Arguments = ()
    key: Key = 0
    kind: str | int = "all"
    x0: Point = None
    comm: Communicator = None
    checkpoint: Path | None = None
    symmetry: Declared = None
    constraint: Function | None = None
    within: float | None = None
    inequality: Function | None = None
    likelihood: bool = False

    def space(self, box: Box) -> Space:
        """What x ranges over."""
        is_plain = (
            not as_tuple(self.symmetry) and self.constraint is None and self.inequality is None
        )
        return (
            Space(box)
            if is_plain
            else Quotient(box, self.symmetry, self.constraint, self.inequality)
        )


def _budgets(options: object) -> dict[str, Json]:
    return {name: getattr(options, name, None) for name in ("max_evaluations", "max_seconds")}


def _checked(
    question: Question, call: Call, options: object, team: Team
) -> tuple[Problem, Goal, Rows]:
    problem = Problem.create(
        call.f,
        call.lower,
        call.upper,
        call.args,
        call.key,
        sign=question.sign,
        team=team,
        make_space=call.space,
        sort=question.sort,
        walls_hold=question.walls_hold,
        **_budgets(options),
    )
    x0 = problem.box.points("x0", call.x0)
    check_labels({"lower": call.lower, "x0": call.x0})
    checks.check_population(
        "particles", getattr(options, "particles", None) or 0, problem.dimension
    )
    checks.check_type("likelihood", call.likelihood, bool)
    question.check(problem)
    problem, x0 = restricted(problem, call.args, x0, feasible_places)
    goal = question.goal(problem, call.kind, call.within)
    if getattr(options, "proof", None):
        with own_settings():
            check_rules(problem)
    return problem, goal, x0


def _usual_step(problem: Problem, options: object) -> float:
    return step_of_a_search(problem, getattr(options, "particles", None))


def set_up(
    method: str,
    call: Call,
    options: T | None,
    defaults: T,
    question: Question = STATIONARY_POINTS,
    *,
    sharded: bool = False,
    step: Callable[[Problem, T], float] = _usual_step,
    **more: Json,
) -> Task[T]:
    """The task for a call. A `sharded` checkpoint is one file for each rank.

    `step` gives the numbers that it computes side by side. `more` holds anything else that the ranks and a checkpoint must agree on.
    """
    team, chosen, path = Team(call.comm), defaults if options is None else options, call.checkpoint

    is_sharded = sharded and path is not None and team.size > 1
    own = f"{path}.{team.rank}" if is_sharded else path
    # A search goes on in the precision in which it began.
    earlier = team.all_gather(team.agree(lambda: saved_precision(own)))[0]
    hardware = team.hardware()

    def check() -> tuple[Problem, Goal, Rows]:
        checks.check_type("options", chosen, type(defaults))
        return placed(
            hardware,
            getattr(chosen, "dtype", None) or earlier,
            lambda: _checked(question, call, chosen, team),
            lambda made: made[0],
            lambda problem: step(problem, chosen),
        )

    problem, goal, x0 = team.agree(check)
    more |= problem.space.facts() | ({} if call.within is None else {"within": float(call.within)})
    facts = describe(method, problem.box, problem.seed, chosen, kind=goal.kind, x0=x0, **more)
    passing = {name: getattr(chosen, name, None) for name in ("proof", "refinement")}
    passing["checkpoint"] = path is None
    check_ranks_agree(problem, facts | _budgets(chosen) | passing)
    if is_sharded:
        facts |= {"ranks": team.size}
        kept = team.agree(lambda: Checkpoint(own, facts, Team(), problem))
    else:
        kept = Checkpoint(path, facts, team, problem)
    return Task(problem, goal, chosen, x0, kept)
