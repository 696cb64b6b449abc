"""Algorithm 1, from the design to the estimates."""

from typing import Any

import numpy as np

from gdp_jax._src.analyses.paper import shells
from gdp_jax._src.analyses.paper.options import Options
from gdp_jax._src.analyses.paper.prior import Samples, cost, gradient_bound, starting_points
from gdp_jax._src.analyses.paper.sampling import sample
from gdp_jax._src.analyses.paper.stages import Design, refine
from gdp_jax._src.base.checks import check_population
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, Key, Point, Rows
from gdp_jax._src.bayes.refinement.shards import RankShards
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.catalogue.matching import locate, thin
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.solvers.newton import ANY
from gdp_jax._src.points.solvers.runs import FINE_RADIUS, Starts, polish
from gdp_jax._src.points.survey.survey import Survey, run_survey
from gdp_jax._src.points.verification.examine import examine
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.endings import Ending, precision_notes
from gdp_jax._src.search.driver.loop import Driver, running
from gdp_jax._src.search.driver.task import Call, Task, set_up
from gdp_jax._src.search.results.archive import Path
from gdp_jax._src.search.results.assembly import account, assemble
from gdp_jax._src.search.results.history import Stage
from gdp_jax._src.search.results.result import Result

_KEPT_SAMPLES, _KEPT_CHAINS, _KEPT_DRAWS = 1_000, 8, 2_000
_COARSE = 1 / 64
"""The side of a cell, as a share of the box, in which only the best sample is looked at."""
_STUCK = "The chains never left their starts: lower step_size or raise gradient_bound."
_NO_START = "No point of the box was found that meets the prior."
_RUNS_PER_STAGE = 0.25
"""Of a first round of `find`. There may be a hundred stages."""


class _Estimates:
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


def _best(task: Task[Options], samples: Samples) -> Samples:
    """The best sample of a single optimum, or else the flattest in each cell of a coarse grid."""
    if task.options.single_optimum:
        return take(samples, np.argsort(cost(task.goal.kind, samples.value, samples.grad_norm))[:1])
    samples = take(samples, np.argsort(samples.grad_norm, kind="stable"))
    return take(samples, np.sort(thin(task.problem.box, samples.x, _COARSE)[0])[:_KEPT_SAMPLES])


class _Algorithm:
    """One run, step by step, with the history and the notes that its result will hold."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self._task, self._team = driver, driver.task, driver.task.problem.team
        task = driver.task
        self._estimates = _Estimates(task, run_survey(task.problem, task.x0))
        self._surrogate = Design.fit(task)
        self._stages: list[Stage] = []
        self._notes: list[str] = []
        self._counts: list[int] = []
        self._chains = np.empty((0, 0, task.problem.dimension))
        self._halt: Ending | None = None

    def _log(self, name: str, x: Rows, **figures: Any) -> None:
        problem = self._task.problem
        spent = int(problem.meter.totals()[0])
        self._stages.append(
            Stage(name, len(self._estimates), spent, problem.box.embed(x), **figures)
        )
        self._driver.tick()
        self._halt = self._driver.halt()

    def _draw(self, starts: Rows) -> tuple[Samples, float]:
        """This rank's chains, and the acceptance rate."""
        posterior = self._surrogate.posterior(self._task.options)
        if self._task.options.sampler == "iid":
            local, note = shells.draw(self._task, posterior, starts)
            self._notes.append(note)
            return local, np.nan
        local, acceptance = sample(self._driver, posterior, starts)
        if self._team.sum(local.value.size):
            self._notes.append(f"TMCMC accepted {acceptance:.2%} of its proposals.")
            self._notes += [] if acceptance else [_STUCK]
        return local, acceptance

    def step_one(self) -> tuple[Samples, RankShards] | None:
        """This rank's even share of the samples, if there are any."""
        team, starts, total = self._team, starting_points(self._task), 0
        if len(starts):
            local, acceptance = self._draw(starts)
            total = int(team.sum(local.value.size))
        if not total:
            self._log("sample", starts[:0])
            self._notes += [] if self._halt else [_NO_START]
            return None
        length = min(team.all_gather(local.x.shape[1]))
        chains = local.x[:_KEPT_CHAINS, : length : -(-length // _KEPT_DRAWS) or 1]
        self._chains = team.concatenate(chains)[:_KEPT_CHAINS]
        samples = Samples(*(part.reshape(-1, *part.shape[2:]) for part in local))
        samples = team.rebalance(samples, np.ones(len(samples.x), int), total)
        self._log(
            "sample",
            team.pick(samples.x, np.arange(0, total, -(-total // _KEPT_SAMPLES)), total),
            tolerance=gradient_bound(self._task),
            acceptance=acceptance,
            gp_points=len(self._surrogate.x),
        )
        return samples, RankShards(team, total)

    def step_two(self, samples: Samples, shards: RankShards) -> None:
        """Reweight the samples stage by stage, and take estimates from those that pass."""
        if self._task.options.single_optimum or self._halt:
            return
        for stage in refine(self._task, self._surrogate, shards, samples):
            self._counts.append(self._estimates.add(stage.passed))
            self._log(
                "refine",
                stage.passed.x,
                tolerance=stage.tolerance,
                effective_size=stage.effective_size,
                gp_points=stage.gp_points,
            )
            self._notes += [f"Refinement ended because {stage.stop}."] if stage.stop else []
            if self._halt:
                return

    def add_best(self, samples: Samples) -> None:
        """Give the points that step (2) has no estimate of their best sample."""
        task, refined = self._task, len(self._estimates)
        self._team.winding_up = True  # Short Newton runs are still needed.
        self._estimates.add(
            _best(task, self._team.concatenate(_best(task, samples))), improve=False
        )
        if more := len(self._estimates) - refined:
            self._notes.append(
                f"{more} of the estimates are the best samples of step (1), not from step (2)."
            )

    def result(self) -> Result:
        """The estimates, with the account of the run."""
        problem, estimates, notes = self._task.problem, self._estimates, list(self._notes)
        if dropped := self._task.options.design_size - len(self._surrogate.x):
            notes.append(f"f is not finite at {dropped} of the design points, which were left out.")
        if strays := estimates.strays:
            notes.append(
                f"{strays:,} samples lay by no point of the wanted kind, and are not listed."
            )
        ending = self._halt or Ending.FINISHED
        notes += [ending.advice(), "Points are samples, with no polish.", *precision_notes(problem)]
        return estimates.result(
            method="paper.optimize",
            complete=False,
            status=ending.value,
            message=" ".join(filter(None, notes)),
            unconfirmed=estimates.strays,
            number_posterior=NumberPosterior.from_stages(self._counts or [len(estimates)]),
            stages=tuple(self._stages),
            chains=problem.box.embed(self._chains),
        )


@stoppable
def optimize(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "minimum",
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
) -> Result:
    """Run Algorithm 1 as printed. The arguments are those of `gdp_jax.find`, with this module's options.

    Its tolerances are absolute and suit the paper's examples; for other work use `find`.
    """
    call = Call(f, lower, upper, args, key, kind, x0, comm, checkpoint)
    task = set_up("paper.optimize", call, options, Options(), sharded=True)
    check_population("samples", task.options.samples, task.problem.dimension)
    with running(task, "optimize") as driver:
        algorithm = _Algorithm(driver)
        if drawn := algorithm.step_one():
            algorithm.step_two(*drawn)
            algorithm.add_best(drawn[0])
        return algorithm.result()
