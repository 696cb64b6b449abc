"""Annealed importance sampling from a mixture to the posterior, written for one particle.

Particles never meet, so their weights are independent, and have an honest standard error.

References: Neal, Statistics and Computing 11, 125 (2001); Cotter, Roberts, Stuart and White,
Statistical Science 28, 424 (2013), for the partial redraw.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.analyses.posterior import coordinates
from gdp_jax._src.analyses.posterior.copies import Fence
from gdp_jax._src.analyses.posterior.mixture import TAIL_FREEDOM, TAIL_SHARE, Mixture
from gdp_jax._src.base.numerics import select, standard_normal
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.shapes import Numbers, Scalar, Vector
from gdp_jax._src.base.weights import log_sum
from gdp_jax._src.bayes.samplers import tmcmc
from gdp_jax._src.model.geometry.maps import Maps
from gdp_jax._src.model.problem import Frame, Objective, Problem

_FRESH, _TRANSFORMED = 0.15, 0.4
"""Shares of the moves: a new draw from the mixture, and additive TMCMC. The rest are partial redraws."""
_SHORTEST = 0.1
"""Steps are spread from their full length down to this share of it."""
_WARMING = 0.85
"""The share of the steps over which the temperature changes. The rest let the draws settle."""
_CHOICES = 6 + TAIL_FREEDOM


class Particles(NamedTuple):
    """Weighted draws. The mean weight is the mass of the density, with the box as the unit of volume."""

    x: Numbers
    log_weights: Numbers


class _Place(NamedTuple):
    u: Vector
    """In open coordinates."""
    log_posterior: Scalar
    log_parts: Array
    """Of the mixture's components."""


def _pick(log_weights: Array, uniform: Scalar) -> Array:
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return (cumulative < uniform * cumulative[-1]).sum()


def _proposed(
    mixture: Mixture, here: _Place, is_first: Array, uniforms: Array
) -> tuple[Array, ...]:
    """A proposal, whether it is a fresh draw, the component on whose axes it moves, and a log ratio."""
    d = len(here.u)
    (style, which, reach, tail), rest = uniforms[:4], uniforms[4:]
    is_fresh = is_first | (style < _FRESH)
    own = _pick(jnp.where(is_fresh, mixture.log_weights, here.log_parts), which)
    normals, size = standard_normal(rest), _SHORTEST**reach
    old, noise = mixture.inverse_roots[own] @ (here.u - mixture.means[own]), normals[-d:]
    fresh = noise * jnp.where(tail < TAIL_SHARE, jnp.mean(normals[:TAIL_FREEDOM] ** 2) ** -0.5, 1)
    shifted = tmcmc.shift(
        rest[-d - tmcmc.EXTRA_UNIFORMS :], old, 2 * tmcmc.BEST_STEP * size / d**0.5
    )[0]
    redrawn = jnp.sqrt(1 - size**2) * old + size * noise
    is_shift = style < _FRESH + _TRANSFORMED
    new = jnp.where(is_fresh, fresh, jnp.where(is_shift, shifted, redrawn))
    log_ratio = jnp.where(is_shift, 0, (new @ new - old @ old) / 2)
    return mixture.means[own] + mixture.roots[own] @ new, is_fresh, own, log_ratio


def _anneal(
    objective: Objective,
    maps: Maps | None,
    shared: tuple[Frame, Fence | None, Mixture, Array],
    words: Array,
) -> Particles:
    """One particle: a draw from the mixture, and then so many steps, each of a reweighting and a move."""
    frame, fence, mixture, steps = shared
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    dtype, d = frame.lower.dtype, len(frame.lower)

    def inverse_temperature(step: Array) -> Scalar:
        time = jnp.clip(step / (_WARMING * steps), 0, 1).astype(dtype)
        return time**2 * (3 - 2 * time)

    def at(u: Vector) -> _Place:
        x, log_jacobian = coordinates.to_box(frame, u)
        height = log_jacobian - objective.value(frame, x)
        is_allowed = jnp.isfinite(height) & (
            fence is None or fence.holds(frame, objective.free, maps, x)
        )
        parts = mixture.log_parts(u)
        return _Place(u, jnp.where(is_allowed, height, -jnp.inf), parts)

    def advance(step: Array, carry: tuple[_Place, Scalar]) -> tuple[_Place, Scalar]:
        (here, log_weight), beta = carry, inverse_temperature(step)
        uniforms = jax.random.uniform(jax.random.fold_in(key, step), (d + _CHOICES,), dtype)
        u, is_fresh, own, log_ratio = _proposed(mixture, here, step == 0, uniforms[1:])
        there = at(u)

        def excess(place: _Place) -> Scalar:
            return place.log_posterior - log_sum(place.log_parts)

        # The component is an auxiliary variable, so a move on its axes sees only its part of the mixture.
        log_ratio += there.log_parts[own] - here.log_parts[own]
        is_accepted = tmcmc.accepts(
            uniforms[0],
            beta * excess(there),
            beta * excess(here),
            jnp.where(is_fresh, 0, log_ratio),
        )
        here = select(is_accepted | (step == 0), there, here)
        rise = inverse_temperature(step + 1) - beta
        return here, log_weight + jnp.where(rise > 0, rise * excess(here), 0)

    zero = jnp.zeros((), dtype)
    start = _Place(mixture.means[0], zero, mixture.log_weights)
    end, log_weight = jax.lax.fori_loop(0, steps + 1, advance, (start, zero))
    return Particles(coordinates.to_box(frame, end.u)[0], log_weight)


class Annealer:
    """The compiled annealing for one problem."""

    def __init__(self, problem: Problem, fence: Fence | None) -> None:
        self._problem, self._fence = problem, fence
        maps, evaluator = getattr(problem.space, "maps", None), problem.evaluator
        maps = maps if maps and maps.traced else None

        def make() -> RowMap:
            function = functools.partial(_anneal, problem.objective, maps)
            return RowMap(function, evaluator.lanes(1), lane_bytes=evaluator.lane_bytes(1))

        # The user's maps may have captured anything, so their code is not kept.
        self._kernel = make() if maps else evaluator.keep(Annealer, make)

    def __call__(
        self, mixture: Mixture, count: int, steps: int, random: np.random.Generator
    ) -> Particles:
        """`count` particles, which the devices and the ranks share out, and which all ranks get."""
        problem = self._problem
        real = Mixture._make([*map(problem.real, mixture[:-1]), None])
        shared = problem.frame, self._fence, real, np.int32(steps)

        def run(words: np.ndarray) -> Particles:
            problem.meter.charge(evaluations := len(words) * (steps + 1), 0)
            particles = self._kernel(shared, words, problem.threads(evaluations, 1))
            problem.raise_failure()
            return particles

        x, log_weights = problem.team.spread(
            run, random.integers(2**32, size=(count, 2), dtype=np.uint32)
        )
        log_weights = np.where(np.isfinite(log_weights), log_weights.astype(float), -np.inf)
        return Particles(x.astype(float), log_weights)
