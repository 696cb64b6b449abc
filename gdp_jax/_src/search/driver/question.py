"""What a call asks for, as an adapter between the user and the engine."""

import dataclasses

from gdp_jax._src.base import checks
from gdp_jax._src.model.problem import Objective, Problem
from gdp_jax._src.points.catalogue.goals import ClusterGoal, Goal
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.search.results.result import Result


@dataclasses.dataclass(frozen=True)
class Question:
    """The stationary points of f, which is the engine's own problem. Subclasses turn others into it."""

    sort: type[Objective] = Objective
    sign: int = 1
    walls_hold: bool = False
    """These three are as in `Problem.create`."""

    def check(self, problem: Problem) -> None:
        """Refuse what cannot be asked in the problem's space."""

    def goal(self, problem: Problem, kind: str | int, within: float | None) -> Goal:
        """Which of the problem's points are wanted."""
        sort = ClusterGoal if problem.space.cluster_shape else Goal
        # A straight line of particles has one direction more than any other cluster.
        most = problem.space.dimension + bool(problem.space.cluster_shape)
        return sort(checks.check_kind(kind, most), problem.space.dimension)

    def answer(
        self, problem: Problem, survey: Survey, result: Result, kind: str | int, likelihood: bool
    ) -> Result:
        """The engine's result in the user's terms."""
        return result


STATIONARY_POINTS = Question()
