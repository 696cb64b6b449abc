"""Check a call on every rank, and open its checkpoint, before anything is sampled."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from gdp_jax.catalogue.goals import Goal
from gdp_jax.numerics import own_settings
from gdp_jax.parallel import Team
from gdp_jax.problem import Problem, checks
from gdp_jax.proof.attempt import check_rules
from gdp_jax.results.archive import Path
from gdp_jax.results.checkpoint import Checkpoint, check_ranks_agree, describe

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Task(Generic[T]):
    """A checked call."""

    problem: Problem
    goal: Goal
    options: T
    x0: np.ndarray
    checkpoint: Checkpoint


def set_up(
    method: str,
    call: tuple[Callable[..., Any], Any, Any, Any, Any],
    defaults: T,
    *,
    kind: Any,
    x0: Any,
    options: T | None,
    comm: Any,
    checkpoint: Path | None,
    sharded: bool = False,
) -> Task[T]:
    """The task for `call`, which is (f, lower, upper, args, key).

    A `sharded` checkpoint is one file for each rank.
    """
    team, chosen = Team(comm), defaults if options is None else options

    def check() -> tuple[Problem, Goal, np.ndarray]:
        checks.check_type("options", chosen, type(defaults))
        problem = Problem.create(
            *call, sign=-1 if method == "maximize" else 1, team=team, **budgets
        )
        d = problem.dimension
        checks.check_population("particles", getattr(chosen, "particles", None) or 0, d)
        goal = Goal(checks.check_kind(kind, d), d, optimum=method in ("minimize", "maximize"))
        if method != "count" and proof:
            with own_settings():
                check_rules(problem, goal.optimum)
        return problem, goal, problem.box.points("x0", x0)

    budgets: dict[str, Any] = {
        name: getattr(chosen, name, None) for name in ("max_evaluations", "max_seconds")
    }
    proof = getattr(chosen, "proof", None)
    problem, goal, starts = team.agree(check)
    facts = describe(method, problem.box, problem.seed, chosen, kind=goal.kind, x0=starts)
    check_ranks_agree(problem, facts | budgets | {"checkpoint": checkpoint is None, "proof": proof})
    if sharded and checkpoint is not None and team.size > 1:
        own, facts = f"{checkpoint}.{team.rank}", facts | {"ranks": team.size}
        kept = team.agree(lambda: Checkpoint(own, facts, Team(), problem))
    else:
        kept = Checkpoint(checkpoint, facts, team, problem)
    return Task(problem, goal, chosen, starts, kept)
