"""Algorithm 1, from the design to the estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gdp_jax.catalogue.catalogue import Catalogue, absorb
from gdp_jax.catalogue.examine import examine
from gdp_jax.catalogue.newton import ANY
from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.catalogue.points import locate, thin
from gdp_jax.catalogue.runs import Starts
from gdp_jax.catalogue.survey import Survey, survey
from gdp_jax.gp import Posterior
from gdp_jax.numerics import take
from gdp_jax.paper import shells
from gdp_jax.paper.options import Options
from gdp_jax.paper.prior import Samples, gradient_bound, starting_points
from gdp_jax.paper.sampling import sample
from gdp_jax.paper.stages import Surrogate, refine
from gdp_jax.problem.checks import check_population
from gdp_jax.refinement.shards import Shards
from gdp_jax.results.archive import Path
from gdp_jax.results.assembly import account, assemble
from gdp_jax.results.history import Stage
from gdp_jax.results.result import Result
from gdp_jax.search import effort
from gdp_jax.search.polish import polish
from gdp_jax.search.report import ENDINGS, precision_notes
from gdp_jax.search.setup import Task, set_up

_KEPT_SAMPLES, _KEPT_CHAINS, _KEPT_DRAWS = 1_000, 8, 2_000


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
        samples = take(
            samples, np.argsort(samples.grad_norm, kind="stable")[: effort.base_runs(problem) // 4]
        )
        index, sign = {"minimum": (0, 1), "maximum": (0, -1)}.get(str(goal.kind), (ANY, 1))
        ends = polish(problem, Starts.at(samples.x, index, sign, 0.01))
        self._catalogue = absorb(problem, self._seen, goal, self._catalogue, ends)
        owners = locate(problem.box, self._catalogue.points, ends.x)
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
        points = problem.team.spread(
            lambda rows: examine(problem, self._seen, rows, False), x
        ).points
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
        by_value = {"minimum": samples.value, "maximum": -samples.value}
        return take(
            samples,
            [np.argmin(by_value.get(str(task.goal.kind), samples.grad_norm))]
            if len(samples.x)
            else slice(0),
        )
    samples = take(samples, np.argsort(samples.grad_norm, kind="stable"))
    return take(samples, np.sort(thin(task.problem.box, samples.x, 1 / 64)[0])[:_KEPT_SAMPLES])


def _step_one(
    task: Task[Options], posterior: Posterior, starts: np.ndarray, tick: Callable[[], Any]
) -> tuple[Samples, float, str]:
    """This rank's samples, the acceptance rate, and what the message says of them."""
    if task.options.sampler == "iid":
        local, note = shells.draw(task, posterior, starts)
        return local, np.nan, note
    local, acceptance = sample(task, posterior, starts, tick)
    stuck = " The chains never left their starts: lower step_size or raise gradient_bound."
    return (
        local,
        acceptance,
        f"TMCMC accepted {acceptance:.2%} of its proposals." + stuck * (acceptance == 0),
    )


def _run(task: Task[Options], tick: Callable[[], Any]) -> Result:
    problem, options, box, team = task.problem, task.options, task.problem.box, task.problem.team
    estimates, surrogate = _Estimates(task, survey(problem, task.x0)), Surrogate.fit(task)
    posterior, starts = surrogate.posterior(options), starting_points(task)
    stages: list[Stage] = []
    notes, counts, chains, total = [], [], np.empty((0, 0, box.dimension)), 0

    def log(name: str, x: np.ndarray, **figures: Any) -> None:
        spent = int(problem.meter.totals()[0])
        stages.append(Stage(name, len(estimates), spent, box.embed(x), **figures))
        tick()

    if len(starts):
        local, acceptance, note = _step_one(task, posterior, starts, tick)
        total = int(team.sum(local.value.size))
    halt = problem.meter.halt()
    if not total:
        log("sample", starts[:0])
        notes += [] if halt else ["No point of the box was found that meets the prior."]
    else:
        length = min(team.all_gather(local.x.shape[1]))
        chains = local.x[:_KEPT_CHAINS, : length : -(-length // _KEPT_DRAWS) or 1]
        chains, shards = team.concatenate(chains)[:_KEPT_CHAINS], Shards(team, total)
        samples = Samples(*(part.reshape(-1, *part.shape[2:]) for part in local))
        samples = team.rebalance(samples, np.ones(len(samples.x), int), total)
        shown = team.pick(samples.x, np.arange(0, total, -(-total // _KEPT_SAMPLES)), total)
        log(
            "sample",
            shown,
            tolerance=gradient_bound(task),
            acceptance=acceptance,
            gp_points=len(surrogate.x),
        )
        notes.append(note)
        for stage in (
            () if options.single_optimum or halt else refine(task, surrogate, shards, samples)
        ):
            counts.append(estimates.add(stage.passed))
            log(
                "refine",
                stage.passed.x,
                tolerance=stage.tolerance,
                effective_size=stage.effective_size,
                gp_points=stage.gp_points,
            )
            notes += [f"Refinement ended because {stage.stop}."] if stage.stop else []
            if halt := problem.meter.halt():
                break
        team.winding_up, refined = True, len(estimates)  # Short Newton runs are still needed.
        estimates.add(_best(task, team.concatenate(_best(task, samples))), improve=False)
        if more := len(estimates) - refined:
            notes.append(
                f"{more} of the estimates are the best samples of step (1), not from step (2)."
            )
    if dropped := options.design_size - len(surrogate.x):
        notes.append(f"f is not finite at {dropped} of the design points, which were left out.")
    if estimates.strays:
        notes.append(
            f"{estimates.strays:,} samples lay by no point of the wanted kind, and are not listed."
        )
    notes += [ENDINGS[halt]] if halt else []
    return estimates.result(
        method="paper.optimize",
        complete=False,
        status=halt or "finished",
        message=" ".join(
            [*notes, "Points are samples, with no polish.", *precision_notes(problem)]
        ),
        unconfirmed=estimates.strays,
        number_posterior=NumberPosterior.from_stages(counts or [len(estimates)]),
        stages=tuple(stages),
        chains=box.embed(chains),
    )


def optimize(
    f: Callable[..., Any],
    lower: Any,
    upper: Any,
    kind: str | int = "minimum",
    args: tuple[Any, ...] = (),
    key: Any = 0,
    x0: Any = None,
    options: Options | None = None,
    comm: Any = None,
    *,
    checkpoint: Path | None = None,
) -> Result:
    """Run Algorithm 1 as printed. The arguments are those of `gdp_jax.find`, with this module's options.

    Its tolerances are absolute and suit the paper's examples; for other work use `find`.
    """
    call = (f, lower, upper, args, key)
    task = set_up(
        "paper.optimize",
        call,
        Options(),
        kind=kind,
        x0=x0,
        options=options,
        comm=comm,
        checkpoint=checkpoint,
        sharded=True,
    )
    check_population("samples", task.options.samples, task.problem.dimension)
    with task.running("optimize") as bar:
        return _run(task, bar.update)
