"""Weights and resampling for particles that are spread over ranks.

Random numbers belong to a particle's place in the whole population, so the outcome does not
depend on the number of ranks or devices.
"""

import dataclasses
from typing import TypeVar

import numpy as np

from gdp_jax.parallel import Team
from gdp_jax.refinement.weights import log_sum

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Shards:
    """A population of `total` particles, of which this rank holds a run."""

    team: Team
    total: int

    def skip(self, random: np.random.Generator, width: int) -> np.random.Generator:
        """`random`, moved past `width` uniform numbers for each particle of the earlier ranks."""
        before = int(self.team.edges(self.total)[self.team.rank])
        random.bit_generator.advance(before * width)  # type: ignore[attr-defined]
        return random

    def uniforms(self, random: np.random.Generator, width: int) -> np.ndarray:
        """`width` uniform numbers for each local particle. This uses `random` up."""
        return self.skip(random, width).random((len(self.team.share(self.total)), width))

    def keys(self, random: np.random.Generator) -> np.ndarray:
        """The words of a JAX key for each local particle."""
        return (self.uniforms(random, 2) * 2**32).astype(np.uint32)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over all particles."""
        return self.team.sum(np.sum(values, axis=0, dtype=float)) / self.total

    def weigh(self, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln Σ w and the effective sample size, over all particles."""
        log_weights = log_weights.astype(float)
        moments = np.stack([log_sum(log_weights), log_sum(2 * log_weights)])
        first, second = log_sum(np.stack(self.team.all_gather(moments)))
        with np.errstate(invalid="ignore"):
            return first, np.nan_to_num(np.exp(2 * first - second))

    def resample(self, random: np.random.Generator, log_weights: np.ndarray, particles: T) -> T:
        """Systematic resampling, after which the ranks again hold even shares."""
        weights = np.exp(log_weights - self.weigh(log_weights)[0]).astype(float)
        cumulative = np.concatenate([[0], np.cumsum(weights)])
        before = np.concatenate([[0], np.cumsum(self.team.all_gather(cumulative[-1]))])
        marks = (before[self.team.rank] + cumulative) / before[-1] * self.total
        copies = np.diff(np.floor(marks + random.random()).astype(int))
        return self.team.rebalance(particles, copies, self.total)

    def choose(
        self, random: np.random.Generator, log_weights: np.ndarray, count: int
    ) -> np.ndarray:
        """Up to `count` particles' numbers, drawn without replacement; none that has no weight."""
        with np.errstate(divide="ignore"):
            scores = log_weights - np.log(-np.log(self.uniforms(random, 1)[:, 0]))
        best = np.argpartition(-scores, count)[:count] if count < len(scores) else slice(None)
        scores, numbers = self.team.concatenate((scores[best], self.team.share(self.total)[best]))
        order = np.argsort(-scores, kind="stable")[:count]
        return numbers[order[np.isfinite(scores[order])]]
