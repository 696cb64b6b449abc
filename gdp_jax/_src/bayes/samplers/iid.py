"""Independent draws from ellipsoidal shells round each mode (Bhattacharya, arXiv:2107.05956).

A point belongs to the mode that is nearest in that mode's own metric, so the shells do not
overlap. A draw picks a shell by its mass and runs the split chain of the uniform independence
sampler: with p the ratio of the shell's least density to its greatest, it starts uniformly and
takes T steps of the residual kernel, where T is geometric with parameter p, counted from 0.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from gdp_jax._src.base.checks import check_integer, check_positive
from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.numerics import full_precision, select
from gdp_jax._src.base.shapes import Number, Numbers
from gdp_jax._src.bayes.samplers.tmcmc import LogDensity

_LANES = 256
_NEGLECTED = 1e-9
_SAFE = 0.9
"""A ratio is taken a little below its estimate, because the probes miss the extremes."""
_EDGE, _SPARE_REACH = 0.95, 1.5
"""Mass beyond this share of the reach is at the edge. The reach is this many times a normal law's."""


class Shells(NamedTuple):
    """Shell j of mode i holds the points `modes[i] + factors[i] @ z`, |z| between two radii."""

    modes: Array
    factors: Array
    inverses: Array
    radii: Array
    log_mass: Array
    """(modes, shells): the estimated integral of the density."""
    ratio: Array
    """(modes, shells): the estimated p, raised to `least_ratio` where it is smaller."""
    floored_mass: Array
    """The share of the mass in shells whose p was raised. Draws from them are approximate."""
    edge_mass: Array
    """The share of the mass in the outer twentieth of the radius. If it is not tiny, reach further."""


class Draws(NamedTuple):
    """Independent draws (n, d), and the number of residual steps that each took."""

    draws: Array
    steps: Array


def _uniform_point(
    key: chex.PRNGKey, log_density: LogDensity, shells: Shells, cell: Array
) -> tuple[Array, Array]:
    """A uniform point of a shell, and the log density there; -inf if another mode owns it."""
    mode, shell = jnp.divmod(cell, len(shells.radii) - 1)
    dimension = shells.modes.shape[1]
    normal = jax.random.normal(key, (dimension + 1,))
    inner, outer = shells.radii[shell], shells.radii[shell + 1]
    hollow = (inner / outer) ** dimension
    radius = outer * (hollow + (1 - hollow) * jax.scipy.special.ndtr(normal[0])) ** (1 / dimension)
    x = shells.modes[mode] + shells.factors[mode] @ normal[1:] * radius / jnp.linalg.norm(
        normal[1:]
    )
    distances = jnp.sum(jnp.einsum("mij,mj->mi", shells.inverses, x - shells.modes) ** 2, axis=1)
    height = log_density(x)
    return x, jnp.where((jnp.argmin(distances) == mode) & jnp.isfinite(height), height, -jnp.inf)


@full_precision
def weigh_shells(
    key: chex.PRNGKey,
    log_density: LogDensity,
    modes: Array,
    factors: Array,
    radii: Array,
    probes: int,
    least_ratio: Number,
) -> Shells:
    """Estimate each shell's mass and p from `probes` uniform points."""
    blank, (count, dimension) = jnp.zeros(()), modes.shape
    shells = Shells(modes, factors, jnp.linalg.inv(factors), radii, blank, blank, blank, blank)

    def weigh(cell: Array) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.fold_in(key, cell), probes)
        heights = jax.vmap(lambda k: _uniform_point(k, log_density, shells, cell)[1])(keys)
        least = jnp.min(heights, where=jnp.isfinite(heights), initial=jnp.inf)
        return jax.nn.logsumexp(heights) - jnp.log(probes), jnp.exp(least - heights.max())

    mean, ratio = (
        a.reshape(count, -1) for a in jax.lax.map(weigh, jnp.arange(count * (len(radii) - 1)))
    )
    volume = dimension * jnp.log(radii[1:]) + jnp.log1p(-((radii[:-1] / radii[1:]) ** dimension))
    volume += dimension / 2 * jnp.log(jnp.pi) - jax.lax.lgamma(dimension / 2 + 1.0)
    log_mass = mean + volume + jnp.linalg.slogdet(factors)[1][:, None]
    share = jnp.exp(log_mass - jax.nn.logsumexp(log_mass))
    return shells._replace(
        log_mass=log_mass,
        ratio=jnp.clip(_SAFE * ratio, least_ratio, _SAFE),
        floored_mass=jnp.sum(share * (_SAFE * ratio < least_ratio)),
        edge_mass=jnp.sum(share * (radii[1:] > _EDGE * radii[-1])),
    )


_weigh_shells = jax.jit(weigh_shells, static_argnames=("log_density", "probes"))


def build_shells(
    key: chex.PRNGKey,
    log_density: LogDensity,
    modes: Numbers,
    covariances: Numbers | None = None,
    *,
    reach: float | None = None,
    shells: int = 128,
    probes: int = 1024,
    least_ratio: float = 1e-3,
) -> Shells:
    """Cut the space round `modes` (m, d) into shells, and weigh them.

    `covariances` (m, d, d) shape the ellipsoids; the default is the inverse of minus the Hessian
    of `log_density`. `reach` is the outer radius in standard deviations; the default is half as
    far again as a normal distribution needs. Mass beyond it is never drawn. Each mode gets `shells`
    shells, each weighed at `probes` points drawn with `key`. `least_ratio` is the floor on the ratio of
    a shell's least density to its greatest, which bounds the work of a draw.
    """
    modes = jnp.asarray(modes, float)
    if modes.ndim != 2:
        raise ValueError(f"expected modes of shape (m, d), got {modes.shape}")
    check_integer("shells", shells, 1)
    check_integer("probes", probes, 2)
    check_positive("least_ratio", least_ratio, below=_SAFE)
    reach = (
        _SPARE_REACH * float(stats.chi.isf(_NEGLECTED, modes.shape[1])) if reach is None else reach
    )
    check_positive("reach", reach)
    if covariances is None:
        covariances = jnp.linalg.inv(-jax.vmap(jax.hessian(log_density))(modes))
    if np.shape(covariances) != (*modes.shape, modes.shape[1]):
        raise ValueError(f"expected covariances (m, d, d) for modes {modes.shape}")
    factors = jnp.linalg.cholesky(jnp.asarray(covariances, float))
    for i in np.flatnonzero(~np.isfinite(factors).all(axis=(1, 2))):
        raise ValueError(f"mode {i} has no positive definite covariance: is it a maximum?")
    radii = jnp.linspace(0, reach, shells + 1)
    weighed = _weigh_shells(key, log_density, modes, factors, radii, probes, least_ratio)
    if not np.isfinite(weighed.log_mass).any():
        raise ValueError("log_density is not finite anywhere in the shells")
    return weighed


@full_precision
def draw_one(key: chex.PRNGKey, log_density: LogDensity, shells: Shells) -> Draws:
    """One draw (d,), for `vmap`."""
    choose, walk = jax.random.split(key)
    uniforms = jax.random.uniform(choose, (2,))
    cumulative = jnp.cumsum(jax.nn.softmax(shells.log_mass.ravel()))
    cell = jnp.searchsorted(cumulative, uniforms[0] * cumulative[-1], side="right")
    p = shells.ratio.ravel()[cell]
    steps = jnp.floor(jnp.log1p(-uniforms[1]) / jnp.log1p(-p)).astype(int)

    def advance(carry: tuple) -> tuple:
        key, left, x, height = carry
        key, place, decide = jax.random.split(key, 3)
        y, proposed = _uniform_point(place, log_density, shells, cell)
        started, inside = jnp.isfinite(height), jnp.isfinite(proposed)
        # What is left of the Metropolis kernel once p times the uniform law is taken out.
        chance = (jnp.exp(jnp.minimum(proposed - height, 0)) - p) / (1 - p)
        moves = inside & (~started | (jax.random.uniform(decide) < chance))
        return key, left - (started & inside), *select(moves, (y, proposed), (x, height))

    carry = varying((walk, steps, shells.modes[0], jnp.asarray(-jnp.inf, float)))
    carry = jax.lax.while_loop(lambda c: (c[1] > 0) | ~jnp.isfinite(c[3]), advance, carry)
    return Draws(carry[2], steps)


@functools.partial(jax.jit, static_argnames=("log_density", "count"))
def draw_iid(key: chex.PRNGKey, log_density: LogDensity, shells: Shells, count: int) -> Draws:
    """`count` independent draws from `log_density`, made with `key`.

    They are as exact as the estimated masses and ratios of `shells`.
    """
    keys = jax.random.split(key, -(-count // _LANES) * _LANES)
    drawn = jax.lax.map(lambda k: draw_one(k, log_density, shells), keys, batch_size=_LANES)
    return Draws(drawn.draws[:count], drawn.steps[:count])
