"""Length scales by marginal likelihood."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.special import gammaln

from gdp_jax.gp.data import Observations, Prior
from gdp_jax.gp.models import Exact, Model, assemble, log_sum_of_squares
from gdp_jax.numerics import full_precision, select


@full_precision
def log_marginal_likelihood(
    data: Observations,
    length_scales: Any,
    *,
    prior: Prior = Prior(),
    model: Model = Exact(),
    jitter: Any = 0.0,
) -> Array:
    """The log density of the observations, with β and σ² integrated out."""
    system = assemble(model, data, length_scales, prior)
    solution = model.solve(system, jitter)
    a, half = system.prior.shape, jnp.sum(system.live) / 2
    constant = gammaln(a + half) - gammaln(a) + a * jnp.log(2 * system.prior.rate)
    constant -= half * jnp.log(jnp.pi)
    return constant - solution.log_det / 2 - (a + half) * log_sum_of_squares(system, solution)


@functools.partial(jax.jit, static_argnames=("model", "steps"))
def fit_length_scales(
    data: Observations,
    *,
    prior: Prior = Prior(),
    model: Model = Exact(),
    start: Any = None,
    steps: int = 60,
    jitter: Any = None,
) -> Array:
    """The length scales (d,) of greatest marginal likelihood that `steps` steps of Adam reach.

    They begin at `start`, or at a quarter of the inputs' span, and stay within a factor of 100
    below and 10 above that span.
    """
    data = data.checked()
    live = data.mask[:, None]
    span = jnp.max(data.inputs, 0, where=live, initial=-jnp.inf)
    span -= jnp.min(data.inputs, 0, where=live, initial=jnp.inf)
    span = jnp.where(span > 0, span, 1)
    jitter = jnp.finfo(float).eps ** 0.6 if jitter is None else jitter
    optimiser = optax.adam(optax.cosine_decay_schedule(0.25, steps, 0.05), b1=0.7, b2=0.9)

    def loss(log_share: Array) -> Array:
        scales = span * jnp.exp(log_share)
        return -log_marginal_likelihood(data, scales, prior=prior, model=model, jitter=jitter)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        log_share, state, best = carry
        value, slope = jax.value_and_grad(loss)(log_share)
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        best = select(sound & (value < best[0]), (value, log_share), best)
        # A factorisation fails when the scales are too long, so shorten them.
        update, state = optimiser.update(jnp.where(sound, slope, 1), state)
        log_share = jnp.where(sound, log_share + update, log_share - 0.5)
        return (jnp.clip(log_share, jnp.log(0.01), jnp.log(10.0)), state, best), None

    first = jnp.log((span / 4 if start is None else jnp.asarray(start, float)) / span)
    carry = (first, optimiser.init(first), (jnp.asarray(jnp.inf, float), first))
    (_, _, (_, best)), _ = jax.lax.scan(step, carry, length=steps)
    return span * jnp.exp(best)
