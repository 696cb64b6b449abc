"""Transformation-based MCMC, written for one chain.

A move changes many coordinates with one random number ε. It reads d + 3 uniform draws: one for
ε, one for a shared direction, one to choose within a mixture, and one for each coordinate.

Reference: Dutta and Bhattacharya, Statistical Methodology 16, 100 (2014).
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.numerics import select, standard_normal
from gdp_jax._src.base.shapes import Number, Numbers
from gdp_jax._src.bayes.samplers.support import Support

LogDensity = Callable[[Array], Array]
Move = Callable[[Array, Array], tuple[Array, Array]]
"""(uniforms, x) to the proposal and the log of its Jacobian."""
Sweep = tuple[Move, ...]
"""Moves that one iteration makes in turn, each accepted or refused on its own."""

EXTRA_UNIFORMS = 3
BEST_STEP = 2.4
"""The optimum for additive moves, in standard deviations over the root of the dimension."""


class State(NamedTuple):
    """Where a chain is."""

    position: Array
    log_density: Array


def _sides(uniforms: Array, together: bool) -> Array:
    own = uniforms[EXTRA_UNIFORMS:]
    return jnp.where(jnp.broadcast_to(uniforms[1] if together else own, own.shape) < 0.5, 1, -1)


def shift(uniforms: Array, x: Array, scale: Numbers, together: bool = False) -> tuple[Array, Array]:
    """xⱼ ± scaleⱼ |ε| with ε standard normal; with `together`, one sign for all coordinates."""
    return shift_by(uniforms, x, scale * jnp.abs(standard_normal(uniforms[0])), together)


def shift_by(
    uniforms: Array, x: Array, size: Numbers, together: bool = False
) -> tuple[Array, Array]:
    """`shift`, where scaleⱼ |ε| has been drawn already."""
    return x + _sides(uniforms, together) * size, jnp.zeros((), x.dtype)


def stretch(uniforms: Array, x: Array, powers: Array) -> tuple[Array, Array]:
    """xⱼ ε^bⱼ with ε uniform on (-1, 1), for `powers` b of -1, 0 or 1."""
    factor = 2 * uniforms[0] - 1
    y = jnp.where(powers > 0, x * factor, jnp.where(powers < 0, x / factor, x))
    return y, jnp.sum(powers) * jnp.log(jnp.abs(factor))


def _either(share: Number, first: Move, second: Move) -> Move:
    return lambda u, x: select(u[2] < share, first(u, x), second(u, x))


def additive(scale: Numbers = 1.0) -> Sweep:
    """Each coordinate goes up or down by the same multiple of its `scale`."""
    return (lambda u, x: shift(u, x, scale),)


def multiplicative() -> Sweep:
    """Each coordinate is multiplied by ε, divided by it, or kept."""
    return (lambda u, x: stretch(u, x, jnp.floor(3 * u[EXTRA_UNIFORMS:]) - 1),)


def mixture(
    scale: Numbers = 0.05, second_scale: Numbers = None, p: Numbers = 0.5, q: Numbers = 0.5
) -> Sweep:
    """The paper's Algorithm 2: additive with probability `p`, else multiplicative.

    A second step then moves all coordinates the same way, additively with probability `q`. `scale`
    sizes the first additive step, and `second_scale` the second; by default they are the same.
    """
    second = scale if second_scale is None else second_scale
    return (
        _either(p, additive(scale)[0], multiplicative()[0]),
        _either(
            q,
            lambda u, x: shift(u, x, second, together=True),
            lambda u, x: stretch(u, x, _sides(u, together=True)),
        ),
    )


def accepts(uniform: Array, proposed: Array, current: Array, log_jacobian: Array) -> Array:
    """The Metropolis rule. A proposal whose log density is not finite is always refused."""
    return jnp.isfinite(proposed) & (jnp.log(uniform) < proposed - current + log_jacobian)


def state_at(log_density: LogDensity, x: Array) -> State:
    """The state of a chain that starts at x. From where the density is undefined, it takes any way out."""
    height = log_density(x)
    return State(x, jnp.where(jnp.isnan(height), -jnp.inf, height))


def draw_uniforms(moves: int, key: chex.PRNGKey, iterations: int, x: Array) -> Array:
    """What `attempt` reads, for each move of each iteration."""
    return jax.random.uniform(key, (iterations, moves, len(x) + EXTRA_UNIFORMS + 1), x.dtype)


def attempt(
    log_density: LogDensity, move: Move, uniforms: Array, state: State
) -> tuple[State, Array]:
    """A proposal, and whether the Metropolis rule accepts it."""
    position, log_jacobian = move(uniforms[1:], state.position)
    proposal = State(position, log_density(position))
    return proposal, accepts(uniforms[0], proposal.log_density, state.log_density, log_jacobian)


def step(
    key: chex.PRNGKey,
    state: State,
    log_density: LogDensity,
    sweep: Sweep,
    support: Callable[[Array], Array] | None = None,
) -> tuple[State, Array]:
    """One iteration on `log_density` with the random `key`: the new state, and whether each move of `sweep` was accepted.

    `support` is a costly test that the target is not zero at a point. It is run only for
    proposals that would otherwise be accepted.
    """
    chex.assert_rank([state.position, state.log_density], [1, 0])
    outcomes, noise = [], draw_uniforms(len(sweep), key, 1, state.position)[0]
    for move, uniforms in zip(sweep, noise, strict=True):
        proposal, accepted = attempt(log_density, move, uniforms, state)
        if support is not None:
            accepted = Support(support).holds(accepted[None], proposal.position[None])[0]
        state = select(accepted, proposal, state)
        outcomes.append(accepted)
    return state, jnp.stack(outcomes)
