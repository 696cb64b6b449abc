"""Count stationary points by the Kac–Rice integral, without listing them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from gdp_jax.catalogue.catalogue import Catalogue, absorb
from gdp_jax.catalogue.examine import Verdict
from gdp_jax.catalogue.survey import Survey, scatter, survey
from gdp_jax.refinement.guide import Guide
from gdp_jax.refinement.population import Population
from gdp_jax.results.archive import Path
from gdp_jax.results.progress import progress_bar
from gdp_jax.search import effort, refine
from gdp_jax.search.options import Options
from gdp_jax.search.polish import polish
from gdp_jax.search.report import ENDINGS, precision_notes
from gdp_jax.search.setup import Task, set_up

_FEWEST, _MOST, _AIM, _PATIENCE = 6, 40, 0.04, 6
_BIAS = 0.04
"""An allowance in the interval for stopping at a tolerance above zero."""


@dataclasses.dataclass(frozen=True)
class Count:
    """An estimate of the number of regular stationary points, with its 95% interval."""

    estimate: float
    low: float
    high: float
    reliable: bool
    """False if the integral did not level off, or f has points that it cannot count."""
    message: str
    replicates: tuple[float, ...]
    """The independent estimates whose mean is `estimate`."""
    n_values: int

    def __str__(self) -> str:
        return f"about {self.estimate:.4g} points (95%: {self.low:.4g} to {self.high:.4g})\n{self.message}"


def _replicate(
    task: Task[Options], seen: Survey, pilot: Catalogue, scale: np.ndarray, stream: int
) -> list[float]:
    """One population's count, whether it levelled off, and what else its particles met."""
    problem, goal, options = task.problem, task.goal, task.options
    moves = options.moves or 8
    size = max(problem.meter.affordable(options.particles or 1024, 100 * (moves + 1)), 2)
    population = Population(
        problem,
        goal,
        size=size,
        moves=moves,
        scale=scale,
        guide=Guide.fit(problem, seen, options.gp) if options.gp else None,
        hessians=True,
        determinant=True,
        stream=stream,
        patience=_PATIENCE,
    )
    known = int((goal.wants(pilot.points) & (pilot.points.nullity == 0)).sum())
    flags = [
        levelled
        for _, levelled in refine.stages(population, 0.6, 60 + 10 * problem.dimension, known)
    ]
    met, count, _ = refine.harvest(problem, seen, goal, pilot, population, 256, options.max_points)
    return [count, any(flags) or (count == 0 and not known and bool(flags)), *_obstacles(met)]


def _obstacles(catalogue: Catalogue) -> list[bool]:
    points = catalogue.points
    return [
        not points.isolated.all(),
        bool(points.nullity.any()),
        Verdict.FADED in catalogue.doubts.verdict,
    ]


def _summarise(task: Task[Options], pilot: Catalogue, rows: np.ndarray, halt: str | None) -> Count:
    counts, n = rows[:, 0], len(rows)
    known = float((task.goal.wants(pilot.points) & (pilot.points.nullity == 0)).sum())
    mean = float(counts.mean()) if n else known
    reach = np.inf
    if n > 1 and mean > 0:
        reach = np.hypot(stats.t.ppf(0.975, n - 1) * stats.sem(counts / mean), _BIAS)
    flat, degenerate, faded = np.logical_or(rows[:, 2:].any(axis=0), _obstacles(pilot))
    troubles = {
        "The estimate has not levelled off, so it may be far out: raise particles or moves.": not n
        or not rows[:, 1].all(),
        "The replicates disagree widely: raise particles or moves.": mean > 0 and reach > 0.7,
        "The stationary points are not isolated, so there is no number of them.": flat,
        "There are degenerate points, which this count leaves out; find lists them.": degenerate
        and not flat,
        "The gradient underflows in part of the box, where nothing can be counted.": faded,
    }
    notes = [text for text, applies in troubles.items() if applies]
    factor = float(np.exp(min(reach, 700)))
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
        scale, rows, halt = (
            refine.gradient_scale(problem, seen, pilot.points),
            np.empty((0, 5)),
            None,
        )
        if saved:
            rows = saved["count.replicates"]
            meter.restore(saved["count.totals"])
        while len(rows) < _MOST and pilot.points.isolated.all():
            if len(rows) >= _FEWEST and (
                not rows[:, 1].all()
                or stats.sem(rows[:, 0] / (rows[:, 0].max() or 1))
                <= _AIM * rows[:, 0].mean() / (rows[:, 0].max() or 1)
            ):
                break
            if halt := "evaluations" if meter.remaining() < 20_000 else None:
                break
            row = _replicate(task, seen, pilot, scale, len(rows))
            if halt := meter.halt():
                break
            rows = np.vstack([rows, row])
            task.checkpoint.save(
                {"count.replicates": rows, "count.totals": meter.totals()}.copy, now=True
            )
            bar.update()
        return _summarise(task, pilot, rows, halt)
