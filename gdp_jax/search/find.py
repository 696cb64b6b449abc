"""The default search: survey, fit, sample and refine, polish, prove, explore."""

from collections.abc import Callable, Iterator

import numpy as np

from gdp_jax.driver import effort
from gdp_jax.driver.endings import Ending
from gdp_jax.driver.loop import running
from gdp_jax.driver.options import Options
from gdp_jax.driver.task import Call, Task, set_up
from gdp_jax.geometry.declarations import Declared
from gdp_jax.hardware import Hardware
from gdp_jax.numerics import power_of_two, take
from gdp_jax.refinement import scales
from gdp_jax.refinement.guide import Guide
from gdp_jax.refinement.polishing import polish_population
from gdp_jax.refinement.population import Population, compile_ahead
from gdp_jax.results.archive import Path
from gdp_jax.results.history import Stage
from gdp_jax.results.result import Result
from gdp_jax.search import proving, stopping, topology
from gdp_jax.search.explore import explore, record
from gdp_jax.search.report import report
from gdp_jax.search.state import SearchState
from gdp_jax.shapes import Arguments, Communicator, Function, Key, Point
from gdp_jax.survey import consistency
from gdp_jax.survey.survey import Survey, survey

_RETAINED, _MOST_STAGES, _MOVES, _KEPT_SAMPLES = 0.5, 30, 4, 256
_FEWEST_PARTICLES = 16
"""Fewer are not worth moving."""
_FOR_COSTLY, _FOR_FEW_POINTS = 64, 128
"""The least that a default population shrinks to for each reason."""
_PLENTY = 8
"""Points that draw this many particles each are all found by them, so their count adds only noise."""
_BUDGET_PARTS = 4
"""The particles take at most one of this many parts of a budget."""


def _particles(task: Task[Options], known: int) -> int:
    """Plenty for twice the `known` points, if they cost no more than a round of runs; or none."""
    problem, options = task.problem, task.options
    if not options.refinement or problem.space.on_manifold:
        return 0
    # An accelerator has lanes to spare, and would compile each size anew.
    enough = max(power_of_two(2 * _PLENTY * known), _FOR_FEW_POINTS) * Hardware.current().width
    size = options.particles or min(enough, max(effort.base_runs(problem) // 2, _FOR_COSTLY))
    each = _MOST_STAGES * ((options.moves or _MOVES) + 1)
    size = problem.meter.affordable(size, _BUDGET_PARTS * each)
    return size if size >= _FEWEST_PARTICLES else 0


def _refined(
    task: Task[Options], seen: Survey, state: SearchState, tick: Callable[[], None]
) -> SearchState:
    """Fit any GP, close a population in on the points with TMCMC, and polish it."""
    problem, goal, options, box = task.problem, task.goal, task.options, task.problem.box
    moves, hessians = options.moves or _MOVES, problem.has_cheap_hessians
    points = state.catalogue.points
    if not (size := _particles(task, points.size)):
        return state._replace(refined=True)
    known = int(goal.wants(points).sum())
    determinant = options.determinant and hessians and bool(points.isolated.all())
    population = Population(
        problem,
        goal,
        size=size,
        moves=moves,
        scale=scales.gradient_scale(problem, seen, points),
        guide=Guide.fit(problem, seen, options.gp) if options.gp else None,
        hessians=hessians,
        determinant=determinant,
    )
    history, levelled = list(state.stages), False
    # Round a degenerate point the integral never levels off, so there is no count to wait for.
    most = _MOST_STAGES if determinant and not points.nullity.any() else _MOST_STAGES // 2
    for step in population.run(_RETAINED, most, known * determinant):
        levelled = bool(step.has_levelled)
        population.teach_guide()
        stage = Stage(
            name="refine",
            points=known,
            evaluations=int(problem.meter.totals()[0]),
            samples=box.embed(step.sample[:: -(-len(step.sample) // _KEPT_SAMPLES)]),
            tolerance=float(step.level.tolerance),
            effective_size=float(step.effective_size),
            acceptance=float(step.acceptance),
            gp_points=population.guide.size if population.guide else 0,
        )
        history.append(stage)
        tick()
    chains = box.embed(population.trace())
    catalogue, count, runs = polish_population(
        problem,
        seen,
        goal,
        state.catalogue,
        population,
        min(size, effort.largest_round(problem)),
        options.max_points,
    )
    count = count if levelled and determinant and count * _PLENTY > runs else np.nan
    state = state._replace(stages=tuple(history), chains=chains, refined=True, kac_rice=count)
    return record(task, state, catalogue, runs, "polish")


def _reconciled(task: Task[Options], seen: Survey, state: SearchState) -> SearchState:
    """Once the runs have stopped finding points, hold the catalogue to its topology."""
    points = state.catalogue.points
    if state.last_new == state.runs or state.reconciled == points.size:
        return state
    catalogue, contradicted = topology.reconcile(task, seen, state.catalogue)
    if catalogue.points.size > points.size:
        state = record(task, state, catalogue, 0, "gaps")
    return state._replace(
        totals=task.problem.meter.totals(),
        reconciled=catalogue.points.size,
        contradicted=contradicted,
    )


def _surveyed(task: Task[Options], state: SearchState) -> Survey:
    """The survey, during which a spare core compiles the refinement."""
    will_refine = not state.refined and _particles(task, 0)
    if will_refine and task.problem.has_cheap_hessians and not task.options.gp:
        compile_ahead(task.problem)
    return survey(task.problem, task.x0)


def _rounds(
    task: Task[Options], seen: Survey, state: SearchState, tick: Callable[[], None]
) -> Iterator[SearchState]:
    """The ledger after each round, without end. A first round gives the refinement its scales."""
    if state.rounds:
        task.problem.meter.restore(state.totals)
        if not task.checkpoint.is_same_program:
            state = proving.repolished(task, seen, state)
        yield state
    while True:
        if state.rounds and not state.refined:
            state = _refined(task, seen, state, tick)
        elif state.refined and stopping.is_proofs_turn(task, state):
            state = proving.prove(task, seen, state)
        else:
            state = _reconciled(task, seen, explore(task, seen, state))
        state = proving.audited(task, seen, state)
        yield state


def _checked(task: Task[Options], seen: Survey, state: SearchState) -> tuple[Survey, SearchState]:
    """After a last audit of the proof, and a check of the gradient at the points themselves."""
    problem, points = task.problem, state.catalogue.points
    if not seen.flaws.gradient:
        flaw = consistency.check(problem, points.x[task.goal.wants(points)], seen.gradient).gradient
        seen = seen._replace(flaws=seen.flaws._replace(gradient=flaw))
    if seen.flaws.gradient and state.attempt.proof.examined:
        state = proving.withdrawn(task, state, proving.WRONG_GRADIENT)
    return seen, proving.audited(task, seen, state, final=True)


def search(
    method: str,
    call: Call,
    options: Options | None,
    watch: Callable[[np.ndarray, np.ndarray], bool] | None = None,
) -> Result:
    """The default search for a call.

    After each round, `watch` gets the wanted points and their values, and may end it by returning True.
    """
    task = set_up(method, call, options, Options())
    state = proving.resumed(task, SearchState.open(task.problem.box, task.checkpoint.saved))

    def ending(state: SearchState) -> Ending | None:
        wanted = take(state.catalogue.points, task.goal.wants(state.catalogue.points))
        driver.show(f"{wanted.size:,} points")
        must_stop = watch is not None and watch(task.problem.box.embed(wanted.x), wanted.value)
        return stopping.status(task, state) or (Ending.STOPPED if must_stop else None)

    with running(task, method) as driver:
        seen = _surveyed(task, state)
        outcome = driver.drive(
            state, _rounds(task, seen, state, driver.tick), SearchState.arrays, ending
        )
        return report(method, task, *_checked(task, seen, outcome.last), outcome.ending)


def find(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "all",
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
) -> Result:
    """Find every point of a closed box at which the gradient of `f(x, *args)` is zero.

    Args:
        f: A JAX function that returns a scalar.
        lower, upper: The box, shaped like x: numbers, lists, arrays or pytrees. Equal bounds fix
            a coordinate.
        kind: `"all"`, `"minimum"`, `"maximum"`, `"saddle"`, `"degenerate"` or a Morse index.
        args: Extra arguments of f. New values of the same shapes compile nothing.
        key: An integer or a JAX key. The same key gives the same result.
        x0: One or more starting points, such as another optimiser's answer.
        options: Budgets and switches.
        comm: An mpi4py communicator, all of whose ranks make this call.
        checkpoint: A file in which the search saves itself, and from which it resumes.
        symmetry: One of the classes in `gdp_jax.symmetry`, or a list of them. Each point is then
            listed once, with its `multiplicity`.
        constraint: A JAX function of `(x, *args)` that must be zero. The points, their kinds and
            their indices are then those on its surface.

    Returns:
        The points, lowest first, and an account of the search.

    >>> result = find(lambda x: x**3 - 3 * x, -2, 2)
    >>> result.x.round(6).tolist(), result.kind.tolist(), result.complete
    ([1.0, -1.0], ['minimum', 'maximum'], True)
    """
    call = Call(f, lower, upper, args, key, kind, x0, comm, checkpoint, symmetry, constraint)
    return search("find", call, options)


def minimize(
    f: Function,
    lower: Point,
    upper: Point,
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
) -> Result:
    """Find every local minimum of f in the box, lowest first. The arguments are those of `find`.

    Minima on the boundary are listed too, and so are degenerate points that are locally best.

    >>> minimize(lambda x: x**3 - 3 * x, -3, 2).x.round(6).tolist()
    [-3.0, 1.0]
    """
    call = Call(f, lower, upper, args, key, 0, x0, comm, checkpoint, symmetry, constraint)
    return search("minimize", call, options)


def maximize(
    f: Function,
    lower: Point,
    upper: Point,
    args: Arguments = (),
    key: Key = 0,
    x0: Point = None,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
    symmetry: Declared = None,
    constraint: Function | None = None,
) -> Result:
    """Find every local maximum of f in the box, highest first, as `minimize` does minima."""
    call = Call(f, lower, upper, args, key, 0, x0, comm, checkpoint, symmetry, constraint)
    return search("maximize", call, options)
