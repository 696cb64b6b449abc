"""The default search: survey, fit, sample and refine, polish, prove, explore."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.points.survey import consistency
from gdp_jax._src.points.survey.scales import calibrated
from gdp_jax._src.points.survey.survey import Survey, run_survey
from gdp_jax._src.search.default import proving, refining, stopping, topology
from gdp_jax._src.search.default.adapters import QUESTIONS
from gdp_jax._src.search.default.explore import explore
from gdp_jax._src.search.default.report import report, with_advice_on_the_box
from gdp_jax._src.search.default.state import SearchState, record
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.loop import running
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call, Task, set_up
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
        if is_proofs_turn and (state.refined or task.goal.proves_first):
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
    question = QUESTIONS[method]
    task = set_up(method, call, options, Options(), question)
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
        result = question.answer(task.problem, survey, result, call.kind)
    return with_advice_on_the_box(result, call.f), doubts
