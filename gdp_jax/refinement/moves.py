"""The moves of one particle, which keep to the target."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax.numerics import peak, select, standard_normal
from gdp_jax.problem import Frame
from gdp_jax.problem.objective import Differentiable
from gdp_jax.refinement.redraw import redraw
from gdp_jax.refinement.target import Particles, Site, Target, log_target, visit
from gdp_jax.refinement.weights import reweight
from gdp_jax.samplers import tmcmc
from gdp_jax.shapes import EitherMatrix, EitherScalar, Flag, Scalar, Vector, Whole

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
    """The two words of a JAX key."""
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


class _Draws(NamedTuple):
    """The random numbers of one move."""

    uniforms: Array
    normals: Vector
    """The first of the `rest` again, as standard normal numbers."""

    @classmethod
    def at(cls, key: Array, clock: Whole, like: Vector) -> "_Draws":
        """They depend on the slot and the clock alone, and so on no layout of devices."""
        words = key + jnp.array([0, 1], jnp.uint32) * clock.astype(jnp.uint32)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        uniforms = jax.random.uniform(key, (len(like) + _EXTRA_UNIFORMS,), like.dtype)
        return cls(uniforms, standard_normal(uniforms[3 : 3 + len(like)]))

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


class _Aimed(NamedTuple):
    """A Newton-shaped proposal: a new gradient is drawn, and x follows Newton's step to it."""

    step: Vector
    gradient: Vector
    noise: Vector
    fresh: Scalar
    """The weight of the noise, beside that of the old gradient."""


def _transform(draws: _Draws, x: Vector, width: Vector, shortest: Scalar) -> tuple[Vector, Scalar]:
    """A TMCMC move of some of the coordinates, on a scale drawn from `shortest` to the box."""
    own, (style, many, reach) = draws.rest[:-3], draws.rest[-3:]
    # A coordinate's own number gives its direction, and what is left of it says whether it moves.
    sides, picks = own[tmcmc.EXTRA_UNIFORMS :] < 0.5, jnp.abs(2 * own[tmcmc.EXTRA_UNIFORMS :] - 1)
    chosen = picks <= jnp.maximum(picks.min(), jnp.where(many < 0.5, 0, len(x) ** (2 * many - 2)))
    added = tmcmc.shift_by(own, x, chosen * width * shortest**reach * jnp.abs(draws.normals[0]) / 2)
    stretched = tmcmc.stretch(own, x, chosen * jnp.where(sides, 1, -1))
    return select(style < _ADDITIVE, added, stretched)


def _crossing(
    frame: Frame, target: Target, half: Whole, draws: _Draws, x: Vector
) -> tuple[Vector, Scalar]:
    """A proposal that can cross between points, by TMCMC or a `redraw`, and its log ratio."""
    chosen, unit, odds = redraw(draws.rest, (x - frame.lower) / frame.width, target.bins, half)
    redrawn = jnp.where(chosen, frame.lower + unit * frame.width, x), odds
    transformed = _transform(draws, x, frame.width, target.shortest)
    return select(draws.style < 1 - _TRANSFORMED, redrawn, transformed)


def _aim(here: Site, draws: _Draws, tolerance: Scalar) -> _Aimed:
    partly = _LEAST_FRESH ** ((draws.extent - _FULL) / (1 - _FULL))
    fresh, noise = jnp.where(draws.extent < _FULL, 1, partly), draws.normals
    gradient = jnp.sqrt(1 - fresh**2) * here.gradient + fresh * tolerance * noise
    return _Aimed(
        jnp.sum(here.inverse * (gradient - here.gradient), axis=1), gradient, noise, fresh
    )


def _log_ratio(aimed: _Aimed, here: Site, there: Site, tolerance: Scalar) -> Scalar:
    """ln of the density of proposing the way back, over that of the way there."""
    back = (1 - jnp.sqrt(1 - aimed.fresh**2)) * there.gradient - jnp.sum(
        there.hessian * aimed.step, axis=1
    )
    volumes = len(back) * (here.particle.log_width - there.particle.log_width)
    return volumes + jnp.sum(aimed.noise**2 - (back / (aimed.fresh * tolerance)) ** 2) / 2


class _Proposal(NamedTuple):
    """Where a move would go."""

    x: Vector
    is_inside: Flag
    log_ratio: Scalar
    """That of a move which is not Newton-shaped."""
    draws: _Draws
    aimed: _Aimed | None


@jax.jit  # This and `_judged` do not know f, so they are traced once for all functions.
def _proposed(frame: Frame, target: Target, half: Whole, draws: _Draws, here: Site) -> _Proposal:
    x, aimed = here.particle.x, None
    y, log_ratio = _crossing(frame, target, half, draws, x)
    if here.hessian is not None:
        aimed = _aim(here, draws, target.level.tolerance)
        y = jnp.where(draws.style < target.newtonian, x + aimed.step * frame.width, y)
        aimed = aimed._replace(step=(y - x) / frame.width)  # As it was rounded.
    is_inside = ((y >= frame.lower) & (y <= frame.upper)).all()
    return _Proposal(jnp.where(is_inside, y, x), is_inside, log_ratio, draws, aimed)


@jax.jit
def _judged(target: Target, proposal: _Proposal, here: Site, there: Site) -> Array:
    """This move's part of the `tallies`, of which the first says whether it is accepted."""
    (_, is_inside, log_ratio, draws, aimed), tolerance = proposal, target.level.tolerance
    is_full = is_on_aim = jnp.bool_(False)
    if aimed is not None:
        is_newtonian = draws.style < target.newtonian
        log_ratio = jnp.where(is_newtonian, _log_ratio(aimed, here, there, tolerance), log_ratio)
        # A short step out of the box, as from a point on a face, says nothing of the gradient.
        is_full = is_newtonian & (draws.extent < _FULL) & (is_inside | ~(peak(aimed.step) < _SHORT))
        miss = jnp.linalg.norm(there.gradient - aimed.gradient)
        is_on_aim = is_full & is_inside & (miss < _ON_AIM * tolerance * len(proposal.x) ** 0.5)
    new, old = (log_target(target.level, site.particle) for site in (there, here))
    is_accepted = is_inside & tmcmc.accepts(draws.decide, new, old, log_ratio)
    return jnp.stack([is_accepted, is_full, is_on_aim])


class _Walk(NamedTuple):
    site: Site
    tallies: Array
    path: Array
    draws: _Draws
    """Those of the next move. Drawn where they are used, XLA would compute them anew for each use."""


def move(
    objective: Differentiable,
    frame: Frame,
    hessians: bool,
    target: Target,
    row: tuple[Vector, Slot],
) -> Moved:
    """Evaluate one particle, move it `target.moves` times, and weigh it for the next stage.

    TMCMC moves cross between points. With `hessians`, some moves are Newton-shaped instead, which
    mixes well within a point's neighbourhood whatever its shape.
    """
    start, slot = row

    def advance(number: Whole, walk: _Walk) -> _Walk:
        here, is_first = walk.site, number == 0
        proposal = _proposed(frame.without_data(), target, slot.half, walk.draws, here)
        # The first pass only evaluates the start, so that f is compiled into the loop once.
        there = visit(objective, frame, hessians, target, jnp.where(is_first, start, proposal.x))
        tally = _judged(target, proposal, here, there) & ~is_first
        here = select(tally[0] | is_first, there, here)
        path = jax.lax.dynamic_update_index_in_dim(
            walk.path, here.particle.x, (number - 1) % PATH, 0
        )
        return _Walk(
            here, walk.tallies + tally, path, _Draws.at(slot.key, target.clock + number + 1, start)
        )

    blank = _Walk(
        Site.blank(start, hessians),
        jnp.zeros(3, jnp.int32),
        jnp.tile(start, (PATH, 1)),
        _Draws(jnp.zeros(len(start) + _EXTRA_UNIFORMS, start.dtype), jnp.zeros_like(start)),
    )
    # If all of the state belongs to the particle from the start, vmap traces the loop once less.
    blank = jax.tree.map(lambda a: a + (0 * slot.half).astype(a.dtype), blank)
    site, tallies, path, _ = jax.lax.fori_loop(0, target.moves + 1, advance, blank)
    heights = (log_target(level, site.particle) for level in (target.onward, target.level))
    return Moved(
        site.particle, reweight(jnp.zeros_like(target.onward.heat), *heights), tallies, path
    )
