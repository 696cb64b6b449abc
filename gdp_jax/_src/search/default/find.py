"""The default search: survey, fit, sample and refine, polish, prove, explore."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, Key, Point
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.geometry.declarations import Declared
from gdp_jax._src.points.survey import consistency
from gdp_jax._src.points.survey.scales import calibrated
from gdp_jax._src.points.survey.survey import Survey, run_survey
from gdp_jax._src.search.default import proving, refining, stopping, topology
from gdp_jax._src.search.default.equilibria import as_equilibria
from gdp_jax._src.search.default.explore import explore
from gdp_jax._src.search.default.report import report, with_advice_on_the_box
from gdp_jax._src.search.default.state import SearchState, record
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.loop import running
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call, Task, set_up
from gdp_jax._src.search.results.archive import Path
from gdp_jax._src.search.results.result import Result


def _reconciled(task: Task[Options], survey: Survey, state: SearchState) -> SearchState:
    """Once the runs have stopped finding points, hold the catalogue to its topology."""
    points = state.catalogue.points
    if state.last_new == state.runs or state.reconciled == points.size:
        return state
    catalogue, contradicted = topology.reconcile(task, survey, state.catalogue)
    if catalogue.points.size > points.size:
        state = record(task, state, catalogue, 0, "gaps")
    return state._replace(
        totals=task.problem.meter.totals(),
        reconciled=catalogue.points.size,
        contradicted=contradicted,
    )


def _rounds(
    task: Task[Options], survey: Survey, state: SearchState, tick: Callable[[], None]
) -> Iterator[SearchState]:
    """The state after each round, without end. A first round gives the refinement its scales.

    A system's proof goes before the refinement, which it makes needless if it closes.
    """
    if state.rounds:
        task.problem.meter.restore(state.totals)
        if not task.checkpoint.is_same_program:
            state = proving.repolished(task, survey, state)
        yield state
    while True:
        is_proofs_turn = state.rounds and stopping.is_proofs_turn(task, state)
        if is_proofs_turn and (state.refined or task.problem.is_system):
            state = proving.prove(task, survey, state)
        elif state.rounds and not state.refined:
            state = refining.refine(task, survey, state, tick)
        else:
            state = _reconciled(task, survey, explore(task, survey, state))
        state = proving.audited(task, survey, state)
        yield state


def _checked(task: Task[Options], survey: Survey, state: SearchState) -> tuple[Survey, SearchState]:
    """After a last audit of the proof, and a check of the gradient at the points themselves."""
    problem, points = task.problem, state.catalogue.points
    if not survey.flaws.gradient:
        flaw = consistency.check(
            problem, points.x[task.goal.wants(points)], survey.gradient
        ).gradient
        survey = survey._replace(flaws=survey.flaws._replace(gradient=flaw))
    if survey.flaws.gradient and state.attempt.proof.examined:
        state = proving.withdrawn(task, state, proving.WRONG_GRADIENT)
    state = proving.audited(task, survey, state, final=True)
    return survey, proving.without_refuted(task, survey, state)


def search(
    method: str,
    call: Call,
    options: Options | None,
    watch: Callable[[np.ndarray, np.ndarray], bool] | None = None,
) -> tuple[Result, list[str]]:
    """The default search for a call, and its doubts.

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
        refining.compile_ahead(task, state)
        task = dataclasses.replace(task, problem=calibrated(task.problem))
        survey = run_survey(task.problem, task.x0)
        tolerances = Tolerances(task.problem.objective.coarsest_eps)
        values, rounding = survey.spread_values(task.problem), survey.value_rounding(task.problem)
        goal = task.goal.scaled_to(values, tolerances, rounding, survey.relief(task.problem))
        task = dataclasses.replace(task, goal=goal)
        outcome = driver.drive(
            state, _rounds(task, survey, state, driver.tick), SearchState.arrays, ending
        )
        result, doubts = report(method, task, *_checked(task, survey, outcome.last), outcome.ending)
        if task.problem.is_system:
            return as_equilibria(task.problem, survey, result, call.kind), doubts
    return with_advice_on_the_box(result, call.f), doubts


@stoppable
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
    inequality: Function | None = None,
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
        inequality: A JAX function of `(x, *args)`, every entry of which must be at most zero. Its
            boundaries count as the box's faces do.

    Returns:
        The points, lowest first, and an account of the search.

    >>> result = find(lambda x: x**3 - 3 * x, -2, 2)
    >>> result.x.round(6).tolist(), result.kind.tolist(), result.complete
    ([1.0, -1.0], ['minimum', 'maximum'], True)
    """
    call = Call(
        f,
        lower,
        upper,
        args,
        key,
        kind,
        x0,
        comm,
        checkpoint,
        symmetry,
        constraint,
        None,
        inequality,
    )
    return search("find", call, options)[0]


@stoppable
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
    within: float | None = None,
    inequality: Function | None = None,
) -> Result:
    """Find every local minimum of f in the box, lowest first. The arguments are those of `find`.

    Minima on a face or on the boundary of an inequality are listed too, and so are degenerate points that are locally best. The result's
    `is_global` says whether it is proved that nothing in the box beats the first.

    Args:
        within: List only the minima whose values are this near to the best. `complete` and `proved`
            then speak of those, and are reached sooner.

    >>> result = minimize(lambda x: x**3 - 3 * x, -3, 2)
    >>> result.x.round(6).tolist(), result.is_global
    ([-3.0, 1.0], True)
    """
    call = Call(
        f,
        lower,
        upper,
        args,
        key,
        0,
        x0,
        comm,
        checkpoint,
        symmetry,
        constraint,
        within,
        inequality,
    )
    return search("minimize", call, options)[0]


@stoppable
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
    within: float | None = None,
    inequality: Function | None = None,
) -> Result:
    """Find every local maximum of f in the box, highest first, as `minimize` does minima."""
    call = Call(
        f,
        lower,
        upper,
        args,
        key,
        0,
        x0,
        comm,
        checkpoint,
        symmetry,
        constraint,
        within,
        inequality,
    )
    return search("maximize", call, options)[0]


@stoppable
def roots(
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
) -> Result:
    """Find every point of a closed box at which all of `f(x, *args)` is zero. The other arguments are those of `find`.

    Args:
        f: A JAX function that returns real numbers shaped like x, or `from_numpy` of another.
        lower, upper: The box. Equal bounds fix a coordinate, and leave out its equation.
        kind: `"all"`, `"stable"`, `"unstable"`, `"saddle"`, `"centre"`, `"degenerate"` or an index.
        symmetry: `Periodic`, `Permutation` or `Finite`, or a list of them.

    Returns:
        The roots in the order of their coordinates, each as an equilibrium of dx/dt = f. `eigenvalues` are
        the Jacobian's, `index` counts those with a positive real part, and `fun` is the norm of f.

    >>> result = roots(lambda x: x - x**3, -2, 2)
    >>> result.x.round(6).tolist(), result.kind.tolist(), result.proved
    ([-1.0, 0.0, 1.0], ['stable', 'unstable', 'stable'], True)
    """
    if options is not None and getattr(options, "gp", None):
        raise ValueError("Options.gp fits the values of a scalar function, which a system lacks")
    call = Call(f, lower, upper, args, key, kind, x0, comm, checkpoint, symmetry)
    return search("roots", call, options)[0]
