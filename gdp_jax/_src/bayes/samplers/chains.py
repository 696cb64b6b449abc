"""Run many Markov chains side by side, by TMCMC or by a BlackJAX kernel."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.numerics import full_precision, select
from gdp_jax._src.base.shapes import Ints, Numbers, Vectors
from gdp_jax._src.bayes.samplers import tmcmc
from gdp_jax._src.bayes.samplers.support import Support
from gdp_jax._src.bayes.samplers.tmcmc import LogDensity, Sweep

Mover = Sweep | Callable[[LogDensity], Any]
"""A sweep, or a function from a log density to BlackJAX's `init` and `step`."""
_LONGEST_STRIDE = 16
"""Random numbers are drawn for up to this many iterations at once, as a draw costs more than a cheap move."""


class Chains(NamedTuple):
    """The kept draws, and each move's acceptance rate after burn-in."""

    draws: Array
    acceptance: Array


class Kernel(NamedTuple):
    """One iteration of one chain, in parts that are each accepted or refused."""

    init: Callable[[Array], Any]
    """The state at a place. It has a `position`."""
    noise: Callable[[Array, int, Array], Array]
    """From a key, a count and x, what each part of so many iterations reads."""
    parts: tuple[Callable[[Array, Any], tuple[Any, Array]], ...]
    """Each goes from its noise and a state to a proposed state, and whether to accept it."""

    @classmethod
    def of(cls, mover: Mover, log_density: LogDensity) -> "Kernel":
        """The kernel that a mover makes of a density."""
        if not callable(mover):
            return cls(
                functools.partial(tmcmc.state_at, log_density),
                functools.partial(tmcmc.draw_uniforms, len(mover)),
                tuple(functools.partial(tmcmc.attempt, log_density, move) for move in mover),
            )
        algorithm = mover(log_density)
        if not (hasattr(algorithm, "init") and hasattr(algorithm, "step")):
            raise TypeError(
                "a move that is a function must return BlackJAX's init and step for a log "
                f"density, not {type(algorithm).__name__}"
            )

        def part(key: Array, state: Any) -> tuple[Any, Array]:
            onward = algorithm.step(key, state)[0]
            return onward, (onward.position != state.position).any()

        return cls(algorithm.init, lambda key, count, _: jax.random.split(key, (count, 1)), (part,))


class Walk(NamedTuple):
    """Chains under way. The first axis of each array counts them."""

    position: Vectors
    draws: Array
    """(chains, draws, d), filled as far as the chains have come."""
    accepted: Array
    """(chains, parts): the proposals that were accepted after burn-in."""
    tested: Ints
    """The places at which the support was tested."""

    @classmethod
    def begin(cls, starts: Vectors, draws: int, parts: int) -> "Walk":
        """Chains that stand at their starts. It works on NumPy and JAX arrays."""
        xp, (count, d) = starts.__array_namespace__(), starts.shape
        room, none = xp.zeros((count, draws, d), starts.dtype), xp.zeros((count, parts), "int32")
        return cls(starts, room, none, xp.zeros(count, "int32"))


def noise_bytes(dimension: int) -> int:
    """About the most memory that one chain's random numbers take: two moves, in float64."""
    return _LONGEST_STRIDE * 2 * (dimension + tmcmc.EXTRA_UNIFORMS + 1) * 8


def count_parts(mover: Mover) -> int:
    """The proposals of one iteration."""
    return 1 if callable(mover) else len(mover)


@full_precision
def advance(
    kernel: Kernel,
    keys: Array,
    walk: Walk,
    first: Numbers,
    length: Numbers,
    burn_in: Numbers,
    thin: Numbers,
    support: Support | None = None,
) -> Walk:
    """Take the chains through `length` draws, from number `first`. Those of the burn-in have negative numbers.

    A chain's random numbers depend on its key and the iteration alone, so it makes no difference
    how the draws are divided among calls. Unless `length` or `thin` is traced, the loops have fixed lengths.
    """
    divisors = range(1, _LONGEST_STRIDE + 1) if isinstance(thin, int) else [1]
    stride = max(n for n in divisors if n == 1 or thin % n == 0)
    strides, draws = thin // stride, walk.draws.shape[1]

    def iterate(carry: tuple[Any, Array], noise: Array) -> tuple[tuple[Any, Array], Array]:
        (states, tested), outcomes = carry, []
        for number, part in enumerate(kernel.parts):
            proposals, accepted = jax.vmap(part)(noise[:, number], states)
            if support is not None:
                tested += support.tests(accepted)
                accepted = support.holds(accepted, proposals.position)
            states = jax.vmap(select)(accepted, proposals, states)
            outcomes.append(accepted)
        return (states, tested), jnp.stack(outcomes, axis=1)

    def take_stride(offset: Array, carry: tuple[Any, Walk]) -> tuple[Any, Walk]:
        (states, walk), number = carry, first * strides + offset
        here = jax.vmap(jax.random.fold_in, (0, None))(keys, jnp.asarray(number, jnp.int32))
        noise = jax.vmap(lambda key, x: kernel.noise(key, stride, x), out_axes=1)
        (onward, tested), accepted = jax.lax.scan(
            iterate, (states, walk.tested), noise(here, walk.position)
        )
        is_kept = (number >= 0) & (number < draws * strides)
        states = select(is_kept | (number < 0) & ((number + 1) * stride > -burn_in), onward, states)
        row = jnp.where(is_kept, number // strides, draws)
        return states, Walk(
            states.position,
            walk.draws.at[:, row].set(states.position, mode="drop"),
            walk.accepted + is_kept * accepted.sum(axis=0, dtype=jnp.int32),
            tested,
        )

    walk = varying(walk)
    carry = varying(jax.vmap(kernel.init)(walk.position)), walk
    return jax.lax.fori_loop(0, length * strides, take_stride, carry)[1]


def _run(
    keys: Array,
    log_density: LogDensity,
    starts: Array,
    sweep: Mover,
    draws: int,
    burn_in: Numbers,
    thin: Numbers,
    support: Support | None = None,
) -> Chains:
    walk, first = (
        Walk.begin(jnp.asarray(starts, float), draws, count_parts(sweep)),
        -burn_in // thin,
    )
    kernel = Kernel.of(sweep, log_density)
    walk = advance(kernel, keys, walk, first, draws - first, burn_in, thin, support)
    return Chains(walk.draws, walk.accepted.astype(float) / jnp.asarray(draws * thin, float))


def run_chain(
    key: chex.PRNGKey,
    log_density: LogDensity,
    start: Array,
    sweep: Mover,
    draws: int,
    *,
    burn_in: Numbers = 0,
    thin: Numbers = 1,
    support: Callable[[Array], Array] | None = None,
) -> Chains:
    """One chain from `start` (d,): at least `burn_in` iterations, then `draws` draws, `thin` apart.

    `key`, `log_density`, `sweep` and `support` are as in `step`. In place of a sweep, it takes a
    function from a log density to a BlackJAX kernel.
    """
    start, test = jnp.asarray(start, float), Support(support) if support else None
    chex.assert_rank(start, 1)
    chains = _run(key[None], log_density, start[None], sweep, draws, burn_in, thin, test)
    return Chains(chains.draws[0], chains.acceptance[0])


_run_compiled = jax.jit(_run, static_argnames=("log_density", "sweep", "draws", "burn_in", "thin"))


def run_chains(
    key: chex.PRNGKey,
    log_density: LogDensity,
    starts: Array,
    sweep: Mover,
    draws: int,
    *,
    burn_in: Numbers = 0,
    thin: Numbers = 1,
) -> Chains:
    """`run_chain` from each row of `starts` (chains, d), vmapped and jitted, with the same arguments."""
    if jnp.ndim(starts) != 2:
        raise ValueError(f"expected starts of shape (chains, d), got {jnp.shape(starts)}")
    run = _run if isinstance(burn_in + thin, jax.Array) else _run_compiled
    return run(jax.random.split(key, len(starts)), log_density, starts, sweep, draws, burn_in, thin)
