"""The estimates of `paper.optimize`: one sample for each point that the samples lie by."""

from typing import Any

import numpy as np

from gdp_jax._src.analyses.paper.options import Options
from gdp_jax._src.analyses.paper.prior import Samples, cost
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.matching import locate, thin
from gdp_jax._src.points.solvers.newton import ANY
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, Starts, polish
from gdp_jax._src.points.survey.survey import run_survey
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

    def __init__(self, task: Task[Options], passed: list[Samples], others: Samples) -> None:
        """From the samples that `passed` each stage. The `others` serve points that those miss."""
        problem, goal = task.problem, task.goal
        self._task, self._seen = task, run_survey(problem, task.x0)
        most = int(_RUNS_PER_STAGE * effort.base_runs(problem))
        groups = [take(g, np.argsort(g.grad_norm, kind="stable")[:most]) for g in (*passed, others)]
        samples, sizes = stack_rows(groups), [len(group.x) for group in groups]
        stage = np.repeat(np.arange(len(groups)), sizes)

        x, places = np.unique(samples.x, axis=0, return_inverse=True)
        index, sign = {"minimum": (0, 1), "maximum": (0, -1)}.get(str(goal.kind), (ANY, 1))
        ends = polish(problem, Starts.at(x, index, sign, FINE_RADIUS))
        self._catalogue = absorb(problem, self._seen, goal, Catalogue.empty(problem.box), ends)
        owners = locate(problem.space, self._catalogue.points, ends.x)[places]
        wanted = np.append(goal.wants(self._catalogue.points), False)[owners]

        self.strays = int((~wanted).sum())
        self.counts = [len(set(owners[wanted & (stage == k)])) for k in range(len(passed))]
        """The distinct points among those that passed each stage."""
        self.known = [len(set(owners[wanted & (stage < k)])) for k in range(len(groups))]
        """Those known after no stage, after one, and so on."""
        order = np.lexsort((samples.grad_norm, stage == len(passed)))
        order = order[wanted[order]]
        self._owners, first = np.unique(owners[order], return_index=True)
        self._x = samples.x[order[first]]

    def __len__(self) -> int:
        return len(self._x)

    def result(self, **fields: Any) -> Result:
        """The estimates, each with the kind of the point that it lies by."""
        problem, box = self._task.problem, self._task.problem.box
        owners, x = take(self._catalogue.points, self._owners), self._x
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
