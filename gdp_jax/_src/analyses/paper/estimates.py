"""The estimates of `paper.optimize`: one sample for each point that the samples lie by."""

from typing import Any

import numpy as np

from gdp_jax._src.analyses.paper.options import Options
from gdp_jax._src.analyses.paper.prior import Samples, cost
from gdp_jax._src.base.numerics import take
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.matching import locate, thin
from gdp_jax._src.points.solvers.newton import ANY
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, Starts, polish
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.examine import examine
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results.assembly import account, assemble
from gdp_jax._src.search.results.result import Result

_COARSE, _MOST_CELLS = 1 / 64, 1_000
"""The side of a cell, as a share of the box, in which only the best sample is looked at."""
_RUNS_PER_STAGE = 0.25
"""Of a first round of `find`. There may be a hundred stages."""


class Estimates:
    """The best sample by each distinct point.

    The paper tells points apart by eye. Here Newton's method says which point a sample lies by,
    and the sample itself, unpolished, is the estimate.
    """

    def __init__(self, task: Task[Options], seen: Survey) -> None:
        self._task, self._seen = task, seen
        self._catalogue = Catalogue.empty(task.problem.box)
        self._best: dict[int, Samples] = {}
        self.strays = 0

    def add(self, samples: Samples, improve: bool = True) -> int:
        """Take in samples, and return the number of distinct points among them.

        Unless `improve` is set, points that have an estimate keep it.
        """
        problem, goal = self._task.problem, self._task.goal
        most = int(_RUNS_PER_STAGE * effort.base_runs(problem))
        samples = take(samples, np.argsort(samples.grad_norm, kind="stable")[:most])
        index, sign = {"minimum": (0, 1), "maximum": (0, -1)}.get(str(goal.kind), (ANY, 1))
        ends = polish(problem, Starts.at(samples.x, index, sign, FINE_RADIUS))
        self._catalogue = absorb(problem, self._seen, goal, self._catalogue, ends)
        owners = locate(problem.space, self._catalogue.points, ends.x)
        wanted = np.append(goal.wants(self._catalogue.points), False)[owners]
        self.strays += int((~wanted).sum())
        for i in np.flatnonzero(wanted):
            held = self._best.get(owners[i])
            if held is None or (improve and samples.grad_norm[i] < held.grad_norm[0]):
                self._best[owners[i]] = take(samples, [i])
        return len(set(owners[wanted]))

    def __len__(self) -> int:
        return len(self._best)

    def result(self, **fields: Any) -> Result:
        """The estimates, each with the kind of the point that it lies by."""
        problem, box = self._task.problem, self._task.problem.box
        owners = take(self._catalogue.points, np.array(list(self._best), int))
        x = np.concatenate([owners.x[:0], *(best.x for best in self._best.values())])
        points = problem.team.spread(lambda rows: examine(problem, self._seen, rows), x).points
        points = points._replace(
            index=owners.index,
            nullity=owners.nullity,
            isolated=owners.isolated,
            radius=np.abs(box.to_unit(x) - box.to_unit(owners.x)),
            spread=np.zeros(x.shape),
        )
        unpolished = np.zeros(len(x), bool)
        return assemble(
            box, points, confirmed=unpolished, **fields, **account(problem, problem.meter.totals())
        )


def best_samples(task: Task[Options], samples: Samples) -> Samples:
    """The best sample of a single optimum, or else the flattest in each cell of a coarse grid."""
    if task.options.single_optimum:
        return take(samples, np.argsort(cost(task.goal.kind, samples.value, samples.grad_norm))[:1])
    samples = take(samples, np.argsort(samples.grad_norm, kind="stable"))
    return take(samples, np.sort(thin(task.problem.box, samples.x, _COARSE)[0])[:_MOST_CELLS])
