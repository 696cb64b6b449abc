"""Where the runs of a round begin: in a plain box, or among clusters of particles."""

import dataclasses
from typing import ClassVar

import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import PerRow, Rows
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue import clusters, jumps
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, FRESH_RADIUS, Starts, nearest
from gdp_jax._src.points.survey.survey import Survey, underflow
from gdp_jax._src.points.verification.points import Points
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.search.default.state import SearchState
from gdp_jax._src.search.driver.task import Task

_STEEPEST = 4
"""So many of the survey's steepest points are starts, as they may lie on the walls of narrow wells."""
_BY_A_DEGENERATE_POINT = 8
"""Boxes within so many of its errors are unresolved because of it, and runs from them would only find rounding."""


@dataclasses.dataclass(frozen=True)
class BoxExplorer:
    """Starts for x in a box, under any discrete symmetry or constraint."""

    problem: Problem
    goal: Goal
    jumps_per_direction: ClassVar[int] = 6
    """Each point must be left this often before a search may end."""
    patience: ClassVar[float] = 0.5
    """Runs must go on in vain for this share of those up to the last new point."""

    def first(
        self, survey: Survey, random: np.random.Generator, given: Rows, fresh: Starts
    ) -> Starts:
        """The first round: the user's points, the `fresh` starts, and the survey's extremes."""
        box, goal = self.problem.box, self.goal
        steepest = np.argsort(-np.abs(survey.gradient).max(axis=1))[:_STEEPEST]
        extremes = survey.x[np.concatenate([np.argsort(survey.value)[[0, -1]], steepest])]
        extremes = np.concatenate([np.repeat(extremes, 2, axis=0), goal.landmarks(box)])
        # The user's points get a run to whatever is nearest, as well as one aimed at the goal.
        own = [nearest(self.problem, given, FINE_RADIUS), goal.aim(random, given, FINE_RADIUS)]
        return stack_rows([*own, fresh, goal.aim(random, extremes, FINE_RADIUS)])

    def fresh(self, state: SearchState, random: np.random.Generator, count: int) -> Starts:
        """Runs that owe nothing to any one known point. Every other one starts in a box that a proof left."""
        problem, box, proof, points = (
            self.problem,
            self.problem.box,
            state.attempt.proof,
            state.catalogue.points,
        )
        x = self.goal.fresh(box, random, count)
        radius, left = np.full(count, FRESH_RADIUS), proof.left.corners
        for place, error in zip(*take((points.x, points.radius), points.nullity > 0), strict=True):
            gaps = np.abs(boxes.centres(left) - place) / box.width
            left = left[(gaps > _BY_A_DEGENERATE_POINT * error).any(axis=1)]
        if proof.examined and len(left) and problem.has_cheap_hessians:
            # Where a proof got stuck it leaves a heap of tiny boxes, which count as one.
            is_tiny = boxes.spans(box, left).max(axis=1) < problem.eps**boxes.NEARBY
            left = np.concatenate([left[~is_tiny], boxes.cover(box, left[is_tiny])])
            chosen = left[random.integers(len(left), size=len(x[::2]))]
            places = random.uniform(chosen[:, 0], chosen[:, 1])
            # A side that has closed in on zero stands for zero itself, and numbers beside it underflow.
            x[::2] = box.clip(np.where(np.abs(places) < underflow(problem), 0, places))
            radius[::2] = boxes.widths(box, chosen).max(axis=1).clip(problem.eps, FRESH_RADIUS)
        return self.goal.aim(random, x, radius)

    def jump(
        self, points: Points, random: np.random.Generator, weights: PerRow, count: int
    ) -> tuple[Starts, PerRow]:
        """Runs from beside known points, and the point that each left."""
        x, radius, parents = jumps.jump(self.problem, random, points, weights, count)
        return self.goal.aim(random, x, radius), parents

    def confined(self, points: Points) -> Problem:
        """The problem as a round's runs see it."""
        return self.problem


class ClusterExplorer(BoxExplorer):
    """Starts for particles that move rigidly. A jump goes far more ways, and no count or proof checks the runs."""

    jumps_per_direction, patience = 2, 1.0

    def first(
        self, survey: Survey, random: np.random.Generator, given: Rows, fresh: Starts
    ) -> Starts:
        """The survey's extremes are left out, as particles collide there."""
        return stack_rows([nearest(self.problem, given, FINE_RADIUS), fresh])

    def fresh(self, state: SearchState, random: np.random.Generator, count: int) -> Starts:
        return clusters.fresh(self.problem, self.goal, random, state.catalogue.points, count)

    def jump(
        self, points: Points, random: np.random.Generator, weights: PerRow, count: int
    ) -> tuple[Starts, PerRow]:
        return clusters.jump(self.problem, self.goal, random, points, weights, count)

    def confined(self, points: Points) -> Problem:
        if not self.problem.space.can_fall_apart:
            return self.problem
        return self.problem.with_max_gap(clusters.max_gap(self.problem, points))


def explorer_of(task: Task) -> BoxExplorer:
    """The one that suits the task's space."""
    return (ClusterExplorer if task.problem.space.cluster_shape else BoxExplorer)(
        task.problem, task.goal
    )
