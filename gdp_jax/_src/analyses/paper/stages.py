"""The GP of Algorithm 1, and step (2): reweighting the same N samples as the GP grows."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.analyses.paper.prior import Samples
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.numerics import power_of_two, take
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.base.weights import reweight
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.guide import NEW_POINTS
from gdp_jax._src.bayes.refinement.schedules import stopping_rule
from gdp_jax._src.bayes.refinement.shards import RankShards
from gdp_jax._src.search.driver.task import Task

_FEW_DIMENSIONS = 10
_LANES, _LEAST_ROWS = (256, 64), (64, 32)
"""In few dimensions, and in more."""


class Design(NamedTuple):
    """The GP's data, and the length scales that stay fixed as they grow."""

    x: np.ndarray
    value: np.ndarray
    length_scales: Numbers

    @classmethod
    def fit(cls, task: Task[Options]) -> "Design":
        """Evaluate the initial design, leaving out points where f is not finite."""
        problem, options = task.problem, task.options
        x = problem.box.from_unit(
            unit_design(
                options.design, options.design_size, problem.dimension, problem.random("design")
            )
        )
        value = problem.real(problem.team.spread(lambda rows: problem.evaluate(rows, 1)[0], x))
        scales = options.length_scales
        if scales is None:
            scales = gp.fit_length_scales(
                gp.Observations(x, value), prior=options.prior, model=options.model
            )
        return cls(x[np.isfinite(value)], value[np.isfinite(value)], scales)

    def posterior(self, options: Options) -> gp.Posterior:
        """The posterior, in arrays that double in size so that few stages compile anything."""
        # Spare rows cost little in few dimensions, where the GP also grows the most.
        size, least = len(self.x), _LEAST_ROWS[self.x.shape[1] > _FEW_DIMENSIONS]
        spare = (
            0,
            (size if 0 < size <= options.design_size else power_of_two(max(size, least))) - size,
        )
        data = gp.Observations(
            np.pad(self.x, (spare, (0, 0))), np.pad(self.value, spare, constant_values=np.nan)
        )
        return gp.condition(data, self.length_scales, prior=options.prior, model=options.model)


class StageOutcome(NamedTuple):
    """One stage of step (2)."""

    tolerance: float
    effective_size: float
    passed: Samples
    gp_points: int
    stop: str | None


def _log_density(posterior: gp.Posterior, x: jax.Array) -> jax.Array:
    return posterior.log_density_printed(x)


def refine(
    task: Task[Options], surrogate: Design, shards: RankShards, samples: Samples
) -> Iterator[StageOutcome]:
    """The stages, given this rank's shard of the samples."""
    problem, options = task.problem, task.options
    settings = Settings.of(options, problem.dimension)
    schedule, most = settings.schedule, settings.stages
    density = RowMap.of(_log_density, _LANES[problem.dimension > _FEW_DIMENSIONS])
    current, log_weights = (
        density(surrogate.posterior(options), samples.x),
        np.zeros(len(samples.x)),
    )
    counts, best = [], [np.inf]
    for stage in range(1, most + 1):
        chosen = shards.choose(problem.random("resample", stage), log_weights, options.resample)
        norms = problem.team.pick(samples.grad_norm, chosen, shards.total)
        passed = problem.team.pick(samples, chosen[norms < schedule(stage)], shards.total)
        counts.append(len(passed.x))
        best.append(norms.min(initial=best[-1]))
        stop = (
            stopping_rule(counts, best[1:], most)
            if options.early_stopping or stage == most
            else None
        )
        yield StageOutcome(
            schedule(stage), float(shards.weigh(log_weights)[1]), passed, len(surrogate.x), stop
        )
        if stop:
            return
        first = np.unique(np.concatenate([surrogate.x, passed.x]), axis=0, return_index=True)[
            1
        ] - len(surrogate.x)
        new = take(passed, np.sort(first[first >= 0])[:NEW_POINTS])
        if len(new.x):
            surrogate = surrogate._replace(
                x=np.concatenate([surrogate.x, new.x]),
                value=np.concatenate([surrogate.value, new.value]),
            )
            previous, current = current, density(surrogate.posterior(options), samples.x)
            log_weights = reweight(log_weights, current, previous)
