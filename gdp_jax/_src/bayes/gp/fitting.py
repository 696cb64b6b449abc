"""Length scales by marginal likelihood."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import gammaln

from gdp_jax._src.base.checks import check_type
from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.numerics import full_precision, real_type, select
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.bayes.gp.data import Observations, Prior
from gdp_jax._src.bayes.gp.kernels import Parted
from gdp_jax._src.bayes.gp.models import Exact, Model, System, assemble, log_sum_of_squares, parted
from gdp_jax._src.bayes.gp.units import Units, in_units

_FIRST_SHARES = np.array([0.25, 0.03, 0.06, 0.12, 0.5, 1])
_FIRST_RATE, _LAST_RATE, _DECAYS = 0.25, 0.05, (0.7, 0.9)
"""Adam's settings. It has only tens of steps, so its memory is short."""
_SHARES = (0.01, 10.0)
"""Of the data's span. Beyond these the data say nothing of a length scale."""


@full_precision
def log_marginal_likelihood(
    data: Observations,
    length_scales: Numbers,
    *,
    prior: Prior | None = None,
    model: Model = Exact(),
    jitter: Numbers = 0.0,
    noise: Numbers = 0.0,
) -> Array:
    """The log density of the observations, with β and σ² integrated out. The arguments are those of `condition`."""
    check_type("model", model, Model)
    data, units = in_units(data, prior, length_scales)
    system = assemble(model, data, units, length_scales, prior, noise)
    return _log_evidence(model, system, jitter) + units.log_jacobian(data)


def _log_evidence(model: Model, system: System, jitter: Numbers) -> Array:
    solution = model.solve(system, jitter)
    a, half = system.prior.shape, jnp.sum(system.live) / 2
    constant = gammaln(a + half) - gammaln(a) + a * jnp.log(2 * system.prior.rate)
    constant -= half * jnp.log(jnp.pi)
    return constant - solution.log_det / 2 - (a + half) * log_sum_of_squares(system, solution)


def fit_length_scales(
    data: Observations,
    *,
    prior: Prior | None = None,
    model: Model = Exact(),
    start: Numbers = None,
    steps: int = 60,
    jitter: Numbers = None,
) -> Array:
    """The length scales (d,) of greatest marginal likelihood that `steps` steps of Adam reach.

    They begin at `start`, and stay within a factor of 100 below and 10 above the inputs' span. By
    default they begin at the best of a few shares of that span, because very long scales, with
    the jitter taken for noise, make a second maximum. `data`, `prior`, `model` and `jitter` are as in
    `condition`.
    """
    data, units = in_units(data, prior, 1.0 if start is None else start)
    return _fitted(data, units, prior, parted(model), start, steps, jitter)


@functools.partial(jax.jit, static_argnames="steps")
@full_precision
def _fitted(
    data: Observations,
    units: Units,
    prior: Prior | None,
    parts: Parted,
    start: Numbers,
    steps: int,
    jitter: Numbers,
) -> Array:
    live, model = data.mask[:, None], parts.whole()
    span = jnp.max(data.inputs, 0, where=live, initial=-jnp.inf)
    span -= jnp.min(data.inputs, 0, where=live, initial=jnp.inf)
    span = jnp.where(span > 0, span, 1) * units.spread
    jitter = Tolerances(jnp.finfo(real_type()).eps).converged if jitter is None else jitter
    optimiser = optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps, _LAST_RATE), *_DECAYS)

    def loss(log_share: Array) -> Array:
        system = assemble(model, data, units, span * jnp.exp(log_share), prior, 0.0)
        return -_log_evidence(model, system, jitter)

    shares = _FIRST_SHARES[:, None] if start is None else jnp.asarray(start, float) / span
    trials = jnp.log(jnp.atleast_2d(shares)) * jnp.ones_like(span)

    def step(carry: tuple, number: Array) -> tuple[tuple, None]:
        """The first steps only try the starts, so that the likelihood is compiled once."""
        log_share, state, best = carry
        trying = number < len(trials)
        log_share = jnp.where(trying, trials[jnp.minimum(number, len(trials) - 1)], log_share)
        value, slope = jax.value_and_grad(loss)(log_share)
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        best = select(sound & (value < best[0]), (value, log_share), best)
        # A factorisation fails when the scales are too long, so shorten them.
        update, onward = optimiser.update(jnp.where(sound, slope, 1), state)
        log_share = jnp.where(sound, log_share + update, log_share - 0.5)
        log_share = jnp.clip(log_share, *jnp.log(jnp.array(_SHARES)))
        return (*select(trying, (best[1], state), (log_share, onward)), best), None

    carry = (trials[0], optimiser.init(trials[0]), (jnp.asarray(jnp.inf, float), trials[0]))
    (_, _, (_, best)), _ = jax.lax.scan(step, varying(carry), jnp.arange(len(trials) + steps))
    return span * jnp.exp(best)
