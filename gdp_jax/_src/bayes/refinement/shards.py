"""Weights and resampling for particles that are spread over ranks or over devices.

Random numbers belong to a particle's place in the whole population, so the outcome does not
depend on the number of ranks or devices.
"""

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.numerics import select, take
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.shapes import Bools, EitherScalar, Ints, Numbers, PerRow, Scalars
from gdp_jax._src.base.weights import log_moments, log_sum, places_filled, race, size_from_moments

T = TypeVar("T")


def highest(scores: Scalars, particles: T, count: int) -> tuple[Scalars, T]:
    """The `count` highest scores, with their particles. Of equals the first wins, and any lacking score -inf."""
    padded = jnp.pad(scores, (0, max(count - len(scores), 0)), constant_values=-np.inf)
    # XLA sorts all of an array in float64, but picks from one in float32 ten times as fast.
    rough = (padded - jnp.nan_to_num(padded.max(), neginf=0)).astype(np.float32)
    shortlist = jnp.sort(jax.lax.top_k(rough, min(2 * count, len(rough)))[1])
    top, places = jax.lax.top_k(padded[shortlist], count)
    return top, take(particles, jnp.minimum(shortlist[places], len(scores) - 1))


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

    def moments(self, log_weights: Numbers) -> Numbers:
        """ln Σ w and ln Σ w², over all particles."""
        own = log_moments(self._own(log_weights, -np.inf))
        return log_sum(self._gather(log_weights.__array_namespace__().stack(own)))

    def weigh(self, log_weights: Numbers) -> tuple[Numbers, Numbers]:
        """ln Σ w and the effective sample size, over all particles."""
        first, second = self.moments(log_weights)
        return first, size_from_moments(first, second)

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
        return self.team.gather_arrays(part)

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
        scores = np.append(scores, np.full(count, -np.inf))  # Every rank sends as many.
        best = np.argpartition(-scores, count - 1)[:count]
        own = scores[best], best + self.team.edges(self.total)[self.team.rank]
        scores, numbers = map(np.ravel, self.team.gather_arrays(own))
        order = np.argsort(-scores, kind="stable")[:count]
        return numbers[order[np.isfinite(scores[order])]]


@dataclasses.dataclass(frozen=True)
class DeviceShards(Sharding):
    """Particles inside a kernel. Each device holds `rows` of them; any past the `total` are padding."""

    total: int
    rows: int
    axis: Hashable | None = None
    """That of `pmap` or `shard_map`, or None on one device."""
    first: int = 0
    """The number of the first particle. Other ranks hold those before it, and any from `total` on."""

    @property
    def numbers(self) -> Ints:
        """Those of this device's rows."""
        device = 0 if self.axis is None else jax.lax.axis_index(self.axis)
        return self.first + device * self.rows + jnp.arange(self.rows, dtype=jnp.int32)

    @property
    def is_real(self) -> Bools:
        """The rows that are no padding."""
        return self.numbers < self.total

    def keys(self, key: jax.Array) -> jax.Array:
        """A key for each row."""
        return jax.vmap(jax.random.fold_in, (None, 0))(key, self.numbers)

    def _gather(self, part: Numbers) -> Numbers:
        return part[None] if self.axis is None else jax.lax.all_gather(part, self.axis)

    def gather(self, parts: T) -> T:
        """Every device's arrays, along a new first axis."""
        return jax.tree.map(self._gather, parts)

    def _own(self, values: Numbers, filler: float) -> Numbers:
        return jnp.where(self.is_real, values.astype(float).T, filler).T

    def best(self, scores: Scalars, particles: T, count: int) -> tuple[Scalars, T]:
        """The `count` highest scores and their particles, for every device. Each sends only its own best."""
        scores = self._own(scores, -np.inf)
        if self.axis is None:
            return highest(scores, particles, count)
        own = highest(scores, particles, min(count, self.rows))
        return highest(*self._whole(own), count)

    def _whole(self, particles: T) -> T:
        return jax.tree.map(lambda a: self._gather(a).reshape(-1, *a.shape[1:]), particles)

    def pick(self, particles: T, which: PerRow) -> T:
        return take(self._whole(particles), which)

    def resample(self, offset: EitherScalar, log_weights: Numbers, particles: T) -> T:
        weights = jnp.exp(self._whole(self._own(log_weights, -np.inf)))
        # A sum made in parallel can rise by rounding at a particle that has no weight.
        cumulative = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
        filled = places_filled(cumulative / cumulative[-1], self.total, offset)
        places = jnp.minimum(self.numbers, self.total - 1)
        return take(self._whole(particles), jnp.searchsorted(filled, places, side="right"))

    def repeat(self, goes_on: Callable[[T], EitherScalar], step: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(goes_on, step, state)

    def unless(self, is_given: EitherScalar, given: T, work_out: Callable[[], T]) -> T:
        return select(is_given, given, work_out())
