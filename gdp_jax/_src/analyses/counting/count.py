"""Count stationary points by the Kac–Rice integral, without listing them."""

import dataclasses

import numpy as np

from gdp_jax._src.analyses.counting import replicates
from gdp_jax._src.analyses.counting.counter import (
    known_points,
    obstacles,
    run_replicates,
    step_of_a_count,
)
from gdp_jax._src.base.numerics import LARGEST_LOG
from gdp_jax._src.base.parallel.signals import stoppable
from gdp_jax._src.base.shapes import Arguments, Communicator, Function, Key, Point
from gdp_jax._src.points.catalogue.catalogue import Catalogue, absorb
from gdp_jax._src.points.solvers.runs import FRESH_RADIUS, polish
from gdp_jax._src.points.survey.survey import Survey, run_survey, scatter
from gdp_jax._src.search.driver import effort
from gdp_jax._src.search.driver.endings import Ending, precision_notes
from gdp_jax._src.search.driver.loop import running
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call, Task, set_up
from gdp_jax._src.search.results.archive import Path

_PILOT_COST = 400
"""A budget affords one pilot run for each of this many evaluations, and keeps the rest for particles."""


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


def _summarise(
    task: Task[Options], survey: Survey, pilot: Catalogue, rows: np.ndarray, ending: Ending
) -> Count:
    counts, n, known = rows[:, 0], len(rows), float(known_points(task, pilot))
    mean = float(counts.mean()) if n else known
    factor = float(np.exp(min(replicates.reach(counts), LARGEST_LOG / 2)))
    flat, degenerate, faded = np.logical_or(rows[:, 2:].any(axis=0), obstacles(pilot))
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
    notes = [text for text, applies in troubles.items() if applies] + list(
        filter(None, survey.flaws)
    )
    return Count(
        estimate=max(mean, known),
        low=max(mean / factor, known),
        high=np.inf if flat or n < 2 else max(mean, known) * factor,
        reliable=not notes,
        message=" ".join(
            [
                f"The mean of {n} independent runs.",
                *filter(None, [ending.advice()]),
                *notes,
                *precision_notes(task.problem),
            ]
        ),
        replicates=tuple(counts.tolist()),
        n_values=int(task.problem.meter.totals()[0]),
    )


@stoppable
def count(
    f: Function,
    lower: Point,
    upper: Point,
    kind: str | int = "all",
    args: Arguments = (),
    key: Key = 0,
    options: Options | None = None,
    comm: Communicator = None,
    *,
    checkpoint: Path | None = None,
) -> Count:
    """Estimate how many regular stationary points of a kind the box holds. Arguments are as in `find`."""
    if isinstance(kind, str) and kind == "degenerate":
        raise ValueError("kind='degenerate' has no Kac-Rice count: use find to list such points")
    if options is not None and getattr(options, "proof", None):
        raise ValueError("count estimates a number, and takes no proof=True: use find for a proof")
    call = Call(f, lower, upper, args, key, kind, comm=comm, checkpoint=checkpoint)
    task = set_up("count", call, options, Options(), step=step_of_a_count)
    problem, meter = task.problem, task.problem.meter
    with running(task, "count") as driver:
        survey, random = run_survey(problem, task.x0), problem.random("pilot")
        x = scatter(
            problem.box, random, max(meter.affordable(effort.base_runs(problem), _PILOT_COST), 1)
        )
        ends = polish(problem, task.goal.aim(random, x, FRESH_RADIUS))
        pilot = absorb(problem, survey, task.goal, Catalogue.empty(problem.box), ends)
        return _summarise(task, survey, pilot, *run_replicates(driver, survey, pilot))
