"""`paper.optimize`: the core, with checkpoints, progress and ranks, and a result like that of `find`."""

import dataclasses
from typing import Any

import numpy as np

from gdp_jax._src.analyses.paper import shells
from gdp_jax._src.analyses.paper.driven import Shards
from gdp_jax._src.analyses.paper.estimates import Estimates, best_samples
from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.analyses.paper.prior import SAME_START, Samples, Target
from gdp_jax._src.analyses.paper.stages import State
from gdp_jax._src.analyses.paper.surrogate import Surrogate, given_design
from gdp_jax._src.base.checks import check_population
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.numerics import NEVER_ZERO, take
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import (
    Arguments,
    BoolScalar,
    Communicator,
    Function,
    Key,
    Point,
    Rows,
    Vector,
)
from gdp_jax._src.base.weights import size_from_moments
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.schedules import stopping_rule
from gdp_jax._src.model.problem import Frame, Objective, Problem
from gdp_jax._src.points.catalogue.matching import thin
from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.solvers.runs import FRESH_RADIUS, polish
from gdp_jax._src.points.survey.survey import scatter
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.endings import Ending, precision_notes
from gdp_jax._src.search.driver.loop import Driver, running
from gdp_jax._src.search.driver.task import Call, Task, set_up
from gdp_jax._src.search.results.archive import Path
from gdp_jax._src.search.results.history import Stage
from gdp_jax._src.search.results.result import Result

_KEPT_SAMPLES, _KEPT_CHAINS, _KEPT_DRAWS = 1_000, 8, 2_000
_MORE_CHAINS = 8
"""Up to this many times the chains asked for are run, so that each starting point has one."""
_GRID = 2.0**-36
"""Of the box, or of x if that is less: far coarser than rounding, and far finer than any chain's steps."""
_STUCK = "The chains never left their starts: shorten their steps or raise gradient_bound."
_NO_START = "No point of the box was found that meets the prior."


def _design(task: Task[Options]) -> gp.Observations:
    """What the GP first sees."""
    problem, options, box = task.problem, task.options, task.problem.box
    if isinstance(options.design, str):
        shape = options.design_size, problem.dimension
        x = box.from_unit(unit_design(options.design, *shape, problem.random("design")))
    else:
        design = given_design(options.design, box.full_lower < box.full_upper)
        if design.values is not None:
            return design
        x = problem.real(design.inputs)
    return gp.Observations(x, problem.real(problem.gradients_together(x)[0]))


def _allows(
    f: Objective, frame: Frame, kind: str | int, settings: Settings, x: Vector
) -> BoolScalar:
    return Target(f, kind, frame, settings).allows(x)


def _starting_points(task: Task[Options], settings: Settings) -> Rows:
    """Points of B(ε): the user's, or else another optimiser's answers, as the paper advises."""
    problem, x = task.problem, task.x0

    def allowed(x: Rows) -> Rows:
        problem.meter.charge(len(problem.team.share(len(x))), 2)
        kernel = problem.objective.kernel(_allows, problem.evaluator.lanes(2), task.goal.kind)
        shared = problem.frame, settings.of_prior()
        return x[problem.team.spread(lambda rows: kernel(shared, rows), x)]

    if len(x) and len(inside := allowed(x)):
        return inside
    random = problem.random("starts")
    x = x if len(x) else scatter(problem.box, random, effort.base_runs(problem))
    ends = polish(problem, task.goal.aim(random, x, FRESH_RADIUS))
    order = np.argsort(ends.value * (-1 if task.goal.kind == "maximum" else 1), kind="stable")
    x = ends.x[order[ends.promising[order]]]
    x = x[np.sort(thin(problem.box, x, SAME_START)[0])]
    # The ends, and the order of equal values, follow the rounding of this layout. The starts must not.
    grid = np.ldexp(_GRID, np.frexp(np.minimum(np.abs(x), problem.box.width))[1]).clip(NEVER_ZERO)
    x = allowed(problem.box.clip(np.round(x / grid) * grid))
    x = x[: 1 if task.options.single_optimum else _MORE_CHAINS * task.options.chains]
    return x[np.lexsort(np.round(problem.box.to_unit(x) / SAME_START).T)]


class _Algorithm:
    """One run, step by step, with the history and the notes that its result will hold."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self._task, self._team = driver, driver.task, driver.task.problem.team
        task = driver.task
        self._settings, self._design = (
            Settings.of(task.options, task.problem.dimension),
            _design(task),
        )
        self._surrogate = Surrogate.fit(self._design, task.options, len(self._settings.tolerances))
        self._stages: list[Stage] = []
        self._notes: list[str] = []
        self._passed: list[Samples] = []
        self._best = Samples(task.x0[:0], *task.problem.real(np.zeros((2, 0))))
        self._chains = np.empty((0, 0, task.problem.dimension))
        self._halt: Ending | None = None

    def _log(self, name: str, x: Rows, **figures: Any) -> None:
        problem = self._task.problem
        spent, known = int(problem.meter.totals()[0]), np.isfinite(self._surrogate.data.values)
        figures["gp_points"] = int(known.sum())
        self._stages.append(Stage(name, 0, spent, problem.box.embed(x), **figures))
        self._driver.tick()
        self._halt = self._driver.halt()

    def _draw(self, starts: Rows) -> tuple[Shards, np.ndarray, float]:
        """This rank's devices, its chains, and the acceptance rate."""
        options, settings = self._task.options, self._settings
        posterior = self._surrogate.posterior(settings, len(self._design.inputs))
        if options.sampler == "iid":
            draws, note = shells.draw(self._task, settings, posterior, starts)
            self._notes.append(note)
            return Shards(self._task, settings, options.chains), draws, np.nan
        chains = max(options.chains, min(len(starts), _MORE_CHAINS * options.chains))
        shards = Shards(self._task, settings, chains)
        draws, acceptance = shards.sample(self._driver, posterior, starts)
        if draws.shape[1]:
            sampler = "The move" if callable(options.move) else "TMCMC"
            self._notes.append(f"{sampler} accepted {acceptance:.2%} of its proposals.")
            self._notes += [] if acceptance else [_STUCK]
        return shards, draws, acceptance

    def run(self) -> None:
        """Both steps."""
        team, length = self._team, 0
        if len(starts := _starting_points(self._task, self._settings)):
            shards, draws, acceptance = self._draw(starts)
            length = draws.shape[1]
        if not length:
            self._log("sample", starts[:0])
            self._notes += [] if self._halt else [_NO_START]
            return
        kept = draws[:_KEPT_CHAINS, :: -(-length // _KEPT_DRAWS)]
        self._chains = team.concatenate(kept)[:_KEPT_CHAINS]
        state, samples = shards.begin(draws, self._surrogate)
        numbers = team.share(shards.chains)[:, None] * length + np.arange(length)
        is_kept = numbers.ravel() % -(-shards.chains * length // _KEPT_SAMPLES) == 0
        bound = float(self._settings.bound)
        self._log(
            "sample", team.concatenate(samples.x[is_kept]), tolerance=bound, acceptance=acceptance
        )
        if not (self._task.options.single_optimum or self._halt):
            self._refine(shards, state)
        self._best = best_samples(self._task, team.concatenate(best_samples(self._task, samples)))

    def _refine(self, shards: Shards, state: State) -> None:
        """Reweight the samples stage by stage, and keep those that pass."""
        tolerances, weighed = self._settings.tolerances, 0
        for stage, tolerance in enumerate(tolerances, 1):
            if weighed < self._surrogate.filled:
                state, weighed = shards.reweigh(state, self._surrogate), int(self._surrogate.filled)
            state, progress, offer = shards.resample(state)
            passed = take(offer.samples._replace(gradient=None), offer.passes(tolerance))
            self._passed.append(passed)
            size = float(size_from_moments(*offer.moments))
            self._log("refine", passed.x, tolerance=float(tolerance), effective_size=size)
            self._surrogate = progress.surrogate
            if progress.done:
                history = progress.passed[:stage].tolist(), progress.least[:stage].tolist()
                self._notes.append(
                    f"Refinement ended because {stopping_rule(*history, len(tolerances))}."
                )
            if progress.done or self._halt:
                return

    def result(self) -> Result:
        """The estimates, with the account of the run."""
        problem, notes = self._task.problem, list(self._notes)
        self._team.winding_up = True  # Short Newton runs are still needed.
        estimates = Estimates(self._task, self._passed, self._best)
        if more := len(estimates) - estimates.known[-1]:
            notes.append(
                f"{more} of the estimates are the best samples of step (1), not from step (2)."
            )
        history = zip(self._stages, estimates.known, strict=True)
        if dropped := int((~np.isfinite(self._design.values)).sum()):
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
            number_posterior=NumberPosterior.from_stages(estimates.counts or [len(estimates)]),
            stages=tuple(dataclasses.replace(stage, points=known) for stage, known in history),
            chains=problem.box.embed(self._chains),
        )


def _step(problem: Problem, options: Options) -> float:
    return 2 * options.chains * problem.cost(1)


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
    """Run Algorithm 1, by default as printed. The arguments are those of `gdp_jax.find`, with this module's options.

    Its tolerances are absolute and suit the paper's examples; for other work use `find`.
    """
    call = Call(f, lower, upper, args, key, kind, x0, comm, checkpoint)
    task = set_up("paper.optimize", call, options, Options(), sharded=True, step=_step)
    check_population("samples", task.options.samples, task.problem.dimension)
    with running(task, "optimize") as driver:
        algorithm = _Algorithm(driver)
        algorithm.run()
        return algorithm.result()
