"""The density that the particles follow, and the moves that keep to it.

At tolerance η the target is |det ∇²f(x)| N(∇f(x); 0, η²S²) times the GP's factor, where S holds
the gradient's scales. By the Kac–Rice formula every regular stationary point then has the same
mass, and the integral tends to their number as η falls. `heat` takes the first two factors from
the power 0, where the target is uniform, to 1.

While η is wide, the determinant alone would favour steep points and walls. So it is damped by the
size of each gradient component. The damping tends to 1 at a point, and counts divide it out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax.numerics import invert_symmetric, log_norm, peak, select, standard_normal
from gdp_jax.problem import Frame
from gdp_jax.problem.objective import Differentiable
from gdp_jax.refinement.guide import Factor
from gdp_jax.refinement.redraw import redraw
from gdp_jax.refinement.weights import reweight
from gdp_jax.samplers import tmcmc
from gdp_jax.shapes import EitherMatrix, EitherScalar, EitherVector, Scalar, Vector, Whole

EXTRA_UNIFORMS = 6 + tmcmc.EXTRA_UNIFORMS
"""A move reads this many uniform numbers, and one for each coordinate."""
LEAST_HEAT = 1e-6
_KNEE, _STEEPEST = 0.2, 1e15
"""A gradient component is damped from this share of its scale, up to a multiple whose square is finite."""
_TAIL = 8
"""This many tolerances beyond the typical gradient, the normal law gives way to a power."""
_INDEX_PENALTY = 12.0
"""The log density lost for each step from the wanted Morse index."""
_TRANSFORMED, _ADDITIVE = 0.2, 0.8
"""The share of the moves that are TMCMC's, and the share of those that add."""
_FULL, _LEAST_FRESH = 0.4, 0.05
"""This share of Newton-shaped moves draw a whole new gradient. The rest draw down to the second share of one."""
_ON_AIM, _SHORT = 0.2, 0.05
"""Such a move meets its aim within this many tolerances. It is short below this share of the box."""


class Particles(NamedTuple):
    """Positions, with what the target needs to know of each."""

    x: EitherVector
    value: EitherScalar
    log_gradient: EitherScalar
    """ln |∇f / S|; infinite where f is undefined."""
    log_prior: EitherScalar
    """ln |det(∇²f / S)|, damped, less a penalty for each step from the wanted Morse index."""
    log_guide: EitherScalar
    log_damping: EitherScalar
    log_width: EitherScalar
    """ln of the geometric mean of 1 / |eigenvalue of ∇²f / S|."""


class Level(NamedTuple):
    """A place on the way from the uniform law to the stationary points."""

    heat: EitherScalar
    log_tolerance: EitherScalar


class Target(NamedTuple):
    """The numbers that define the target and size the moves."""

    level: Level
    scale: EitherVector
    indices: EitherScalar
    determinant: EitherScalar
    factor: Factor | None
    shortest: EitherScalar
    """The shortest TMCMC step, as a share of the box."""
    moves: EitherScalar
    bins: EitherMatrix
    """(2, d, bins + 1): the proposal of a `redraw`, for each half of the particles."""
    newtonian: EitherScalar
    """The share of the moves that are Newton-shaped."""
    onward: Level
    """The levels that the next stage may choose from."""


class Travel(NamedTuple):
    """What happened to a particle during its moves."""

    path: EitherMatrix
    accepted: EitherScalar
    full_steps: EitherScalar
    """The number of full Newton proposals."""
    linear: EitherScalar
    """How many of them met the gradient that they aimed at."""


class _Site(NamedTuple):
    particle: Particles
    gradient: Array
    hessian: Array
    inverse: Array


def log_target(level: Level, particle: Particles) -> Array:
    """The log density at one particle; `level` may hold many."""
    d = particle.x.shape[-1]
    log_radius, edge = particle.log_gradient - level.log_tolerance, d**0.5 + _TAIL
    # Far out the normal's square gives way to a logarithm, so huge gradients stay comparable.
    inside = jnp.exp(2 * jnp.minimum(log_radius, jnp.log(edge))) / 2
    energy = inside + edge**2 * jnp.maximum(log_radius - jnp.log(edge), 0)
    kac_rice = particle.log_prior - energy - d * (level.log_tolerance + jnp.log(2 * jnp.pi) / 2)
    return jnp.where(jnp.isfinite(kac_rice), level.heat * kac_rice + particle.log_guide, -jnp.inf)


def _visit(
    objective: Differentiable, frame: Frame, hessians: bool, target: Target, x: Array
) -> _Site:
    log_det = penalty = hessian = inverse = jnp.zeros((), x.dtype)
    if hessians:
        value, gradient, hessian = objective.derivatives(frame, x)
        root = jnp.sqrt(target.scale)
        inverse, pivots = invert_symmetric(hessian / root / root[:, None])
        hessian, inverse = hessian / target.scale[:, None], inverse * root / root[:, None]
        log_det, index = jnp.sum(jnp.log(jnp.abs(pivots))), jnp.sum(pivots < 0)
        penalty = _INDEX_PENALTY * jnp.abs(index - jnp.clip(index, *target.indices))
    else:
        value, gradient = objective.gradient(frame, x)
    gradient = gradient / target.scale
    defined = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    unit = (x - frame.lower) / frame.width
    damping = jnp.sum(jnp.log1p(jnp.minimum(jnp.abs(gradient) / _KNEE, _STEEPEST) ** 2)) / 2
    damping = jnp.where(target.determinant, damping, 0)
    particle = Particles(
        x=x,
        value=value,
        log_gradient=jnp.where(defined, log_norm(gradient), jnp.inf),
        log_prior=jnp.where(target.determinant, log_det, 0) - damping - penalty,
        log_guide=jnp.zeros_like(value) if target.factor is None else target.factor.log(unit),
        log_damping=-damping,
        log_width=-log_det / len(x),
    )
    return _Site(particle, gradient, hessian, inverse)


class _Draws(NamedTuple):
    """The uniform numbers of one move."""

    decide: Scalar
    style: Scalar
    extent: Scalar
    rest: Array
    """They shape the proposal, whatever its style."""


class _Aimed(NamedTuple):
    """A Newton-shaped proposal: a new gradient is drawn, and x follows Newton's step to it."""

    step: Vector
    gradient: Vector
    noise: Vector
    fresh: Scalar
    """The weight of the noise, beside that of the old gradient."""


def _transform(
    uniforms: Array, x: Vector, width: Vector, shortest: Scalar
) -> tuple[Vector, Scalar]:
    """A TMCMC move of some of the coordinates, on a scale drawn from `shortest` to the box."""
    own, (style, many, reach) = uniforms[:-3], uniforms[-3:]
    # A coordinate's own number gives its direction, and what is left of it says whether it moves.
    sides, picks = own[tmcmc.EXTRA_UNIFORMS :] < 0.5, jnp.abs(2 * own[tmcmc.EXTRA_UNIFORMS :] - 1)
    chosen = picks <= jnp.maximum(picks.min(), jnp.where(many < 0.5, 0, len(x) ** (2 * many - 2)))
    added = tmcmc.shift(own, x, chosen * width * shortest**reach / 2)
    stretched = tmcmc.stretch(own, x, chosen * jnp.where(sides, 1, -1))
    return select(style < _ADDITIVE, added, stretched)


@jax.jit  # It does not know f, so it is traced once for all functions.
def _crossing(
    frame: Frame, target: Target, half: Whole, draws: _Draws, x: Vector
) -> tuple[Vector, Scalar]:
    """A proposal that can cross between points, by TMCMC or a `redraw`, and its log ratio."""
    chosen, unit, odds = redraw(draws.rest, (x - frame.lower) / frame.width, target.bins, half)
    redrawn = jnp.where(chosen, frame.lower + unit * frame.width, x), odds
    transformed = _transform(draws.rest, x, frame.width, target.shortest)
    return select(draws.style < 1 - _TRANSFORMED, redrawn, transformed)


def _aim(here: _Site, draws: _Draws, tolerance: Scalar) -> _Aimed:
    partly = _LEAST_FRESH ** ((draws.extent - _FULL) / (1 - _FULL))
    fresh, noise = (
        jnp.where(draws.extent < _FULL, 1, partly),
        standard_normal(draws.rest[: len(here.gradient)]),
    )
    gradient = jnp.sqrt(1 - fresh**2) * here.gradient + fresh * tolerance * noise
    return _Aimed(
        jnp.sum(here.inverse * (gradient - here.gradient), axis=1), gradient, noise, fresh
    )


def _log_ratio(aimed: _Aimed, here: _Site, there: _Site, tolerance: Scalar) -> Scalar:
    """ln of the density of proposing the way back, over that of the way there."""
    back = (1 - jnp.sqrt(1 - aimed.fresh**2)) * there.gradient - jnp.sum(
        there.hessian * aimed.step, axis=1
    )
    volumes = len(back) * (here.particle.log_width - there.particle.log_width)
    return volumes + jnp.sum(aimed.noise**2 - (back / (aimed.fresh * tolerance)) ** 2) / 2


def _one_move(
    visit: Callable[[Vector], _Site],
    frame: Frame,
    target: Target,
    crossing: tuple[Vector, Scalar],
    draws: _Draws,
    here: _Site,
) -> tuple[_Site, Travel]:
    """Propose and judge one move: the site proposed, and this move's part of the tallies."""
    (y, log_ratio), x, has_hessians = crossing, here.particle.x, here.hessian.ndim > 0
    tolerance = jnp.exp(target.level.log_tolerance) / jnp.sqrt(
        jnp.maximum(target.level.heat, LEAST_HEAT)
    )
    is_newtonian, is_full, is_on_aim = (
        draws.style < target.newtonian,
        jnp.bool_(False),
        jnp.bool_(False),
    )
    if has_hessians:
        aimed = _aim(here, draws, tolerance)
        y = jnp.where(is_newtonian, x + aimed.step * frame.width, y)
    inside = ((y >= frame.lower) & (y <= frame.upper)).all()
    there = visit(jnp.where(inside, y, x))
    if has_hessians:
        aimed = aimed._replace(step=(y - x) / frame.width)  # As it was rounded.
        log_ratio = jnp.where(is_newtonian, _log_ratio(aimed, here, there, tolerance), log_ratio)
        # A short step out of the box, as from a point on a face, says nothing of the gradient.
        is_full = is_newtonian & (draws.extent < _FULL) & (inside | ~(peak(aimed.step) < _SHORT))
        miss = jnp.linalg.norm(there.gradient - aimed.gradient)
        is_on_aim = is_full & inside & (miss < _ON_AIM * tolerance * len(x) ** 0.5)
    new, old = (log_target(target.level, site.particle) for site in (there, here))
    return there, Travel(
        None, inside & tmcmc.accepts(draws.decide, new, old, log_ratio), is_full, is_on_aim
    )


def move(
    objective: Differentiable, frame: Frame, hessians: bool, target: Target, row: tuple[Array, ...]
) -> tuple[Particles, Travel, Array]:
    """Evaluate one particle, then move it `target.moves` times, with a row of uniforms for each.

    Also returns its log weight at each onward level, so that a stage is one visit to the device.
    TMCMC moves cross between points. With `hessians`, some moves are Newton-shaped instead, which
    mixes well within a point's neighbourhood whatever its shape.
    """
    start, half, supply = row
    visit = functools.partial(_visit, objective, frame, hessians, target)

    def advance(number: Whole, carry: tuple[_Site, Travel]) -> tuple[_Site, Travel]:
        (here, travel), first, slot = carry, number == 0, jnp.maximum(number - 1, 0)
        draws = _Draws(supply[slot, 0], supply[slot, 1], supply[slot, 2], supply[slot, 3:])
        # The first pass only evaluates the start, so that f is compiled into the loop once.
        crossing = _crossing(frame.without_data(), target, half, draws, here.particle.x)
        there, step = _one_move(
            lambda y: visit(jnp.where(first, start, y)), frame, target, crossing, draws, here
        )
        here = select(step.accepted | first, there, here)
        tallies = (
            total + (part & ~first) for total, part in zip(travel[1:], step[1:], strict=True)
        )
        return here, Travel(travel.path.at[slot].set(here.particle.x), *tallies)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(visit, start))
    none = jnp.zeros((), jnp.int32)
    travel = Travel(jnp.tile(start, (len(supply), 1)), none, none, none)
    site, travel = jax.lax.fori_loop(0, target.moves + 1, advance, (blank, travel))
    heights = (log_target(level, site.particle) for level in (target.onward, target.level))
    return site.particle, travel, reweight(jnp.zeros_like(target.onward.heat), *heights)
