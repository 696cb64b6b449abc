"""Step (1): TMCMC on the printed posterior."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gdp_jax._src.analyses.paper.options import Options, Settings
from gdp_jax._src.analyses.paper.prior import Samples, fits, log_posterior, measure
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.shapes import Number, Rows, Vector
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.samplers import tmcmc
from gdp_jax._src.bayes.samplers.chains import run_chain
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.objective import Differentiable
from gdp_jax._src.search.driver.loop import Driver
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results import archive

_BLOCK = 250
_MORE_CHAINS = 8
"""Up to this many times the chains asked for are run, so that each starting point has one."""


class _Progress(NamedTuple):
    """This rank's chains between two blocks of draws. Burn-in blocks have negative numbers."""

    next_block: int
    x: np.ndarray
    paths: Samples
    accepted: float
    evaluations: np.ndarray


class ChainSettings(NamedTuple):
    """The numbers that the chains' density and moves depend on."""

    posterior: gp.Posterior
    bound: Number
    flatness: Number
    step_size: Number


def chain(
    objective: Differentiable,
    frame: Frame,
    kind: str | int,
    move: str,
    draws: int,
    target: ChainSettings,
    thin: Number,
    start: Vector,
    key: jax.Array,
    burn_in: int = 0,
) -> tuple[Samples, jax.Array]:
    """One chain's samples, and the acceptance rate of each of its moves."""
    sweep = tmcmc.additive if move == "additive" else tmcmc.mixture
    path = run_chain(
        key,
        functools.partial(log_posterior, objective, frame, target.posterior, target.bound),
        start,
        sweep(target.step_size),
        draws,
        burn_in=burn_in,
        thin=thin,
        support=lambda x: fits(objective, frame, kind, target.flatness, x),
    )
    return jax.lax.map(lambda x: measure(objective, frame, x), path.draws), path.acceptance


def _block(
    objective: Differentiable,
    frame: Frame,
    kind: str | int,
    move: str,
    draws: int,
    shared: tuple[ChainSettings, Number],
    row: tuple[Vector, jax.Array],
) -> tuple[Samples, jax.Array]:
    key = jax.random.wrap_key_data(row[1], impl="threefry2x32")
    return chain(objective, frame, kind, move, draws, *shared, row[0], key)


class _Division(NamedTuple):
    """How the samples are divided."""

    chains: int
    draws: int
    """Of each chain."""
    block: int
    """The draws between two checkpoints."""


def _blocks(
    task: Task[Options], plan: _Division, target: ChainSettings, state: _Progress
) -> Iterator[_Progress]:
    """The state after each block that is left."""
    problem, thin, mine = task.problem, task.options.thin, task.problem.team.share(plan.chains)
    move = Settings.of(task.options, problem.dimension).move
    lanes = -(-plan.chains // (problem.team.size * Hardware.current().size))
    kernel = problem.objective.kernel(_block, lanes, task.goal.kind, move, plan.block)
    before = problem.meter.local - state.evaluations
    for number in range(state.next_block, -(-plan.draws // plan.block)):
        random = problem.random("chains", number % 2**32)
        keys = random.integers(2**32, size=(plan.chains, 2), dtype=np.uint32)
        path, acceptance = kernel((problem.frame, (target, np.int32(thin))), (state.x, keys[mine]))
        problem.meter.charge(acceptance.size * plan.block * thin + len(mine) * (plan.block + 1), 1)
        problem.meter.local[2] += round(float(acceptance.sum()) * plan.block * thin)
        if number >= 0:
            paths = (np.concatenate(p, axis=1) for p in zip(state.paths, path, strict=True))
            accepted = state.accepted + acceptance.mean(axis=1).sum() * plan.block
            state = state._replace(paths=Samples(*paths), accepted=accepted)
        state = state._replace(
            next_block=number + 1, x=path.x[:, -1], evaluations=problem.meter.local - before
        )
        yield state


def sample(driver: Driver, posterior: gp.Posterior, starts: Rows) -> tuple[Samples, float]:
    """This rank's chains (chains, draws, ...), and the acceptance rate of all of them."""
    task, problem, options = driver.task, driver.task.problem, driver.task.options
    count = max(options.chains, min(len(starts), _MORE_CHAINS * options.chains))
    draws, mine = -(-options.samples // count), problem.team.share(count)
    plan, settings = (
        _Division(count, draws, min(_BLOCK, draws)),
        Settings.of(options, problem.dimension),
    )
    target = ChainSettings(
        posterior, *problem.real([settings.bound, options.flatness, settings.step_size])
    )
    empty, first = (
        problem.real(np.empty((len(mine), 0))),
        -options.burn_in // (plan.block * options.thin),
    )
    paths = Samples(empty[..., None] + starts[:1], empty, empty)
    state = _Progress(first, starts[mine % len(starts)], paths, 0.0, 0 * problem.meter.local)
    if task.checkpoint.saved:
        state = archive.unpack("chains", state, task.checkpoint.saved)
        problem.meter.local += state.evaluations
    steps = _blocks(task, plan, target, state)
    state = driver.drive(state, steps, functools.partial(archive.pack, "chains")).last
    accepted, made = problem.team.sum([state.accepted, state.paths.value.size])
    return Samples(*(part[:, :draws] for part in state.paths)), float(accepted / max(made, 1))
