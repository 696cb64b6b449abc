"""The Metropolis–Hastings moves of one particle, which leave the target invariant.

TMCMC moves cross between points. With Hessians, some moves are Newton-shaped instead, which mixes
well within a point's neighbourhood whatever its shape.

References: Dutta and Bhattacharya, Statistical Methodology 16, 100 (2014), for TMCMC; Cotter,
Roberts, Stuart and White, Statistical Science 28, 424 (2013), for the partial redraw of the gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.numerics import computed_once, max_abs, select, standard_normal
from gdp_jax._src.base.shapes import (
    BoolScalar,
    EitherMatrix,
    EitherScalar,
    EitherVector,
    IntScalar,
    Scalar,
    Vector,
)
from gdp_jax._src.bayes.refinement.redraw import redraw
from gdp_jax._src.bayes.refinement.target import (
    Particles,
    ParticleState,
    Target,
    log_target,
    onward_weights,
    state_at,
)
from gdp_jax._src.bayes.samplers import tmcmc
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.evaluator import Derivatives, Evaluator, Query
from gdp_jax._src.points.solvers.stepping import Stepper

PATH = 32
"""A particle's path holds this many moves."""
_EXTRA_UNIFORMS = 6 + tmcmc.EXTRA_UNIFORMS
"""A move reads this many uniform numbers, and one for each coordinate."""
_TRANSFORMED, _ADDITIVE = 0.2, 0.8
"""The share of the moves that are TMCMC's, and the share of those that add."""
_FULL, _LEAST_FRESH = 0.4, 0.05
"""This share of Newton-shaped moves draw a whole new gradient. The rest draw down to the second share of one."""
_ON_AIM, _SHORT = 0.2, 0.05
"""Such a move meets its aim within this many tolerances. It is short below this share of the box."""


class Slot(NamedTuple):
    """What belongs to a place in the population, whichever particle is resampled into it."""

    key: EitherScalar
    """A JAX key, as four 16-bit words, which any real type holds exactly."""
    half: EitherScalar
    """0 or 1, for the bins of a `redraw`."""


class Moved(NamedTuple):
    """A particle after its moves."""

    particle: Particles
    log_weights: EitherScalar
    """At each onward level."""
    tallies: EitherScalar
    """The moves accepted; the full Newton proposals; and those that met the gradient they aimed at."""
    path: EitherMatrix
    """The last `PATH` places, or None."""


class _Randomness(NamedTuple):
    """The random numbers of one move."""

    uniforms: Array
    normals: Vector
    """The first of the `rest` again, as standard normal numbers."""

    @classmethod
    def at(cls, key: Array, clock: IntScalar, like: Vector) -> "_Randomness":
        """They depend on the slot and the clock alone, and so on no layout of devices."""
        words = jax.lax.bitcast_convert_type(key.reshape(2, 2), jnp.uint32)
        words += jnp.array([0, 1], jnp.uint32) * clock.astype(jnp.uint32)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        uniforms = jax.random.uniform(key, (len(like) + _EXTRA_UNIFORMS,), like.dtype)
        uniforms = computed_once(uniforms)
        return cls(uniforms, computed_once(standard_normal(uniforms[3 : 3 + len(like)])))

    @property
    def decide(self) -> Scalar:
        return self.uniforms[0]

    @property
    def style(self) -> Scalar:
        return self.uniforms[1]

    @property
    def extent(self) -> Scalar:
        return self.uniforms[2]

    @property
    def rest(self) -> Array:
        """They shape the proposal, whatever its style."""
        return self.uniforms[3:]


class _NewtonProposal(NamedTuple):
    """A Newton-shaped proposal: a new gradient is drawn, and x follows Newton's step to it."""

    step: Vector
    gradient: Vector
    noise: Vector
    fresh: Scalar
    """The weight of the noise, beside that of the old gradient."""


def _transform(
    draws: _Randomness, x: Vector, width: Vector, shortest: Scalar
) -> tuple[Vector, Scalar]:
    """A TMCMC move of some of the coordinates, on a scale drawn from `shortest` to the box."""
    own, (style, many, reach) = draws.rest[:-3], draws.rest[-3:]
    # A coordinate's own number gives its direction, and what is left of it says whether it moves.
    sides, picks = own[tmcmc.EXTRA_UNIFORMS :] < 0.5, jnp.abs(2 * own[tmcmc.EXTRA_UNIFORMS :] - 1)
    chosen = picks <= jnp.maximum(picks.min(), jnp.where(many < 0.5, 0, len(x) ** (2 * many - 2)))
    added = tmcmc.shift_by(own, x, chosen * width * shortest**reach * jnp.abs(draws.normals[0]) / 2)
    stretched = tmcmc.stretch(own, x, chosen * jnp.where(sides, 1, -1))
    return select(style < _ADDITIVE, added, stretched)


def _crossing(
    frame: Frame, target: Target, half: IntScalar, draws: _Randomness, x: Vector
) -> tuple[Vector, Scalar]:
    """A proposal that can cross between points, by TMCMC or a `redraw`, and its log ratio."""
    chosen, unit, odds = redraw(draws.rest, (x - frame.lower) / frame.width, target.bins, half)
    redrawn = jnp.where(chosen, frame.lower + unit * frame.width, x), odds
    transformed = _transform(draws, x, frame.width, target.shortest)
    return select(draws.style < 1 - _TRANSFORMED, redrawn, transformed)


def _aim(here: ParticleState, draws: _Randomness, tolerance: Scalar) -> _NewtonProposal:
    partly = _LEAST_FRESH ** ((draws.extent - _FULL) / (1 - _FULL))
    fresh, noise = jnp.where(draws.extent < _FULL, 1, partly), draws.normals
    gradient = jnp.sqrt(1 - fresh**2) * here.gradient + fresh * tolerance * noise
    return _NewtonProposal(
        jnp.sum(here.inverse * (gradient - here.gradient), axis=1), gradient, noise, fresh
    )


def _log_ratio(
    aimed: _NewtonProposal, here: ParticleState, there: ParticleState, tolerance: Scalar
) -> Scalar:
    """ln of the density of proposing the way back, over that of the way there."""
    back = (1 - jnp.sqrt(1 - aimed.fresh**2)) * there.gradient - jnp.sum(
        there.hessian * aimed.step, axis=1
    )
    volumes = len(back) * (here.particle.log_width - there.particle.log_width)
    return volumes + jnp.sum(aimed.noise**2 - (back / (aimed.fresh * tolerance)) ** 2) / 2


class _Proposal(NamedTuple):
    """Where a move would go."""

    x: Vector
    is_inside: BoolScalar
    log_ratio: Scalar
    """That of a move which is not Newton-shaped."""
    choices: Array
    """The uniform numbers that decide the move, its style and its extent."""
    aimed: _NewtonProposal | None


def _proposed(
    frame: Frame, target: Target, half: IntScalar, draws: _Randomness, here: ParticleState
) -> _Proposal:
    x, aimed = here.particle.x, None
    y, log_ratio = computed_once(_crossing(frame, target, half, draws, x))
    if here.hessian is not None:
        aimed = _aim(here, draws, target.level.tolerance)
        y = jnp.where(draws.style < target.newtonian, x + aimed.step * frame.width, y)
        aimed = aimed._replace(step=(y - x) / frame.width)  # As it was rounded.
    is_inside = ((y >= frame.lower) & (y <= frame.upper)).all()
    return _Proposal(jnp.where(is_inside, y, x), is_inside, log_ratio, draws.uniforms[:3], aimed)


def _judged(
    target: Target, proposal: _Proposal, here: ParticleState, there: ParticleState
) -> Array:
    """This move's part of the `tallies`, of which the first says whether it is accepted."""
    (x, is_inside, log_ratio, choices, aimed), tolerance = proposal, target.level.tolerance
    draws = _Randomness(choices, x)
    is_full = is_on_aim = jnp.bool_(False)
    if aimed is not None:
        is_newtonian = draws.style < target.newtonian
        log_ratio = jnp.where(is_newtonian, _log_ratio(aimed, here, there, tolerance), log_ratio)
        # A short step out of the box, as from a point on a face, says nothing of the gradient.
        is_full = (
            is_newtonian & (draws.extent < _FULL) & (is_inside | ~(max_abs(aimed.step) < _SHORT))
        )
        miss = jnp.linalg.norm(there.gradient - aimed.gradient)
        is_on_aim = is_full & is_inside & (miss < _ON_AIM * tolerance * len(proposal.x) ** 0.5)
    new, old = (log_target(target.level, state.particle, len(x)) for state in (there, here))
    is_accepted = is_inside & tmcmc.accepts(draws.decide, new, old, log_ratio)
    return jnp.stack([is_accepted, is_full, is_on_aim])


class Chain(NamedTuple):
    """A particle in the course of its moves."""

    here: ParticleState
    proposal: _Proposal
    slot: Slot
    tallies: EitherScalar
    evaluations: EitherScalar


def begin(x: EitherVector, slot: Slot, hessians: bool) -> Chain:
    """A chain whose first proposal is its start, or one for each column of x."""
    xp = x.__array_namespace__()
    zero, none = xp.zeros_like(x[0]), 0 * slot.half
    aimed = _NewtonProposal(x, x, x, zero) if hessians else None
    proposal = _Proposal(x, none == 0, zero, xp.stack([zero] * 3), aimed)
    return Chain(ParticleState.blank(x, hessians), proposal, slot, xp.stack([none] * 3), none)


def _query(chain: Chain) -> Query:
    return Query.at(chain.proposal.x)


@jax.jit
def _step(shared: tuple[Frame, Target], chain: Chain, derivatives: Derivatives) -> Chain:
    """Accept the proposal or not, and make the next."""
    (frame, target), is_first, evaluations = shared, chain.evaluations == 0, chain.evaluations + 1
    there = state_at(frame, target, derivatives)
    tally = computed_once(_judged(target, chain.proposal, chain.here, there) & ~is_first)
    here = select(tally[0] | is_first, there, chain.here)
    draws = _Randomness.at(chain.slot.key, target.clock + evaluations, here.gradient)
    proposal = _proposed(frame, target, chain.slot.half, draws, here)
    return Chain(here, proposal, chain.slot, chain.tallies + tally, evaluations)


def _has_ended(shared: tuple[Frame, Target], chain: Chain) -> EitherScalar:
    return chain.evaluations > shared[1].moves


STEPPERS = {
    order: Stepper(order, _query, jax.vmap(_step, (None, -1, -1), -1), _has_ended)
    for order in (1, 2)
}
"""Without Hessians, and with them. All chains share the box and the target."""


def move(
    evaluator: Evaluator, frame: Frame, hessians: bool, target: Target, row: tuple[Vector, Slot]
) -> Moved:
    """Evaluate one particle, move it `target.moves` times, and weigh it, in one loop on the device."""

    def advance(number: IntScalar, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
        chain, path = carry
        derivatives = evaluator.evaluate(frame, _query(chain), 1 + hessians)
        chain = _step((frame.without_data(), target), chain, derivatives)
        return chain, jax.lax.dynamic_update_index_in_dim(
            path, chain.here.particle.x, (number - 1) % PATH, 0
        )

    start = begin(*row, hessians), jnp.tile(row[0], (PATH, 1))
    # If all of the state belongs to the particle from the start, vmap traces the loop once less.
    start = jax.tree.map(lambda a: a + (0 * row[1].half).astype(a.dtype), start)
    chain, path = jax.lax.fori_loop(0, target.moves + 1, advance, start)
    return Moved(
        chain.here.particle, onward_weights(target, chain.here.particle), chain.tallies, path
    )
