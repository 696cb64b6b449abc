"""The refinement's round in a default search: how many particles it gets, and what they leave behind."""

from collections.abc import Callable

import numpy as np

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.bayes.refinement import population as populations
from gdp_jax._src.bayes.refinement import scales
from gdp_jax._src.bayes.refinement.guide import Guide
from gdp_jax._src.bayes.refinement.polishing import polish_population
from gdp_jax._src.bayes.refinement.population import Population
from gdp_jax._src.points.survey.survey import Survey
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.attempt import Status
from gdp_jax._src.search.default import planning
from gdp_jax._src.search.default.state import SearchState, record
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results.history import Stage

_RETAINED, _RETAINED_IF_FEW = 0.5, 0.2
"""The share of the effective sample size that a stage keeps. Where points are few, the count of
them is not used, so the stages can be bolder."""
_MOST_STAGES, _MOVES, _KEPT_SAMPLES = 30, 4, 256
_FEWEST_PARTICLES = 16
"""Fewer are not worth moving."""
_FOR_COSTLY, _FOR_FEW_POINTS = 64, 128
"""The least that a default population shrinks to for each reason."""
_MOVE_NUMBERS = 4e6
"""Or it shrinks further, until one move of all particles computes about this many numbers."""
_UNCOUNTED_NUMBERS, _FEWEST_STAGES = 4e8, 4
"""A population that gives no count, or is too small to, takes only as many stages as cost this much, or these few."""
_PLENTY = 8
"""Points that draw this many particles each are all found by them, so their count adds only noise."""
_BUDGET_PARTS = 4
"""The particles take at most one of this many parts of a budget."""
_LITTLE_LEFT = 0.1
"""Of the box's volume. Particles that start within so little give no count, as that needs a uniform start."""


def _plenty_for(known: int) -> int:
    """Enough particles for twice the known points. An accelerator has lanes to spare."""
    return max(power_of_two(2 * _PLENTY * known), _FOR_FEW_POINTS) * Hardware.current().width


def _particles(task: Task[Options], known: int) -> int:
    """Plenty, if they cost no more than a round of runs; or none."""
    problem, options = task.problem, task.options
    # A fit's own descents find its optima sooner than particles are compiled.
    is_needless = problem.is_plain_fit and not options.asks_for_refinement
    if options.refinement is False or is_needless or problem.space.on_manifold:
        return 0
    cost = problem.cost(1 + problem.has_cheap_hessians) / Hardware.current().width
    least = int(np.clip(power_of_two(_MOVE_NUMBERS / cost), _FEWEST_PARTICLES, _FOR_COSTLY))
    affordable = least if least < _FOR_COSTLY else max(effort.base_runs(problem) // 2, least)
    each = _MOST_STAGES * ((options.moves or _MOVES) + 1)
    size = problem.meter.affordable(
        options.particles or min(_plenty_for(known), affordable), _BUDGET_PARTS * each
    )
    return size if size >= _FEWEST_PARTICLES else 0


def _is_brief(options: Options) -> bool:
    return not (options.particles or options.moves)


def compile_ahead(task: Task[Options], state: SearchState) -> None:
    """During the first round of runs, let a spare core compile the moves, if they are likely to come."""
    may_be_spared = state.attempt.outcome == Status.GOING and task.options.proof is not False
    will_refine = not (state.rounds or may_be_spared) and _particles(task, 0)
    if will_refine and task.problem.has_cheap_hessians and not task.options.gp:
        populations.compile_ahead(task.problem, _is_brief(task.options))


def _boxes_left(task: Task[Options], state: SearchState) -> np.ndarray | None:
    """Those in which the particles start, if the proof has cleared most of the box."""
    left = state.attempt.proof.left.corners
    volume = boxes.widths(task.problem.box, left).prod(axis=1).sum()
    is_little = len(left) and volume < _LITTLE_LEFT
    return left if is_little and not task.options.asks_for_refinement else None


def refine(
    task: Task[Options], survey: Survey, state: SearchState, tick: Callable[[], None]
) -> SearchState:
    """Fit any GP, close a population in on the points with TMCMC, and polish it."""
    problem, goal, options, box = task.problem, task.goal, task.options, task.problem.box
    moves, hessians = options.moves or _MOVES, problem.has_cheap_hessians
    points = state.catalogue.points
    if not (size := _particles(task, points.size)):
        return state._replace(refined=True)
    known = int(goal.wants(points).sum())
    left = _boxes_left(task, state)
    determinant = options.determinant and hessians and bool(points.isolated.all())
    population = Population(
        problem,
        goal,
        size=size,
        moves=moves,
        scale=scales.gradient_scale(problem, survey, points),
        guide=Guide.fit(problem, survey, options.gp) if options.gp else None,
        hessians=hessians,
        determinant=determinant,
        is_brief=_is_brief(options),
        within=left,
    )
    history, levelled = list(state.stages), False
    # Round a degenerate point the integral never levels off, so there is no count to wait for.
    most = _MOST_STAGES if determinant and not points.nullity.any() else _MOST_STAGES // 2
    if not options.particles and (size < _FOR_COSTLY or not determinant):
        each = size * (moves + 1) * problem.cost(1 + hessians) / Hardware.current().width
        most = int(np.clip(_UNCOUNTED_NUMBERS / each, _FEWEST_STAGES, most))
    is_few = not options.particles and _plenty_for(points.size) <= size
    for step in population.run(
        _RETAINED_IF_FEW if is_few else _RETAINED, most, known * determinant
    ):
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
        survey,
        goal,
        state.catalogue,
        population,
        min(size, effort.largest_round(problem)),
        options.max_points,
        planning.most_polished(task, state),
    )
    is_counted = levelled and determinant and left is None
    count = count if is_counted and count * _PLENTY > runs else np.nan
    state = state._replace(stages=tuple(history), chains=chains, refined=True, kac_rice=count)
    return record(task, state, catalogue, runs, "polish")
