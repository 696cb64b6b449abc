"""Step (2): reweighting the same N samples as the GP grows.

A stage has three parts. Each shard will `propose` its best samples in a Gumbel race. All then
`settle` on the same winners and teach them to their copies of the GP, and each will `reweigh` its own.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.analyses.paper import prior
from gdp_jax._src.analyses.paper.options import Settings
from gdp_jax._src.analyses.paper.prior import Samples
from gdp_jax._src.analyses.paper.surrogate import Surrogate
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.mapping import held_fixed, in_batches, varying
from gdp_jax._src.base.numerics import power_of_two, select, take
from gdp_jax._src.base.shapes import Bools, BoolScalar, EitherScalar, Ints, IntScalar, Scalars
from gdp_jax._src.base.weights import log_sum, race, reweight
from gdp_jax._src.bayes.refinement import schedules
from gdp_jax._src.bayes.refinement.shards import DeviceShards, highest

_BATCH_NUMBERS = 32_768
"""The density is taken at so many samples at once that their slopes are about this many numbers, to fit a CPU's cache."""


class Shard(NamedTuple):
    """One device's samples."""

    samples: Samples
    log_weights: Scalars
    log_density: Scalars


class Progress(NamedTuple):
    """What all devices hold alike."""

    surrogate: Surrogate
    stage: IntScalar
    passed: Ints
    least: Scalars
    done: BoolScalar
    chosen: Ints
    best: Samples


class State(NamedTuple):
    """Algorithm 1 after some number of stages, as one device sees it."""

    shard: Shard
    progress: Progress


class Offer(NamedTuple):
    """The M samples that lead the race, first to last. Those whose score is -inf only fill the rows."""

    scores: Scalars
    numbers: Ints
    samples: Samples
    moments: EitherScalar
    """ln Σ w and ln Σ w², over all samples that ran."""

    def passes(self, tolerance: EitherScalar) -> Bools:
        """Which of them meet it. It works on NumPy and JAX arrays."""
        return (self.scores > -jnp.inf) & (self.samples.grad_norm < tolerance)


def begin(
    settings: Settings,
    kind: str | int,
    shards: DeviceShards,
    total: int,
    samples: Samples,
    surrogate: Surrogate,
    valid: BoolScalar | bool = True,
) -> State:
    """The state of this device's samples, out of a `total`. Its densities are not yet known: `reweigh` it."""
    chex.assert_shape([samples.value, samples.grad_norm], (shards.rows,))
    chex.assert_shape(samples.x, (shards.rows, len(surrogate.length_scales)))
    cost, stages = prior.cost(kind, samples.value, samples.grad_norm), len(settings.tolerances)
    best = shards.best(-jnp.nan_to_num(cost, nan=jnp.inf), samples._replace(gradient=None), 1)[1]
    nothing = jnp.zeros_like(samples.value)
    progress = Progress(
        surrogate,
        stage=jnp.int32(0),
        passed=jnp.zeros(stages, jnp.int32),
        least=jnp.full(stages, jnp.inf, nothing.dtype),
        done=~jnp.asarray(valid) | settings.plan.single_optimum,
        chosen=jnp.full(min(settings.plan.resample, total), -1, jnp.int32),
        best=take(best, 0),
    )
    log_weights = jnp.where(valid & shards.is_real, nothing, -jnp.inf)
    return varying(State(Shard(samples, log_weights, nothing), progress))


def propose(shards: DeviceShards, key: Array, state: State) -> Offer:
    """The leaders among the samples of these devices. Each sample has a key of its own, so the layout has no say."""
    shard, real = state.shard, state.shard.log_weights.dtype
    draw = functools.partial(jax.random.uniform, dtype=real, minval=jnp.finfo(real).tiny)
    scores = race(shard.log_weights, jax.vmap(draw)(shards.keys(key)))
    scores, (numbers, samples) = shards.best(
        scores, (shards.numbers, shard.samples), len(state.progress.chosen)
    )
    return Offer(scores, numbers, samples, shards.moments(shard.log_weights))


def merge(offers: Offer) -> Offer:
    """One offer from those of several hosts, which lie along the first axis."""
    scores, *rows = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), offers[:3])
    scores, (numbers, samples) = highest(scores, rows, offers.scores.shape[1])
    return Offer(scores, numbers, samples, log_sum(offers.moments))


def settle(settings: Settings, kind: str | int, offer: Offer, old: Progress) -> Progress:
    """Test the winners against the stage's tolerance, apply the stopping rules, and teach the GP."""
    k, samples, has_run = old.stage, offer.samples, offer.scores > -jnp.inf
    passes = offer.passes(jnp.asarray(settings.tolerances)[k])
    passed = old.passed.at[k].set(passes.sum(dtype=jnp.int32))
    least = old.least.at[k].set(samples.grad_norm.min(where=has_run, initial=old.least.min()))
    stops = schedules.is_starved(passed, k + 1) | schedules.has_stalled(least, k + 1)
    done = (stops & settings.plan.early_stopping) | (k + 1 == len(passed))

    # The best sample of step (1) stands only until one has passed.
    costs = jnp.where(passes, prior.cost(kind, samples.value, samples.grad_norm), jnp.inf)
    held = jnp.where(
        old.passed.any(), prior.cost(kind, old.best.value, old.best.grad_norm), jnp.inf
    )
    winner = take(samples._replace(gradient=None), jnp.argmin(costs))
    best = select(costs.min() < held, winner, old.best)
    chosen = jnp.where(has_run, offer.numbers, -1).astype(jnp.int32)
    surrogate = old.surrogate.taught(samples, passes & ~done)
    return Progress(surrogate, k + 1, passed, least, done, chosen, best)


def densities(settings: Settings, state: State, rows: int, is_fixed: bool = True) -> Scalars:
    """The density at this device's samples, given the first `rows` of the GP's data."""
    x, hardware = state.shard.samples.x, Hardware.current()
    condition = functools.partial(state.progress.surrogate.posterior, settings, rows)
    # A batch of LAPACK calls waits for a CPU's other threads, which virtual devices may all hold.
    posterior = held_fixed(condition, 1) if is_fixed and hardware.is_cpu else condition()
    slopes = x.shape[1] * len(posterior.weights)
    lanes = power_of_two(min(_BATCH_NUMBERS * hardware.width / slopes, len(state.progress.chosen)))
    return in_batches(functools.partial(prior.log_density, settings, posterior), x, lanes)


def reweigh(settings: Settings, rows: int, state: State) -> State:
    """Bring the densities and the weights up to date with the GP, all of whose data are in the first `rows`."""
    shard, density = state.shard, densities(settings, state, rows)
    log_weights = reweight(shard.log_weights, density, shard.log_density)
    log_weights = jnp.where(state.progress.stage > 0, log_weights, shard.log_weights)
    return state._replace(shard=Shard(shard.samples, log_weights, density))


def step(
    settings: Settings, kind: str | int, shards: DeviceShards, design: int, key: Array, state: State
) -> State:
    """One whole stage, where no other host has samples and the `design` had so many rows. A state that is done stays as it is."""
    old = state.progress
    progress = select(old.done, old, settle(settings, kind, propose(shards, key, state), old))
    sizes, filled = [n for n in old.surrogate.sizes() if n >= design], progress.surrogate.filled
    branch = jnp.where(filled > old.surrogate.filled, 1 + (filled > jnp.array(sizes)).sum(), 0)
    branches = (functools.partial(reweigh, settings, n) for n in sizes)
    return jax.lax.switch(
        branch, [lambda same: same, *branches], varying(State(state.shard, progress))
    )
