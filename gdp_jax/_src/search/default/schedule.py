"""The default search: a survey, then the rounds that the scheduler chooses, then the report."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.points.catalogue.catalogue import with_places_of
from gdp_jax._src.points.survey import consistency
from gdp_jax._src.points.survey.scales import calibrated
from gdp_jax._src.points.survey.survey import Survey, run_survey
from gdp_jax._src.search.default import descending, proving, refining, scheduler, topology
from gdp_jax._src.search.default.adapters import QUESTIONS
from gdp_jax._src.search.default.explore import explore
from gdp_jax._src.search.default.report import report, with_advice_on_the_box
from gdp_jax._src.search.default.scheduler import Step
from gdp_jax._src.search.default.state import DESCENT_STAGE, SearchState, record
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.loop import running
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.question import Question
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


class _Turn(NamedTuple):
    """A state, and what the scheduler makes of it."""

    state: SearchState
    following: Step | Ending


def _taken(
    step: Step, task: Task[Options], survey: Survey, state: SearchState, tick: Callable[[], None]
) -> SearchState:
    if step == Step.DESCEND:
        return descending.descended(task, survey, state)
    if step == Step.PROVE:
        return proving.prove(task, survey, state, scheduler.allowance(task, state))
    if step == Step.REFINE:
        after = refining.refine(task, survey, state, tick)
    else:
        refining.compile_ahead(task, state)
        after = _reconciled(task, survey, explore(task, survey, state))
    if task.problem.runs_apart and task.problem.meter.halt():
        # Its last Hessians were left out, so its verdicts mean nothing.
        after = after._replace(
            catalogue=with_places_of(task.problem, state.catalogue, after.catalogue)
        )
    return proving.revived(task, state, after)


def _turns(
    task: Task[Options], survey: Survey, state: SearchState, tick: Callable[[], None]
) -> Iterator[_Turn]:
    """One after each round, and first one for a state that was saved."""
    if is_resumed := bool(state.stages):
        task.problem.meter.restore(state.totals)
        if not task.checkpoint.is_same_program:
            state = proving.repolished(task, survey, state)
    following = scheduler.decide(scheduler.outlook(task, state))
    if is_resumed:
        yield _Turn(state, following)
    while isinstance(following, Step):
        state = proving.audited(task, survey, _taken(following, task, survey, state, tick))
        yield _Turn(state, following := scheduler.decide(scheduler.outlook(task, state)))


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
    question: Question | None = None,
) -> tuple[Result, list[str]]:
    """The default search for a call, and its doubts.

    After each round that lists points, `watch` gets the wanted points and their values, and may end it by returning True.
    The `question` is by default the method's own.
    """
    question = question or QUESTIONS[method]
    task = set_up(method, call, options, Options(), question)
    state = proving.resumed(task, SearchState.open(task.problem.box, task.checkpoint.saved))

    def ending(turn: _Turn) -> Ending | None:
        points = turn.state.catalogue.points
        wanted = take(points, task.goal.wants(points))
        driver.show(f"{wanted.size:,} points")
        lists = all(stage.name != DESCENT_STAGE for stage in turn.state.stages[-1:])
        must_stop = lists and watch and watch(task.problem.box.embed(wanted.x), wanted.value)
        if isinstance(turn.following, Ending):
            return turn.following
        return Ending.STOPPED if must_stop else None

    with running(task, method) as driver:
        task = dataclasses.replace(task, problem=calibrated(task.problem))
        survey = run_survey(task.problem, task.x0)
        tolerances = Tolerances(task.problem.objective.coarsest_eps)
        values, rounding = survey.spread_values(task.problem), survey.value_rounding(task.problem)
        goal = task.goal.scaled_to(values, tolerances, rounding, survey.relief(task.problem))
        task = dataclasses.replace(task, goal=goal)
        first, turns = _Turn(state, Step.PROVE), _turns(task, survey, state, driver.tick)
        last, _, status = driver.drive(first, turns, lambda turn: turn.state.arrays(), ending)
        result, doubts = report(method, task, *_checked(task, survey, last.state), status)
        result = question.answer(task.problem, survey, result, call.kind, call.likelihood)
    return with_advice_on_the_box(result, call.f), doubts
