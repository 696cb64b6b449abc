"""A population of particles that closes in on the stationary points: reweight, resample, move."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gdp_jax.catalogue.goals import Goal
from gdp_jax.numerics import stack_rows, take
from gdp_jax.parallel import RowMap
from gdp_jax.problem import Problem
from gdp_jax.refinement.guide import Factor, Guide
from gdp_jax.refinement.shards import Shards
from gdp_jax.refinement.target import (
    PATH_LENGTH,
    Level,
    Particles,
    Target,
    Travel,
    log_target,
    move,
)
from gdp_jax.refinement.weights import reweight

_CANDIDATES = 32
_BLOCK = 8_192
_TRACED_CHAINS, _TRACED_BLOCKS = 8, 4


class Progress(NamedTuple):
    """What one stage did."""

    effective_size: float
    acceptance: float
    linear: float
    """The share of full Newton proposals that met the gradient they aimed at."""


def _log_ratios(levels: tuple[Level, Level], particle: Particles) -> jax.Array:
    new = log_target(levels[1], particle)
    return reweight(0 * levels[1].heat, new, log_target(levels[0], particle))


def _log_factor(factor: Factor, unit: jax.Array) -> jax.Array:
    return factor.log(unit)


class Population:
    """Equally weighted particles, sharded over the team, and the integral of their target."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        *,
        size: int,
        moves: int,
        scale: np.ndarray,
        guide: Guide | None,
        hessians: bool,
        determinant: bool,
        stream: int = 0,
    ) -> None:
        self.problem, self.guide, self.stages = problem, guide, 0
        self.shards, self._stream = Shards(problem.team, size), stream
        everything = goal.indices == (0, problem.dimension)
        self._mode = "gradient" if not hessians else "hessian" if everything else "index"
        self.level, self.log_integral, self.moves = Level(0.0, 0.0), 0.0, moves
        self.log_width = 0.0
        """ln of the typical size of a particle's neighbourhood, as a share of the box."""
        self._target = Target(
            level=self.level,
            scale=problem.real(scale),
            indices=np.array(goal.indices, np.int32),
            determinant=np.bool_(determinant),
            factor=None,
            shortest=problem.real(0.01),
            moves=np.int32(moves),
        )
        x = problem.box.from_unit(self.shards.uniforms(self._random("start"), problem.dimension))
        self.particles, _ = self._move(x, self.shards.keys(self._random("keys")), 0)
        self.particles = self.particles._replace(log_guide=0 * self.particles.log_guide)

    @property
    def tolerance(self) -> float:
        """The standard deviation of the target's gradient, in units of the survey's scale."""
        return float(np.exp(self.level.log_tolerance) / np.sqrt(self.level.heat))

    def _random(self, purpose: str) -> np.random.Generator:
        return self.problem.random("refine", self._stream, self.stages, purpose)

    def _move(
        self, x: np.ndarray, keys: np.ndarray, moves: int, path: bool = False
    ) -> tuple[Particles, Travel]:
        problem, order = self.problem, 1 if self._mode == "gradient" else 2
        target = self._target._replace(
            level=Level(*map(problem.real, self.level)),
            factor=self.guide.factor if self.guide else None,
            moves=np.int32(moves),
        )
        problem.meter.charge(len(x) * (moves + 1), order)
        parts = []
        for start in range(0, max(len(x), 1), _BLOCK):
            rows = take((x, keys), slice(start, start + _BLOCK))
            particles, travel = problem.run(move, target, rows, self._mode, order=order)
            parts.append((particles, travel if path else travel._replace(path=None)))
        return stack_rows(parts)

    def _next_levels(self) -> Level:
        """Levels beyond the present one, nearest first."""
        heat, log_tolerance = self.level
        if heat < 1:
            low = heat * 1.01 if heat else 1e-6
            return Level(
                np.minimum(
                    np.geomspace(low, min(max(30 * heat, 1.0 * (not heat)), 1), _CANDIDATES), 1
                ),
                np.zeros(_CANDIDATES),
            )
        return Level(np.ones(_CANDIDATES), log_tolerance - np.geomspace(0.02, 1.2, _CANDIDATES))

    def advance(self, retained: float) -> Progress | None:
        """One stage, as bold as keeps the share `retained` of the effective sample size.

        Returns None if no particle has any weight.
        """
        problem, shards, particles = self.problem, self.shards, self.particles
        self.stages += 1
        levels = self._next_levels()
        shared: Any = jax.tree.map(problem.real, (self.level, levels))
        log_weights = RowMap.of(_log_ratios, 512)(shared, particles)
        if self.guide:
            unit = problem.real(problem.box.to_unit(particles.x))
            guided = RowMap.of(_log_factor, 256)(self.guide.factor, unit)
            log_weights = reweight(log_weights, guided[:, None], particles.log_guide[:, None])
        log_sums, sizes = shards.weigh(log_weights)
        if not sizes[0]:
            return None
        chosen = np.logical_and.accumulate(sizes >= retained * sizes[0]).sum() - 1
        self.level = Level(float(levels.heat[chosen]), float(levels.log_tolerance[chosen]))
        self.log_integral += float(log_sums[chosen] - np.log(shards.total))

        x, log_width = shards.resample(
            self._random("resample"), log_weights[:, chosen], (particles.x, particles.log_width)
        )
        self.log_width = (
            shards.mean(np.clip(np.nan_to_num(log_width), -30, 10)) + self.level.log_tolerance
        )
        shortest = (
            np.exp(np.round(self.log_width))
            / (5 * problem.dimension**0.5)
            / (100 if self._mode == "gradient" else 1)
        )
        self._target = self._target._replace(shortest=problem.real(np.clip(shortest, 1e-12, 0.02)))
        self.particles, travel = self._move(x, shards.keys(self._random("keys")), self.moves)
        accepted, full, linear = shards.mean(np.stack(travel[1:], axis=1))
        return Progress(float(sizes[chosen]), accepted / self.moves, linear / full if full else 0.0)

    def teach_guide(self) -> None:
        """Give the GP a few particles, drawn without replacement with small gradients favoured."""
        if self.guide and self.guide.room:
            log_weights = np.nan_to_num(-self.particles.log_gradient, neginf=-np.inf)
            chosen = self.shards.choose(self._random("teach"), log_weights, self.guide.room)
            new = self.problem.team.pick(self.particles, chosen, self.shards.total)
            self.guide = self.guide.learn(new.x, new.value.astype(float))

    def sample(self, count: int) -> Particles:
        """Evenly spaced particles, at most `count`, on every rank."""
        count = min(count, self.shards.total)
        which = np.arange(count) * self.shards.total // count
        return self.problem.team.pick(self.particles, which, self.shards.total)

    def trace(self) -> np.ndarray:
        """Chains (chains, draws, d) that go on from a few particles at the present level."""
        x, blocks = self.sample(_TRACED_CHAINS).x, []
        for keys in self._random("trace").integers(
            2**32, size=(_TRACED_BLOCKS, len(x), 2), dtype=np.uint32
        ):
            blocks.append(
                self.problem.team.spread(
                    lambda rows: self._move(rows[0], rows[1], PATH_LENGTH, True)[1].path, (x, keys)
                )
            )
            x = blocks[-1][:, -1]
        return np.concatenate(blocks, axis=1)
