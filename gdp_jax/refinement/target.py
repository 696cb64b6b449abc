"""The density that the particles follow, and the moves that keep to it.

At tolerance η the target is |det ∇²f(x)| N(∇f(x); 0, η²S²) times the GP's factor, where S holds
the gradient's scales. By the Kac–Rice formula every regular stationary point then has the same
mass, and the integral tends to their number as η falls. `heat` takes the first two factors from
the power 0, where the target is uniform, to 1.

While η is wide, the determinant alone would favour steep points and walls. So it is damped by the
size of each gradient component. The damping tends to 1 at a point, and counts divide it out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax.numerics import invert_symmetric, log_norm, peak, select, standard_normal
from gdp_jax.problem import Frame, Objective
from gdp_jax.refinement.guide import Factor
from gdp_jax.refinement.redraw import redraw
from gdp_jax.refinement.weights import reweight
from gdp_jax.samplers import tmcmc
from gdp_jax.shapes import EitherMatrix, EitherScalar, EitherVector

EXTRA_UNIFORMS = 6 + tmcmc.EXTRA_UNIFORMS
"""A move reads this many uniform numbers, and one for each coordinate."""
_KNEE, _SHORT = 0.2, 0.05
_INDEX_PENALTY, _TRANSFORMED = 12.0, 0.2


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
    log_radius, edge = particle.log_gradient - level.log_tolerance, d**0.5 + 8
    # Far out the normal's square gives way to a logarithm, so huge gradients stay comparable.
    inside = jnp.exp(2 * jnp.minimum(log_radius, jnp.log(edge))) / 2
    energy = inside + edge**2 * jnp.maximum(log_radius - jnp.log(edge), 0)
    kac_rice = particle.log_prior - energy - d * (level.log_tolerance + jnp.log(2 * jnp.pi) / 2)
    return jnp.where(jnp.isfinite(kac_rice), level.heat * kac_rice + particle.log_guide, -jnp.inf)


def _visit(objective: Objective, frame: Frame, hessians: bool, target: Target, x: Array) -> _Site:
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
    damping = jnp.sum(jnp.log1p(jnp.minimum(jnp.abs(gradient) / _KNEE, 1e15) ** 2)) / 2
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


def _transform(uniforms: Array, x: Array, width: Array, shortest: Array) -> tuple[Array, Array]:
    """A TMCMC move of some of the coordinates, on a scale drawn from `shortest` to the box."""
    own, (style, many, reach) = uniforms[:-3], uniforms[-3:]
    # A coordinate's own number gives its direction, and what is left of it says whether it moves.
    sides, picks = own[tmcmc.EXTRA_UNIFORMS :] < 0.5, jnp.abs(2 * own[tmcmc.EXTRA_UNIFORMS :] - 1)
    chosen = picks <= jnp.maximum(picks.min(), jnp.where(many < 0.5, 0, len(x) ** (2 * many - 2)))
    added = tmcmc.shift(own, x, chosen * width * shortest**reach / 2)
    return select(style < 0.8, added, tmcmc.stretch(own, x, chosen * jnp.where(sides, 1, -1)))


def move(
    objective: Objective, frame: Frame, hessians: bool, target: Target, row: tuple[Array, ...]
) -> tuple[Particles, Travel, Array]:
    """Evaluate one particle, then move it `target.moves` times, with a row of uniforms for each.

    Also returns its log weight at each onward level, so that a stage is one visit to the device.
    TMCMC moves cross between points. With `hessians`, some moves instead redraw the gradient and
    follow Newton's step to it, which mixes well within a point's neighbourhood whatever its shape.
    """
    start, half, supply = row
    d = len(start)
    tolerance = jnp.exp(target.level.log_tolerance) / jnp.sqrt(jnp.maximum(target.level.heat, 1e-6))

    def visit(x: Array) -> _Site:
        return _visit(objective, frame, hessians, target, x)

    def one_move(number: Array, carry: tuple[_Site, Travel]) -> tuple[_Site, Travel]:
        (here, travel), first, slot = carry, number == 0, jnp.maximum(number - 1, 0)
        uniforms = supply[slot]
        (decide, style, extent), x = uniforms[:3], here.particle.x
        y, log_ratio = _transform(uniforms[3:], x, frame.width, target.shortest)
        unit = (x - frame.lower) / frame.width
        chosen, unit, odds = redraw(uniforms[3:], unit, target.bins, half)
        redrawn = jnp.where(chosen, frame.lower + unit * frame.width, x), odds
        y, log_ratio = select(style < 1 - _TRANSFORMED, redrawn, (y, log_ratio))
        newtonian = (style < target.newtonian) & ~first
        if hessians:
            fresh = jnp.where(extent < 0.4, 1, 0.05 ** ((extent - 0.4) / 0.6))
            kept, noise = jnp.sqrt(1 - fresh**2), standard_normal(uniforms[3 : 3 + d])
            aim = kept * here.gradient + fresh * tolerance * noise
            step = jnp.sum(here.inverse * (aim - here.gradient), axis=1)
            y = jnp.where(newtonian, x + step * frame.width, y)
        y = jnp.where(first, start, y)
        inside = ((y >= frame.lower) & (y <= frame.upper)).all()
        there = visit(jnp.where(inside, y, x))
        if hessians:
            back = jnp.sum(there.hessian * ((x - y) / frame.width), axis=1)
            back += (1 - kept) * there.gradient
            reverse = d * (here.particle.log_width - there.particle.log_width)
            reverse += jnp.sum(noise**2 - (back / (fresh * tolerance)) ** 2) / 2
            log_ratio = jnp.where(newtonian, reverse, log_ratio)
            # A short step out of the box, as from a point on a face, says nothing of the gradient.
            full = newtonian & (extent < 0.4) & (inside | ~(peak(step) < _SHORT))
            on_aim = inside & (jnp.linalg.norm(there.gradient - aim) < 0.2 * tolerance * d**0.5)
            travel = travel._replace(
                full_steps=travel.full_steps + full, linear=travel.linear + (full & on_aim)
            )
        heights = (log_target(target.level, site.particle) for site in (there, here))
        accepted = inside & ~first & tmcmc.accepts(decide, next(heights), next(heights), log_ratio)
        here = select(accepted | first, there, here)
        path = travel.path.at[slot].set(here.particle.x)
        return here, travel._replace(path=path, accepted=travel.accepted + accepted)

    # The first pass only evaluates the start, so that f is compiled into the loop once.
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(visit, start))
    none = jnp.zeros((), jnp.int32)
    travel = Travel(jnp.tile(start, (len(supply), 1)), none, none, none)
    site, travel = jax.lax.fori_loop(0, target.moves + 1, one_move, (blank, travel))
    heights = (log_target(level, site.particle) for level in (target.onward, target.level))
    return site.particle, travel, reweight(jnp.zeros_like(target.onward.heat), *heights)
