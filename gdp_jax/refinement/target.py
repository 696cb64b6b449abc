"""The density that the particles follow, and the moves that keep to it.

At tolerance η the target is |det ∇²f(x)| N(∇f(x); 0, η²S²) times the GP's factor, where S holds
the gradient's scales. By the Kac–Rice formula every regular stationary point then has the same
mass, and the integral tends to their number as η falls. `heat` takes the first two factors from
the power 0, where the target is uniform, to 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax.numerics import equilibrate, log_norm, select, standard_normal
from gdp_jax.problem import Frame, Objective
from gdp_jax.refinement.guide import Factor
from gdp_jax.samplers import tmcmc

PATH_LENGTH = 8
"""A move returns a particle's last positions, this many at most."""
_INDEX_PENALTY = 12.0


class Particles(NamedTuple):
    """Positions, with what the target needs to know of each."""

    x: Any
    value: Any
    log_gradient: Any
    """ln |∇f / S|; infinite where f is undefined."""
    log_prior: Any
    """ln |det(∇²f / S)|, less a penalty for each step from the wanted Morse index."""
    log_guide: Any
    log_width: Any
    """ln of the geometric mean of 1 / |eigenvalue of ∇²f / S|."""


class Level(NamedTuple):
    """A place on the way from the uniform law to the stationary points."""

    heat: Any
    log_tolerance: Any


class Target(NamedTuple):
    """The numbers that define the target and size the moves."""

    level: Level
    scale: Any
    indices: Any
    determinant: Any
    factor: Factor | None
    shortest: Any
    """The shortest TMCMC step, as a share of the box."""
    moves: Any


class Travel(NamedTuple):
    """What happened to a particle during its moves."""

    path: Any
    accepted: Any
    full_steps: Any
    """The number of full Newton proposals."""
    linear: Any
    """How many of them met the gradient that they aimed at."""


class _Site(NamedTuple):
    particle: Particles
    gradient: Array
    hessian: Array
    factors: Any


def log_target(level: Level, particle: Particles) -> Array:
    """The log density at one particle; `level` may hold many."""
    d = particle.x.shape[-1]
    log_radius, edge = particle.log_gradient - level.log_tolerance, d**0.5 + 8
    # Far out the normal's square gives way to a logarithm, so huge gradients stay comparable.
    inside = jnp.exp(2 * jnp.minimum(log_radius, jnp.log(edge))) / 2
    energy = inside + edge**2 * jnp.maximum(log_radius - jnp.log(edge), 0)
    kac_rice = particle.log_prior - energy - d * (level.log_tolerance + jnp.log(2 * jnp.pi) / 2)
    return jnp.where(jnp.isfinite(kac_rice), level.heat * kac_rice + particle.log_guide, -jnp.inf)


def _visit(objective: Objective, frame: Frame, mode: str, target: Target, x: Array) -> _Site:
    d = len(x)
    factors: Any
    log_det = penalty = jnp.zeros((), x.dtype)
    if mode == "gradient":
        (value, gradient), hessian, factors = objective.gradient(frame, x), jnp.zeros(()), ()
    else:
        value, gradient, hessian = objective.derivatives(frame, x)
        if mode == "index":
            balance = equilibrate(hessian)
            index = jnp.sum(jnp.linalg.eigvalsh(balance[:, None] * hessian * balance) < 0)
            misses = jnp.abs(index - jnp.clip(index, target.indices[0], target.indices[1]))
            penalty = _INDEX_PENALTY * misses
        hessian = hessian / target.scale[:, None]
        packed, _, order = jax.lax.linalg.lu(hessian)
        log_det, factors = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(packed)))), (packed, order)
    gradient = gradient / target.scale
    defined = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    unit = (x - frame.lower) / frame.width
    particle = Particles(
        x=x,
        value=value,
        log_gradient=jnp.where(defined, log_norm(gradient), jnp.inf),
        log_prior=jnp.where(target.determinant, log_det, 0) - penalty,
        log_guide=jnp.zeros_like(value) if target.factor is None else target.factor.log(unit),
        log_width=-log_det / d,
    )
    return _Site(particle, gradient, hessian, factors)


def _solve(factors: Any, vector: Array) -> Array:
    packed, order = factors
    half = jax.scipy.linalg.solve_triangular(packed, vector[order], lower=True, unit_diagonal=True)
    return jax.scipy.linalg.solve_triangular(packed, half)


def _transform(uniforms: Array, x: Array, width: Array, shortest: Array) -> tuple[Array, Array]:
    """A TMCMC move of some of the coordinates, on a scale drawn from `shortest` to the box."""
    d = len(x)
    own, picks, (style, many, reach) = jnp.split(
        uniforms, [d + tmcmc.EXTRA_UNIFORMS, len(uniforms) - 3]
    )
    chosen = picks <= jnp.maximum(picks.min(), jnp.where(many < 0.5, 0, d ** (2 * many - 2)))
    added = tmcmc.shift(own, x, chosen * width * shortest**reach / 2)
    powers = chosen * jnp.where(own[tmcmc.EXTRA_UNIFORMS :] < 0.5, 1, -1)
    return select(style < 0.8, added, tmcmc.stretch(own, x, powers))


def move(
    objective: Objective, frame: Frame, mode: str, target: Target, row: tuple[Array, Array]
) -> tuple[Particles, Travel]:
    """Evaluate one particle, then move it `target.moves` times.

    TMCMC moves cross between points. Where Hessians are at hand (`mode` is not `"gradient"`) half
    the moves instead redraw the gradient and follow Newton's step to it, which mixes well within a
    point's neighbourhood whatever its shape.
    """
    start, words = row
    d, key = len(start), jax.random.wrap_key_data(words, impl="threefry2x32")
    tolerance = jnp.exp(target.level.log_tolerance) / jnp.sqrt(jnp.maximum(target.level.heat, 1e-6))

    def visit(x: Array) -> _Site:
        return _visit(objective, frame, mode, target, x)

    def one_move(number: Array, carry: tuple[_Site, Travel]) -> tuple[_Site, Travel]:
        (here, travel), first = carry, number == 0
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (2 * d + 9,), start.dtype)
        (decide, style, extent), x = uniforms[:3], here.particle.x
        y, log_ratio = _transform(uniforms[3:], x, frame.width, target.shortest)
        newtonian = (style < 0.5) & ~first & (mode != "gradient")
        if mode != "gradient":
            fresh = jnp.where(extent < 0.4, 1, 0.05 ** ((extent - 0.4) / 0.6))
            kept, noise = jnp.sqrt(1 - fresh**2), standard_normal(uniforms[3 : 3 + d])
            aim = kept * here.gradient + fresh * tolerance * noise
            y = jnp.where(newtonian, x + _solve(here.factors, aim - here.gradient) * frame.width, y)
        y = jnp.where(first, start, y)
        inside = ((y >= frame.lower) & (y <= frame.upper)).all()
        there = visit(jnp.where(inside, y, x))
        if mode != "gradient":
            back = there.hessian @ ((x - y) / frame.width) + (1 - kept) * there.gradient
            reverse = d * (here.particle.log_width - there.particle.log_width)
            reverse += (noise @ noise - jnp.sum((back / (fresh * tolerance)) ** 2)) / 2
            log_ratio = jnp.where(newtonian, reverse, log_ratio)
            full = newtonian & (extent < 0.4)
            on_aim = inside & (jnp.linalg.norm(there.gradient - aim) < 0.2 * tolerance * d**0.5)
            travel = travel._replace(
                full_steps=travel.full_steps + full, linear=travel.linear + (full & on_aim)
            )
        heights = (log_target(target.level, site.particle) for site in (there, here))
        accepted = inside & ~first & tmcmc.accepts(decide, next(heights), next(heights), log_ratio)
        here = select(accepted | first, there, here)
        path = jnp.concatenate([travel.path[1:], here.particle.x[None]])
        return here, travel._replace(path=path, accepted=travel.accepted + accepted)

    # The first pass only evaluates the start, so that f is compiled into the loop once.
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(visit, start))
    none = jnp.zeros((), jnp.int32)
    travel = Travel(jnp.tile(start, (PATH_LENGTH, 1)), none, none, none)
    site, travel = jax.lax.fori_loop(0, target.moves + 1, one_move, (blank, travel))
    return site.particle, travel
