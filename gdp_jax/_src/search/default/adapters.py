"""Turn optima and roots into the engine's problem, and its result back."""

import dataclasses

from gdp_jax._src.base import checks
from gdp_jax._src.model.problem import Objective, Problem
from gdp_jax._src.model.problem.squares import SumOfSquares
from gdp_jax._src.model.problem.system import System
from gdp_jax._src.points.catalogue.goals import Goal, NearZeros, Optima, Roots
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.search.default.equilibria import Tangents, as_equilibria
from gdp_jax._src.search.default.errors import with_errors
from gdp_jax._src.search.driver.question import STATIONARY_POINTS, Question
from gdp_jax._src.search.results.result import Result


@dataclasses.dataclass(frozen=True)
class LocalOptima(Question):
    """The minima of `sign * f`: zeros of its gradient, or places where it presses on a wall."""

    walls_hold: bool = True

    def goal(self, problem: Problem, kind: str | int, within: float | None) -> Goal:
        if within is None:
            return Optima(0, problem.space.dimension)
        checks.check_not_negative("within", within)
        return Optima(0, problem.space.dimension, float(within))

    def answer(
        self, problem: Problem, survey: Survey, result: Result, kind: str | int, likelihood: bool
    ) -> Result:
        return with_errors(problem, result) if likelihood or problem.objective.has_model else result


@dataclasses.dataclass(frozen=True)
class SystemRoots(Question):
    """The roots of F. Stability plays no part in finding one, so the kind is chosen last."""

    sort: type[Objective] = System
    tangents: Tangents | None = None
    """Those of a set that the flow keeps to, if there is one."""

    def check(self, problem: Problem) -> None:
        if problem.space.on_manifold:
            raise ValueError(
                "roots takes Periodic, Permutation and Finite, but not Rigid: fix the position and the "
                "orientation with equal bounds"
            )

    def goal(self, problem: Problem, kind: str | int, within: float | None) -> Goal:
        checks.check_kind(kind, problem.space.dimension, checks.ROOT_KINDS)
        return Roots("all", problem.space.dimension)

    def answer(
        self, problem: Problem, survey: Survey, result: Result, kind: str | int, likelihood: bool
    ) -> Result:
        return as_equilibria(problem, survey, result, kind, self.tangents)


@dataclasses.dataclass(frozen=True)
class Zeros(Question):
    """Where residuals all but vanish: the minima of their sum of squares, up to a `level`."""

    sort: type[Objective] = SumOfSquares
    walls_hold: bool = True
    level: float = 0.0

    def check(self, problem: Problem) -> None:
        SystemRoots().check(problem)

    def goal(self, problem: Problem, kind: str | int, within: float | None) -> Goal:
        return NearZeros(0, problem.space.dimension, level=self.level)


QUESTIONS = {
    "find": STATIONARY_POINTS,
    "minimize": LocalOptima(),
    "maximize": LocalOptima(sign=-1),
    "least_squares": LocalOptima(sort=SumOfSquares),
    "roots": SystemRoots(),
}
