"""Step (1) by i.i.d. draws in place of TMCMC, from shells round each starting point."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.analyses.paper.prior import Target
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.samplers import iid
from gdp_jax._src.model.problem import Frame, Objective
from gdp_jax._src.search.driver.task import Task

_RADII, _PROBES, _LEAST_RATIO, _LANES = np.linspace(0, 3, 25), 512, 0.01, 128
_MODES_PER_CHAIN = 8
_LARGEST_BOUND = 1e30
"""It stands in for an infinite ε, with which the shells span the box."""


def _target(
    objective: Objective, frame: Frame, kind: str | int, limits: tuple, x: jax.Array
) -> jax.Array:
    target = Target(objective, kind, frame, limits[1])
    return jnp.where(target.fits(x), target.log_posterior(limits[0], x), -jnp.inf)


def _key(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _weigh(
    objective: Objective, frame: Frame, kind: str | int, shared: tuple, words: jax.Array
) -> iid.Shells:
    limits, modes, factors, radii = shared
    target = functools.partial(_target, objective, frame, kind, limits)
    return iid.weigh_shells(_key(words), target, modes, factors, radii, _PROBES, _LEAST_RATIO)


def _draw(
    objective: Objective, frame: Frame, kind: str | int, shared: tuple, words: jax.Array
) -> iid.Draws:
    target = functools.partial(_target, objective, frame, kind, shared[0])
    return iid.draw_one(_key(words), target, shared[1])


def draw(
    task: Task[Options], settings: Settings, posterior: gp.Posterior, starts: np.ndarray
) -> tuple[np.ndarray, str]:
    """This rank's draws (chains, draws, d), and a note on how far they can be trusted."""
    problem, options, width = task.problem, task.options, task.problem.box.width
    bound, modes = (
        min(float(settings.bound), _LARGEST_BOUND),
        starts[: _MODES_PER_CHAIN * options.chains],
    )
    # Near a point B(ε) is the ellipsoid |∇²f δ| < ε, which is cut down to the size of the box.
    curvatures, axes = np.linalg.eigh(
        problem.team.spread(problem.evaluate, modes)[2] / np.outer(width, width)
    )
    factors = axes * (bound / np.maximum(np.abs(curvatures), 4 * bound / width.max()))[:, None]
    limits = posterior, settings
    length = -(-options.samples // options.chains)
    keys = problem.random("shells").integers(
        2**32, size=(options.chains, length + 1, 2), dtype=np.uint32
    )

    def compiled(function: Callable[..., PyTree], lanes: int) -> RowMap:
        if settings.plan.is_built_in:
            return problem.objective.kernel(function, lanes, task.goal.kind)
        return RowMap(problem.objective.of_row(function, task.goal.kind), lanes)

    weigh, sample = compiled(_weigh, 1), compiled(_draw, _LANES)
    shells = take(
        weigh((problem.frame, (limits, modes, *map(problem.real, (factors, _RADII)))), keys[:1, 0]),
        0,
    )
    problem.meter.charge(shells.log_mass.size * _PROBES * (problem.team.rank == 0), 2)
    if not np.isfinite(shells.log_mass).any():
        raise ValueError("no point of the shells meets the prior: use sampler='tmcmc'")
    mine = keys[problem.team.share(options.chains), 1:]
    x, steps = sample((problem.frame, (limits, shells)), mine.reshape(-1, 2))
    problem.meter.charge(int(steps.sum()) + len(steps), 2)
    note = (
        f"The draws are independent; {shells.floored_mass:.0%} of their mass is in shells that are "
        f"sampled only roughly, and {shells.edge_mass:.0%} is at the outer edge."
    )
    return x.reshape(len(mine), length, problem.dimension), note
