"""TMCMC chains on the parameters of a GP, sharded over devices and ranks, and run until they agree."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.parallel import RowMap, Team
from gdp_jax._src.bayes.samplers import diagnostics, tmcmc

LogPosterior = Callable[[PyTree, Array], Array]
"""Of the data, and of a vector of parameters."""
ROUND = 16
_KEPT_ROUNDS, _MOST_ROUNDS = 4, 16
MIXED = 1.2
"""Chains with an R-hat below this agree well enough for a few dozen draws to be taken."""


class HyperparameterChains(NamedTuple):
    """Draws of the hyperparameters."""

    z: np.ndarray
    """(chains, draws, parameters)."""
    log_density: np.ndarray
    acceptance: float

    @property
    def r_hat(self) -> float:
        """The worst over the parameters."""
        return float(np.nan_to_num(diagnostics.r_hat(self.z), nan=np.inf).max())

    def spaced(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced draws from all the chains, and their log densities."""
        rows = (np.arange(count) + 1) * self.log_density.size // count - 1
        return self.z.reshape(-1, self.z.shape[2])[rows], self.log_density.ravel()[rows]


def _walk(
    log_posterior: LogPosterior, shared: tuple[PyTree, Array, Array], row: tuple[Array, Array]
) -> tuple[Array, Array]:
    """`steps` additive TMCMC moves along the given axes: the path, and its log densities."""
    (data, axes, steps), (start, words) = shared, row
    key, sweep = jax.random.wrap_key_data(words, impl="threefry2x32"), tmcmc.additive(1.0)

    def advance(number: Array, carry: tuple) -> tuple:
        state, path = carry
        # The first pass makes no move, and only evaluates the start.
        moves = (lambda u, w: (jnp.where(number > 0, sweep[0](u, w)[0], w), jnp.zeros(())),)
        state, _ = tmcmc.step(
            jax.random.fold_in(key, number),
            state,
            lambda w: log_posterior(data, start + axes @ w),
            moves,
        )
        return state, jax.tree.map(lambda whole, now: whole.at[number].set(now), path, state)

    state = tmcmc.State(0 * start, jnp.asarray(-jnp.inf))
    path = jax.tree.map(lambda a: jnp.zeros((ROUND + 1, *a.shape)), state)
    path = jax.lax.fori_loop(0, steps + 1, advance, (state, path))[1]
    return start + path.position @ axes.T, path.log_density


@functools.cache
def _compiled(log_posterior: LogPosterior) -> RowMap:
    return RowMap(functools.partial(_walk, log_posterior), -(-4 // Hardware.current().size))


class Walker(NamedTuple):
    """Moves chains on one posterior."""

    log_posterior: LogPosterior
    data: PyTree
    team: Team
    random: np.random.Generator

    def walk(
        self, z: np.ndarray, axes: np.ndarray, steps: int = ROUND
    ) -> tuple[np.ndarray, np.ndarray]:
        """From each row of z: the path, which begins there, and its log densities."""
        rows = z, self.random.integers(2**32, size=(len(z), 2), dtype=np.uint32)
        kernel, shared = _compiled(self.log_posterior), (self.data, axes, np.int32(steps))
        return self.team.spread(lambda mine: kernel(shared, mine), rows)

    def log_densities(self, z: np.ndarray) -> np.ndarray:
        """At each row of z."""
        return self.walk(z, np.eye(z.shape[1]), 0)[1][:, 0]

    def until_mixed(
        self,
        z: np.ndarray,
        axes: np.ndarray,
        must_stop: Callable[[], object],
    ) -> HyperparameterChains:
        """Chains from the rows of z, run until they agree or have had their time."""
        rounds: list[tuple[np.ndarray, np.ndarray]] = []
        while True:
            rounds.append(take(self.walk(z, axes), np.s_[:, 1:]))
            z = rounds[-1][0][:, -1]
            path, heights = (np.concatenate(parts, axis=1) for parts in zip(*rounds, strict=True))
            chains = HyperparameterChains(path, heights, float(np.mean(np.diff(heights) != 0)))
            is_mixed = len(rounds) >= _KEPT_ROUNDS and chains.r_hat < MIXED
            if must_stop() or is_mixed or len(rounds) == _MOST_ROUNDS:
                return chains
