"""One stage of adaptive tempered sequential Monte Carlo (SMC), as a step from a state of fixed shape to the next.

It chooses the next level, reweights, resamples and moves. The same code runs inside a kernel, and
on host arrays where the particles are spread over ranks: the `Sharding` that it is given decides.

References: Del Moral, Doucet and Jasra, J. R. Statist. Soc. B 68, 411 (2006); Jasra, Stephens,
Doucet and Tsagaris, Scand. J. Statist. 38, 1 (2011), for choosing levels by the effective sample size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import EitherMatrix, EitherScalar, EitherVector
from gdp_jax._src.bayes.refinement.moves import Moved
from gdp_jax._src.bayes.refinement.redraw import fit_bins
from gdp_jax._src.bayes.refinement.shards import Sharding
from gdp_jax._src.bayes.refinement.target import LEAST_INVERSE_TEMPERATURE, Level, Particles, Target

_WAY = np.linspace(0, 1, 32)
"""A stage chooses among this many levels, which are spaced geometrically."""
_TEMPERING_FACTORS, _NARROWINGS = (1.01, 30), (0.02, 2.0)
"""The least and the most by which they multiply the inverse temperature, or lower the log tolerance."""
_SAMPLED = 2048
"""Bins are fitted to this many particles."""
_MEMORY = 0.5
"""Particles have forgotten their places once the correlation is below this."""
_LEAST_NEWTONIAN, _EARNED_NEWTONIAN = 0.15, 0.45
"""The share of Newton-shaped moves: at least, and what a linear gradient adds to that."""
_SHORTEST, _SHORTEST_PARTS, _WITHOUT_HESSIANS = (1e-12, 0.02), 5, 100
"""The least and the greatest length of the shortest TMCMC step. It is one of these parts of a
particle's neighbourhood, and this much less where that is unknown."""
_LOG_WIDTHS = (-30, 10)
"""A few particles at an inflection would otherwise decide the mean."""
_LINEAR = 0.9
"""The share of Newton-shaped moves that must meet their aim."""
_NARROW = np.log(0.02)
"""ln of the share of the box that a neighbourhood must be below. At three times that, nothing is waited for."""
_DAMPING_VARIANCE = 0.2
"""Above this, dividing the damping out would be too noisy."""
_SHORTFALL = 3
"""An integral this many times below the number of known points has yet to resolve them."""
_VANISHED = -30
"""An integral whose logarithm is below this has no points under it."""


class SMCKernel(NamedTuple):
    """Where the particles are, and how they move."""

    sharding: Sharding
    move: Callable[[Target, EitherVector], Moved]
    to_unit: Callable[[EitherVector], EitherVector]
    hessians: bool
    patience: int
    """The most turns of `Target.moves` moves in one stage."""


class StageRules(NamedTuple):
    """How bold the stages are, and when they have done."""

    retained: EitherScalar
    """The share of the effective sample size that a stage keeps."""
    known: EitherScalar
    """The number of wanted points that have been found."""
    widest: EitherScalar
    """The greatest tolerance at which they may end."""


class StageInputs(NamedTuple):
    """What one stage is given. A population that repeats another's choices has an unbiased integral."""

    offset: EitherScalar
    """A uniform number, for the resampling."""
    has_bins: EitherScalar
    bins: EitherMatrix
    has_next: EitherScalar
    next_level: Level
    """That of the stage after this."""


class Weights(NamedTuple):
    """The particles' weights at each onward level, with their sum and effective sample size."""

    logs: EitherScalar
    log_sums: EitherScalar
    sizes: EitherScalar


class SMCState(NamedTuple):
    """Equally weighted particles, and the integral of their target."""

    particles: Particles
    weights: Weights
    target: Target
    log_integral: EitherScalar
    has_ended: EitherScalar


class SMCInfo(NamedTuple):
    """What one stage did."""

    level: Level
    effective_size: EitherScalar
    acceptance: EitherScalar
    turns: EitherScalar
    has_levelled: EitherScalar
    """Whether a smaller tolerance would leave the integral as it is."""
    sample: EitherMatrix
    """Evenly spaced particles, after their moves."""

    @classmethod
    def blank(cls, sharding: Sharding, state: SMCState) -> "SMCInfo":
        """A record of the right shapes and types."""
        x = state.particles.x
        real, sample = (
            x.dtype.type(0),
            np.zeros((min(_SAMPLED, sharding.total), x.shape[1]), x.dtype),
        )
        return cls(Level(real, real), real, real, np.int32(0), np.False_, sample)


def onward(level: Level, is_planned: EitherScalar, planned: Level) -> Level:
    """The levels beyond this one, nearest first; or as many copies of one that is planned."""
    xp, (inverse_temperature, log_tolerance) = (
        level.inverse_temperature.__array_namespace__(),
        level,
    )
    least = xp.where(
        inverse_temperature > 0,
        inverse_temperature * _TEMPERING_FACTORS[0],
        LEAST_INVERSE_TEMPERATURE,
    )
    most = xp.where(
        inverse_temperature > 0, xp.minimum(inverse_temperature * _TEMPERING_FACTORS[1], 1), 1
    )
    inverse_temperatures = xp.minimum(most * (least / most) ** (1 - _WAY), 1)
    narrowings = xp.where(inverse_temperature < 1, 0, np.geomspace(*_NARROWINGS, len(_WAY)))
    return Level(
        xp.where(is_planned, planned.inverse_temperature, inverse_temperatures),
        xp.where(is_planned, planned.log_tolerance, log_tolerance - narrowings),
    )


def weighed(sharding: Sharding, log_weights: EitherScalar) -> Weights:
    """Log weights, with what the whole population makes of them."""
    return Weights(log_weights, *sharding.weigh(log_weights))


def goes_on(state: SMCState) -> EitherScalar:
    """Whether another stage is wanted, and some particle has weight."""
    return ~state.has_ended & (state.weights.sizes[0] > 0)


def _log_width(kernel: SMCKernel, particles: Particles, level: Level) -> EitherScalar:
    """ln of the typical size of a particle's neighbourhood, as a share of the box."""
    xp = particles.x.__array_namespace__()
    widths = xp.clip(xp.where(xp.isnan(particles.log_width), 0, particles.log_width), *_LOG_WIDTHS)
    return kernel.sharding.mean(widths) + level.log_tolerance


def _retargeted(
    kernel: SMCKernel, inputs: StageInputs, target: Target, x: EitherVector, log_width: EitherScalar
) -> Target:
    """The target, which is at its new level, with moves that suit the resampled particles x."""
    xp, d = x.__array_namespace__(), x.shape[1]
    shortest = xp.exp(xp.round(log_width)) / (_SHORTEST_PARTS * d**0.5)
    shortest /= 1 if kernel.hessians else _WITHOUT_HESSIANS

    def fitted() -> EitherMatrix:
        unit = kernel.to_unit(kernel.sharding.sample(x, _SAMPLED))
        return fit_bins(xp.stack([unit[-(len(unit) // 2) :], unit[: len(unit) // 2]]))

    return target._replace(
        onward=onward(target.level, inputs.has_next, inputs.next_level),
        shortest=xp.clip(shortest, *_SHORTEST),
        bins=kernel.sharding.unless(inputs.has_bins, inputs.bins, fitted),
    )


def _remembers(sharding: Sharding, level: Level, before: Particles, now: Particles) -> EitherScalar:
    """Whether what decides the next weights is still strongly correlated with what it was."""
    xp = now.x.__array_namespace__()
    pairs = xp.stack(
        [
            xp.where(level.inverse_temperature < 1, p.log_prior, p.log_gradient)
            for p in (before, now)
        ],
        1,
    )
    a, b = (pairs - sharding.mean(pairs)).T
    both, first, second = sharding.mean(xp.stack([a * b, a * a, b * b], axis=1))
    return both > _MEMORY * xp.sqrt(first * second)


class _Mixing(NamedTuple):
    particles: Particles
    log_weights: EitherScalar
    tallies: EitherScalar
    turns: EitherScalar
    is_unmixed: EitherScalar


def _mixed(
    kernel: SMCKernel, target: Target, before: Particles, log_weights: EitherScalar
) -> _Mixing:
    """Move the particles until they have forgotten where they were, or patience runs out."""
    xp, sharding = before.x.__array_namespace__(), kernel.sharding

    def turn(state: _Mixing) -> _Mixing:
        clock = target.clock + state.turns * target.moves
        moved = kernel.move(target._replace(clock=clock), state.particles.x)
        is_unmixed = xp.bool_(False)
        if kernel.patience > 1:
            is_unmixed = sharding.unless(
                state.turns + 1 >= kernel.patience,
                is_unmixed,
                lambda: _remembers(sharding, target.level, before, moved.particle),
            )
        tallies = state.tallies + sharding.mean(moved.tallies)
        return _Mixing(moved.particle, moved.log_weights, tallies, state.turns + 1, is_unmixed)

    start = _Mixing(before, log_weights, xp.zeros(3), xp.int32(0), xp.bool_(True))
    return sharding.repeat(lambda state: state.is_unmixed, turn, start)


def _has_levelled(
    kernel: SMCKernel,
    rules: StageRules,
    state: SMCState,
    log_width: EitherScalar,
    linear: EitherScalar,
) -> EitherScalar:
    """The integral is level once the gradient is linear over each particle's neighbourhood.

    A landscape can look like one bowl from afar, so the neighbourhoods must also be small, and the
    integral must not be well below the number of points that are known.
    """
    xp, level = state.particles.x.__array_namespace__(), state.target.level
    damping = xp.where(xp.isnan(state.particles.log_damping), 0, state.particles.log_damping)
    mean, square = kernel.sharding.mean(xp.stack([damping, damping**2], axis=1))
    is_plausible = state.log_integral > xp.log(xp.maximum(rules.known, 1) / _SHORTFALL)
    return (
        (level.inverse_temperature == 1)
        & (level.tolerance <= rules.widest)
        & (linear >= _LINEAR)
        & (square - mean**2 < _DAMPING_VARIANCE)
        & (log_width < _NARROW)
        & (is_plausible | (log_width < 3 * _NARROW))
    )


@np.errstate(all="ignore")
def advance(
    kernel: SMCKernel, rules: StageRules, inputs: StageInputs, state: SMCState
) -> tuple[SMCState, SMCInfo]:
    """One stage, as bold as the rules allow. The state must be one that `goes_on`."""
    xp, sharding, weights = state.particles.x.__array_namespace__(), kernel.sharding, state.weights
    is_too_bold = weights.sizes < rules.retained * weights.sizes[0]
    chosen = xp.where(is_too_bold.any(), xp.argmax(is_too_bold), len(is_too_bold)) - 1
    level, log_sum = take(state.target.onward, chosen), weights.log_sums[chosen]
    particles = sharding.resample(inputs.offset, weights.logs[:, chosen] - log_sum, state.particles)

    log_width = _log_width(kernel, particles, level)
    target = _retargeted(kernel, inputs, state.target._replace(level=level), particles.x, log_width)
    target = jax.tree.map(lambda new, old: new.astype(old.dtype), target, state.target)
    mixed = _mixed(kernel, target, particles, weights.logs)
    accepted, full, on_aim = mixed.tallies
    linear, moves = xp.where(full > 0, on_aim / full, 0), mixed.turns * target.moves
    # Newton-shaped moves earn their share as the gradient becomes linear.
    newtonian = kernel.hessians * xp.round(_LEAST_NEWTONIAN + _EARNED_NEWTONIAN * linear**0.5, 1)

    state = state._replace(
        particles=mixed.particles,
        weights=weighed(sharding, mixed.log_weights),
        target=target._replace(
            clock=target.clock + moves, newtonian=newtonian.astype(target.newtonian.dtype)
        ),
        log_integral=state.log_integral + log_sum - float(np.log(sharding.total)),
    )
    has_levelled = _has_levelled(kernel, rules, state, log_width, linear)
    # Without the determinant the integral is a volume, which is tiny in many dimensions.
    is_count = target.determinant & (level.inverse_temperature == 1)
    has_vanished = is_count & (rules.known == 0) & (state.log_integral < _VANISHED)
    sample = sharding.sample(mixed.particles.x, _SAMPLED)
    info = SMCInfo(
        level, weights.sizes[chosen], accepted / moves, mixed.turns, has_levelled, sample
    )
    return state._replace(has_ended=has_levelled | has_vanished), info
