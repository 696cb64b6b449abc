"""Run TMCMC chains."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.numerics import full_precision
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.bayes.samplers.tmcmc import LogDensity, State, Sweep, step


class Chains(NamedTuple):
    """The kept draws, and each move's acceptance rate after burn-in."""

    draws: Array
    acceptance: Array


@full_precision
def run_chain(
    key: chex.PRNGKey,
    log_density: LogDensity,
    start: Array,
    sweep: Sweep,
    draws: int,
    *,
    burn_in: Numbers = 0,
    thin: Numbers = 1,
    support: Callable[[Array], Array] | None = None,
) -> Chains:
    """One chain from `start` (d,): `burn_in` iterations, then `draws` draws, `thin` apart.

    `key`, `log_density`, `sweep` and `support` are as in `step`.
    """

    def iterate(iteration: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        here = jax.random.fold_in(key, iteration)
        state, accepted = step(here, carry[0], log_density, sweep, support)
        return state, carry[1] + (accepted & (iteration >= burn_in))

    def draw(carry: tuple, number: Array) -> tuple[tuple, Array]:
        first = jnp.where(number == 0, 0, burn_in + number * thin)
        carry = jax.lax.fori_loop(first, burn_in + (number + 1) * thin, iterate, carry)
        return carry, carry[0].position

    start = jnp.asarray(start, float)
    height = log_density(start)
    state = State(start, jnp.where(jnp.isnan(height), -jnp.inf, height))
    (_, taken), path = jax.lax.scan(draw, (state, jnp.zeros(len(sweep), int)), jnp.arange(draws))
    return Chains(path, taken / (draws * thin))


@functools.partial(jax.jit, static_argnames=("log_density", "sweep", "draws"))
def run_chains(
    key: chex.PRNGKey,
    log_density: LogDensity,
    starts: Array,
    sweep: Sweep,
    draws: int,
    *,
    burn_in: Numbers = 0,
    thin: Numbers = 1,
) -> Chains:
    """`run_chain` from each row of `starts` (chains, d), vmapped and jitted, with the same arguments."""
    if jnp.ndim(starts) != 2:
        raise ValueError(f"expected starts of shape (chains, d), got {jnp.shape(starts)}")

    def one(key: chex.PRNGKey, start: Array) -> Chains:
        return run_chain(key, log_density, start, sweep, draws, burn_in=burn_in, thin=thin)

    return jax.vmap(one)(jax.random.split(key, len(starts)), starts)
