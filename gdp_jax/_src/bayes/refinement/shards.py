"""Weights and resampling for particles that are spread over ranks or over devices.

Random numbers belong to a particle's place in the whole population, so the outcome does not
depend on the number of ranks or devices.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.numerics import select, take
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.parallel.workers import device_number, from_all_devices
from gdp_jax._src.base.shapes import EitherScalar, Ints, Numbers, PerRow
from gdp_jax._src.base.weights import log_moments, log_sum, places_filled, race

T = TypeVar("T")


class Sharding(abc.ABC):
    """A population of `total` particles, as the holder of one run of them sees it."""

    total: int

    @abc.abstractmethod
    def _gather(self, part: Numbers) -> Numbers:
        """Every holder's `part`, along a new first axis."""

    @abc.abstractmethod
    def _own(self, values: Numbers, filler: float) -> Numbers:
        """The values as floats, with `filler` in any rows that are only padding."""

    @abc.abstractmethod
    def pick(self, particles: T, which: PerRow) -> T:
        """The particles with these numbers, for every holder."""

    @abc.abstractmethod
    def resample(self, offset: EitherScalar, log_weights: Numbers, particles: T) -> T:
        """Systematic resampling by weights that sum to about 1. The shares are again even after it."""

    @abc.abstractmethod
    def repeat(self, goes_on: Callable[[T], EitherScalar], step: Callable[[T], T], state: T) -> T:
        """A loop that all holders make together."""

    @abc.abstractmethod
    def unless(self, is_given: EitherScalar, given: T, work_out: Callable[[], T]) -> T:
        """What is given, or else what all holders work out together."""

    def mean(self, values: Numbers) -> Numbers:
        """The mean over all particles."""
        return self._gather(self._own(values, 0).sum(axis=0)).sum(axis=0) / self.total

    def weigh(self, log_weights: Numbers) -> tuple[Numbers, Numbers]:
        """ln Σ w and the effective sample size, over all particles."""
        xp = log_weights.__array_namespace__()
        moments = xp.stack(log_moments(self._own(log_weights, -np.inf)))
        first, second = log_sum(self._gather(moments))
        with np.errstate(invalid="ignore"):
            return first, xp.where(first > -np.inf, xp.exp(2 * first - second), 0)

    def sample(self, particles: T, count: int) -> T:
        """Evenly spaced particles, at most `count`, for every holder."""
        count = min(count, self.total)
        return self.pick(particles, np.arange(count) * self.total // count)


@dataclasses.dataclass(frozen=True)
class RankShards(Sharding):
    """Particles in host arrays, of which each rank holds a run."""

    team: Team
    total: int

    def _gather(self, part: Numbers) -> Numbers:
        return np.stack(self.team.all_gather(part))

    def _own(self, values: Numbers, filler: float) -> Numbers:
        return np.asarray(values, float)

    def pick(self, particles: T, which: PerRow) -> T:
        return self.team.pick(particles, which, self.total)

    def resample(self, offset: EitherScalar, log_weights: Numbers, particles: T) -> T:
        cumulative = np.concatenate([[0], np.cumsum(np.exp(log_weights, dtype=float))])
        before = np.concatenate([[0], np.cumsum(self._gather(cumulative[-1]))])
        filled = places_filled(
            (before[self.team.rank] + cumulative) / before[-1], self.total, offset
        )
        return self.team.rebalance(particles, np.diff(filled), self.total)

    def repeat(self, goes_on: Callable[[T], EitherScalar], step: Callable[[T], T], state: T) -> T:
        while goes_on(state):
            state = step(state)
        return state

    def unless(self, is_given: EitherScalar, given: T, work_out: Callable[[], T]) -> T:
        return given if is_given else work_out()

    def uniforms(self, random: np.random.Generator, width: int) -> np.ndarray:
        """`width` uniform numbers for each local particle. This uses `random` up."""
        before = int(self.team.edges(self.total)[self.team.rank])
        random.bit_generator.advance(before * width)  # type: ignore[attr-defined]
        return random.random((len(self.team.share(self.total)), width))

    def keys(self, random: np.random.Generator) -> np.ndarray:
        """The words of a JAX key for each local particle."""
        return (self.uniforms(random, 2) * 2**32).astype(np.uint32)

    def choose(self, random: np.random.Generator, log_weights: PerRow, count: int) -> PerRow:
        """Up to `count` particles' numbers, drawn without replacement; none that has no weight."""
        scores = race(log_weights, self.uniforms(random, 1)[:, 0])
        best = np.argpartition(-scores, count)[:count] if count < len(scores) else slice(None)
        scores, numbers = self.team.concatenate((scores[best], self.team.share(self.total)[best]))
        order = np.argsort(-scores, kind="stable")[:count]
        return numbers[order[np.isfinite(scores[order])]]


@dataclasses.dataclass(frozen=True)
class DeviceShards(Sharding):
    """Particles inside a kernel. Each local device holds `rows` of them; any past the `total` are padding."""

    total: int
    rows: int

    def _numbers(self) -> Ints:
        return device_number() * self.rows + jnp.arange(self.rows)

    def _gather(self, part: Numbers) -> Numbers:
        return from_all_devices(part)

    def _own(self, values: Numbers, filler: float) -> Numbers:
        return jnp.where(self._numbers() < self.total, values.astype(float).T, filler).T

    def _whole(self, particles: T) -> T:
        return jax.tree.map(lambda a: self._gather(a).reshape(-1, *a.shape[1:]), particles)

    def pick(self, particles: T, which: PerRow) -> T:
        return take(self._whole(particles), which)

    def resample(self, offset: EitherScalar, log_weights: Numbers, particles: T) -> T:
        weights = jnp.exp(self._whole(self._own(log_weights, -np.inf)))
        # A sum made in parallel can rise by rounding at a particle that has no weight.
        cumulative = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
        filled = places_filled(cumulative / cumulative[-1], self.total, offset)
        places = jnp.minimum(self._numbers(), self.total - 1)
        return take(self._whole(particles), jnp.searchsorted(filled, places, side="right"))

    def repeat(self, goes_on: Callable[[T], EitherScalar], step: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(goes_on, step, state)

    def unless(self, is_given: EitherScalar, given: T, work_out: Callable[[], T]) -> T:
        return select(is_given, given, work_out())
