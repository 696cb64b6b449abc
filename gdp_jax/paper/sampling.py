"""Step (1): TMCMC on the printed posterior."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gdp_jax import gp, samplers
from gdp_jax.paper.options import Options
from gdp_jax.paper.prior import Samples, fits, gradient_bound, log_posterior, measure
from gdp_jax.problem import Frame, Objective
from gdp_jax.results import archive
from gdp_jax.search.setup import Task

_BLOCK = 250


class _State(NamedTuple):
    """This rank's chains between two blocks of draws. Burn-in blocks have negative numbers."""

    next_block: int
    x: np.ndarray
    paths: Samples
    accepted: float
    evaluations: np.ndarray


def _chain(
    objective: Objective,
    frame: Frame,
    kind: str | int,
    move: str,
    draws: int,
    shared: Any,
    row: Any,
) -> Any:
    posterior, bound, flatness, step_size, spacing = shared

    chain = samplers.run_chain(
        jax.random.wrap_key_data(row[1], impl="threefry2x32"),
        functools.partial(log_posterior, objective, frame, posterior, bound),
        row[0],
        samplers.additive(step_size) if move == "additive" else samplers.mixture(step_size),
        draws,
        thin=spacing,
        support=lambda x: fits(objective, frame, kind, flatness, x),
    )
    return jax.lax.map(lambda x: measure(objective, frame, x), chain.draws), chain.acceptance


def sample(
    task: Task[Options], posterior: gp.Posterior, starts: np.ndarray, tick: Callable[[], Any]
) -> tuple[Samples, float]:
    """This rank's chains (chains, draws, ...), and the acceptance rate of all of them."""
    problem, options = task.problem, task.options
    count = max(options.chains, min(len(starts), 8 * options.chains))
    draws, mine = -(-options.samples // count), problem.team.share(count)
    move = options.move or ("additive" if problem.dimension <= 2 else "mixture")
    step_size = options.step_size or (1.0 if move == "additive" else 0.05)
    shared = (
        posterior,
        *problem.real([gradient_bound(task), options.flatness, step_size]),
        np.int32(options.thin),
    )
    block, lanes = min(_BLOCK, draws), -(-count // (problem.team.size * jax.local_device_count()))
    kernel = problem.objective.kernel(_chain, lanes, task.goal.kind, move, block)
    first = -options.burn_in // (block * options.thin)
    saved, before = task.checkpoint.saved, problem.meter.local.copy()
    empty = problem.real(np.empty((len(mine), 0)))
    paths = Samples(empty[..., None] + starts[:1], empty, empty)
    state = _State(first, starts[mine % len(starts)], paths, 0.0, 0 * before)
    if saved:
        state = archive.unpack("chains", state, saved)
        problem.meter.local += state.evaluations
    for number in range(first, -(-draws // block)):
        if problem.meter.halt():
            break
        if number < state.next_block:
            continue
        random = problem.random("chains", number % 2**32)
        keys = random.integers(2**32, size=(count, 2), dtype=np.uint32)
        path, acceptance = kernel((problem.frame, shared), (state.x, keys[mine]))
        problem.meter.charge(acceptance.size * block * options.thin + len(mine) * (block + 1), 1)
        problem.meter.local[2] += round(float(acceptance.sum()) * block * options.thin)
        if number >= 0:
            paths = Samples(
                *(np.concatenate(p, axis=1) for p in zip(state.paths, path, strict=True))
            )
            state = state._replace(
                paths=paths, accepted=state.accepted + acceptance.mean(axis=1).sum() * block
            )
        state = state._replace(
            next_block=number + 1, x=path.x[:, -1], evaluations=problem.meter.local - before
        )
        is_last = state.paths.x.shape[1] >= draws or problem.team.interrupted
        task.checkpoint.save(functools.partial(archive.pack, "chains", state), now=is_last)
        tick()
    accepted, made = problem.team.sum([state.accepted, state.paths.value.size])
    return Samples(*(part[:, :draws] for part in state.paths)), float(accepted / max(made, 1))
