"""Count stationary points by the Kac–Rice integral, without listing them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gdp_jax.catalogue.catalogue import Catalogue, absorb
from gdp_jax.catalogue.examine import Verdict
from gdp_jax.catalogue.survey import Survey, scatter, survey
from gdp_jax.numerics import take
from gdp_jax.problem import Problem
from gdp_jax.refinement.guide import Guide
from gdp_jax.refinement.population import Population, Step
from gdp_jax.results.archive import Path
from gdp_jax.results.progress import progress_bar
from gdp_jax.search import effort, refine, replicates, scales
from gdp_jax.search.options import Options
from gdp_jax.search.polish import polish
from gdp_jax.search.report import ENDINGS, precision_notes
from gdp_jax.search.setup import Task, set_up

_FEWEST, _MOST = 6, 40
_RETAINED, _MOVES, _PATIENCE = 0.6, 16, 3


@dataclasses.dataclass(frozen=True)
class Count:
    """An estimate of the number of regular stationary points, with its 95% interval."""

    estimate: float
    low: float
    high: float
    reliable: bool
    """False if the runs did not level off or agree, or f has points that they cannot count."""
    message: str
    replicates: tuple[float, ...]
    """The independent estimates whose mean is `estimate`."""
    n_values: int

    def __str__(self) -> str:
        return f"about {self.estimate:.4g} points (95%: {self.low:.4g} to {self.high:.4g})\n{self.message}"


class _Counter:
    """Independent populations. A first one, which is not counted, plans the stages for the rest."""

    def __init__(self, task: Task[Options], seen: Survey, pilot: Catalogue) -> None:
        self._task, self._seen, self._pilot = task, seen, pilot
        problem, options, points = task.problem, task.options, pilot.points
        self.known = int((task.goal.wants(points) & (points.nullity == 0)).sum())
        moves, scale = options.moves or _MOVES, scales.gradient_scale(problem, seen, points)
        wanted = take(points, task.goal.wants(points))
        self._widest, self._resolved = scales.resolving_tolerance(problem, wanted, scale)
        self._population = functools.partial(
            Population,
            problem,
            task.goal,
            size=max(problem.meter.affordable(options.particles or 1024, 150 * (moves + 1)), 2),
            moves=moves,
            scale=scale,
            guide=Guide.fit(problem, seen, options.gp) if options.gp else None,
            hessians=True,
            determinant=True,
            patience=_PATIENCE,
        )

    def _stages(self, population: Population) -> Iterator[bool]:
        """After each stage, whether the integral has levelled off."""
        most = 60 + 10 * self._task.problem.dimension
        return (
            flag for _, flag in refine.stages(population, _RETAINED, most, self.known, self._widest)
        )

    @functools.cached_property
    def _plan(self) -> list[Step]:
        population = self._population()
        return [population.step() for _ in self._stages(population)]

    def replicate(self, number: int) -> list[float]:
        """One population's count, whether it levelled off, and what else its particles met."""
        task, population = self._task, self._population(stream=number + 1, plan=self._plan)
        levelled = any(self._stages(population)) and self._resolved
        met, count, _ = refine.harvest(
            task.problem,
            self._seen,
            task.goal,
            self._pilot,
            population,
            256,
            task.options.max_points,
        )
        is_empty = count == 0 and not self.known and population.stages > 0
        return [count, levelled or is_empty, *_obstacles(met)]


def _is_enough(problem: Problem, rows: np.ndarray, is_budgeted: bool) -> bool:
    """Whether more replicates are needless, useless or too costly."""
    if len(rows) < _FEWEST:
        return False
    is_costly = (
        not is_budgeted and effort.work(problem, problem.meter.totals()) > effort.DEFAULT_LIMIT
    )
    return is_costly or not rows[:, 1].all() or replicates.are_precise(rows[:, 0])


def _obstacles(catalogue: Catalogue) -> list[bool]:
    points = catalogue.points
    return [
        not points.isolated.all(),
        bool(points.nullity.any()),
        Verdict.FADED in catalogue.doubts.verdict,
    ]


def _summarise(
    task: Task[Options], pilot: Catalogue, known: float, rows: np.ndarray, halt: str | None
) -> Count:
    counts, n = rows[:, 0], len(rows)
    mean = float(counts.mean()) if n else known
    factor = float(np.exp(min(replicates.reach(counts), 300)))
    flat, degenerate, faded = np.logical_or(rows[:, 2:].any(axis=0), _obstacles(pilot))
    troubles = {
        "The estimate has not levelled off, so it may be far out: raise particles or moves.": not n
        or not rows[:, 1].all(),
        "The replicates disagree widely: raise particles or moves.": replicates.disagree(counts),
        "The integral is well below the number of points that Newton's method found, so it misses "
        "some: use find, or count parts of the box.": mean * factor**2 < known,
        "The stationary points are not isolated, so there is no number of them.": flat,
        "There are degenerate points, which this count leaves out; find lists them.": degenerate
        and not flat,
        "The gradient underflows in part of the box, where nothing can be counted.": faded,
    }
    notes = [text for text, applies in troubles.items() if applies]
    return Count(
        estimate=max(mean, known),
        low=max(mean / factor, known),
        high=np.inf if flat or n < 2 else max(mean, known) * factor,
        reliable=not notes,
        message=" ".join(
            [
                f"The mean of {n} independent runs.",
                *([ENDINGS[halt]] if halt else []),
                *notes,
                *precision_notes(task.problem),
            ]
        ),
        replicates=tuple(counts.tolist()),
        n_values=int(task.problem.meter.totals()[0]),
    )


def count(
    f: Callable[..., Any],
    lower: Any,
    upper: Any,
    kind: str | int = "all",
    args: tuple[Any, ...] = (),
    key: Any = 0,
    options: Options | None = None,
    comm: Any = None,
    *,
    checkpoint: Path | None = None,
) -> Count:
    """Estimate how many regular stationary points of a kind the box holds. Arguments are as in `find`."""
    if isinstance(kind, str) and kind == "degenerate":
        raise ValueError("kind='degenerate' has no Kac-Rice count: use find to list such points")
    call = (f, lower, upper, args, key)
    task = set_up(
        "count",
        call,
        Options(),
        kind=kind,
        x0=None,
        options=options,
        comm=comm,
        checkpoint=checkpoint,
    )
    problem, meter, saved = task.problem, task.problem.meter, task.checkpoint.saved
    with (
        problem.team.together(),
        progress_bar("count", task.options.progress, problem.team.rank) as bar,
    ):
        seen, random = survey(problem, task.x0), problem.random("pilot")
        x = scatter(problem.box, random, max(meter.affordable(effort.base_runs(problem), 400), 1))
        ends = polish(problem, task.goal.aim(random, x, 0.1))
        pilot = absorb(problem, seen, task.goal, Catalogue.empty(problem.box), ends)
        counter, rows, halt = _Counter(task, seen, pilot), np.empty((0, 5)), None
        is_budgeted = bool(task.options.max_evaluations or task.options.max_seconds)
        if saved:
            rows = saved["count.replicates"]
            meter.restore(saved["count.totals"])
        while len(rows) < _MOST and pilot.points.isolated.all():
            if _is_enough(problem, rows, is_budgeted):
                break
            if halt := "evaluations" if meter.remaining() < 20_000 else None:
                break
            row = counter.replicate(len(rows))
            if halt := meter.halt():
                break
            rows = np.vstack([rows, row])
            task.checkpoint.save(
                {"count.replicates": rows, "count.totals": meter.totals()}.copy, now=True
            )
            bar.update()
        return _summarise(task, pilot, float(counter.known), rows, halt)
