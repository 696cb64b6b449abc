"""Run independent populations until their Kac–Rice integrals agree well enough.

Reference: Del Moral, Feynman–Kac Formulae (2004), for the unbiased normalising constant of SMC.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gdp_jax._src.analyses.counting import replicates
from gdp_jax._src.base.numerics import take
from gdp_jax._src.bayes.refinement import scales
from gdp_jax._src.bayes.refinement.guide import Guide
from gdp_jax._src.bayes.refinement.polishing import polish_population
from gdp_jax._src.bayes.refinement.population import Population, StagePlan
from gdp_jax._src.bayes.refinement.smc import SMCInfo
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.placement import step_of_a_search
from gdp_jax._src.points.catalogue.catalogue import Catalogue
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.points.verification.examine import Verdict
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.loop import Driver
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results import archive

_FEWEST, _MOST = 6, 40
_RETAINED, _MOVES, _PATIENCE = 0.6, 16, 3
_PARTICLES, _POLISHED = 1024, 256
_USUAL_STAGES = 150
"""A budget is shared out as if all populations together took this many."""
_MOST_STAGES, _STAGES_PER_DIMENSION = 60, 10
_LEAST_BUDGET = 20_000
"""With fewer evaluations left, no population is begun."""
_UNMIXED, _LONGER = 0.25, 4
"""Replicates that scatter by more than the first are begun again, with that many times the moves."""


class _Counter:
    """Independent populations. A first one, which is not counted, plans the stages for the rest."""

    def __init__(self, task: Task[Options], survey: Survey, pilot: Catalogue, longer: bool) -> None:
        self._task, self._survey, self._pilot = task, survey, pilot
        problem, options, points = task.problem, task.options, pilot.points
        self._known = known_points(task, pilot)
        moves = options.moves or _MOVES * (_LONGER if longer else 1)
        scale = scales.gradient_scale(problem, survey, points)
        wanted = take(points, task.goal.wants(points))
        self._widest, self._resolved = scales.resolving_tolerance(problem, wanted, scale)
        self._population = functools.partial(
            Population,
            problem,
            task.goal,
            size=max(
                problem.meter.affordable(
                    options.particles or _PARTICLES, _USUAL_STAGES * (moves + 1)
                ),
                2,
            ),
            moves=moves,
            scale=scale,
            guide=Guide.fit(problem, survey, options.gp) if options.gp else None,
            hessians=True,
            determinant=True,
            patience=_PATIENCE,
        )

    def _stages(self, population: Population) -> Iterator[SMCInfo]:
        most = _MOST_STAGES + _STAGES_PER_DIMENSION * self._task.problem.dimension
        return population.run(_RETAINED, most, self._known, self._widest)

    @functools.cached_property
    def _plan(self) -> list[StagePlan]:
        return [StagePlan.of(self._task.problem, info) for info in self._stages(self._population())]

    def replicate(self, number: int) -> list[float]:
        """One population's count, whether it levelled off, and what else its particles met."""
        task, population = self._task, self._population(stream=number + 1, plan=self._plan)
        levelled = any(info.has_levelled for info in self._stages(population)) and self._resolved
        met, count, _ = polish_population(
            task.problem,
            self._survey,
            task.goal,
            self._pilot,
            population,
            _POLISHED,
            task.options.max_points,
        )
        is_empty = count == 0 and not self._known and population.stages > 0
        return [count, levelled or is_empty, *obstacles(met)]


def _is_final(task: Task[Options], rows: np.ndarray) -> bool:
    """Whether more replicates are useless, or too costly."""
    problem, options = task.problem, task.options
    is_budgeted = options.max_evaluations or options.max_seconds
    spent = effort.work(problem, problem.meter.totals())
    return not rows[:, 1].all() or (not is_budgeted and spent > effort.DEFAULT_LIMIT)


def _needs_longer(task: Task[Options], rows: np.ndarray) -> bool:
    """Whether the particles mix too slowly for more replicates to help, and more moves are allowed."""
    meter = task.problem.meter
    has_room = meter.remaining() > _LONGER * meter.totals()[0]
    return has_room and not task.options.moves and replicates.scatter(rows[:, 0]) > _UNMIXED


class _Tally(NamedTuple):
    """What a checkpoint of a count holds."""

    replicates: np.ndarray
    """A row from each population, as `_Counter.replicate` gives it."""
    totals: np.ndarray
    first_longer: int
    """The first row that was made with more moves, or 0."""


def _replicates(
    task: Task[Options], survey: Survey, pilot: Catalogue, tally: _Tally
) -> Iterator[_Tally]:
    meter, (rows, _, first) = task.problem.meter, tally
    counter = _Counter(task, survey, pilot, first > 0)
    if len(rows):
        meter.restore(tally.totals)
    while len(rows) < first + _MOST and pilot.points.isolated.all():
        if len(rows) >= first + _FEWEST:
            if _is_final(task, rows[first:]) or replicates.are_precise(rows[first:, 0]):
                return
            if not first and _needs_longer(task, rows):
                first, counter = len(rows), _Counter(task, survey, pilot, True)
        if meter.remaining() >= _LEAST_BUDGET:
            rows = np.vstack([rows, counter.replicate(len(rows))])
        yield _Tally(rows, meter.totals(), first)


def run_replicates(driver: Driver, survey: Survey, pilot: Catalogue) -> tuple[np.ndarray, Ending]:
    """A row from each population that counts, and what ended them."""
    task, tally = driver.task, _Tally(np.empty((0, 5)), np.zeros(3, np.int64), 0)
    if saved := task.checkpoint.saved:
        tally = archive.unpack("count", tally, {"count.first_longer": np.array(0)} | saved)
    _, (rows, _, first), ending = driver.drive(
        tally,
        _replicates(task, survey, pilot, tally),
        functools.partial(archive.pack, "count"),
        lambda _: Ending.EVALUATIONS if task.problem.meter.remaining() < _LEAST_BUDGET else None,
    )
    return rows[:first] if first and len(rows) < first + _FEWEST else rows[first:], ending


def known_points(task: Task[Options], pilot: Catalogue) -> int:
    """How many of the points to be counted the pilot runs have found."""
    return int((task.goal.wants(pilot.points) & (pilot.points.nullity == 0)).sum())


def obstacles(catalogue: Catalogue) -> list[bool]:
    """Whether there is a continuum, a degenerate point, and a gradient that underflows."""
    points = catalogue.points
    return [
        not points.isolated.all(),
        bool(points.nullity.any()),
        Verdict.FADED in catalogue.unconfirmed.verdict,
    ]


def step_of_a_count(problem: Problem, options: Options) -> float:
    """The numbers that one move of all particles computes."""
    return step_of_a_search(problem, options.particles or _PARTICLES)
