"""A population of particles that closes in on the stationary points: reweight, resample, move."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from gdp_jax.catalogue.goals import Goal
from gdp_jax.numerics import invert_rows, stack_rows, take
from gdp_jax.parallel import RowMap
from gdp_jax.problem import Problem
from gdp_jax.refinement.guide import Factor, Guide
from gdp_jax.refinement.redraw import even_bins, fit_bins
from gdp_jax.refinement.shards import Shards
from gdp_jax.refinement.target import (
    EXTRA_UNIFORMS,
    LEAST_HEAT,
    Level,
    Particles,
    Target,
    Travel,
    move,
)
from gdp_jax.refinement.weights import reweight

_CANDIDATES = 32
"""The levels that a stage chooses from."""
_HEATINGS, _COOLINGS = (1.01, 30), (0.02, 2.0)
"""The least and the most by which they multiply the heat, or lower the log tolerance."""
_FIRST_LEVEL = Level(0.0, float(np.log(50)))
_BINNED = 2048
_MEMORY = 0.5
"""Particles have forgotten their places once the correlation is below this."""
_NEWTONIAN = (0.2, 0.15, 0.45)
"""The share of Newton-shaped moves: at first, at least, and what a linear gradient adds to that."""
_SHORTEST, _SHORTEST_PARTS, _WITHOUT_HESSIANS = (1e-12, 0.01, 0.02), 5, 100
"""The least, first and greatest length of the shortest TMCMC step. It is one of these parts of a
particle's neighbourhood, and this much less where that is unknown."""
_LOG_WIDTHS = (-30, 10)
_BURST, _BLOCK_NUMBERS = 16, 2_000_000
_TRACED_CHAINS, _TRACED_DRAWS = 8, 32


class Progress(NamedTuple):
    """What one stage did."""

    effective_size: float
    acceptance: float
    linear: float
    """The share of full Newton proposals that met the gradient they aimed at."""


class Step(NamedTuple):
    """What one stage chose. A population that repeats another's choices has an unbiased integral."""

    level: Level
    bins: np.ndarray
    """The proposal of a `redraw`."""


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
        patience: int = 1,
        plan: Sequence[Step] = (),
    ) -> None:
        self.problem, self.guide, self.stages = problem, guide, 0
        self.shards, self._stream = Shards(problem.team, size), stream
        self._hessians, self._patience = hessians, patience
        self.level, self.log_integral, self.moves = _FIRST_LEVEL, 0.0, moves
        self._plan = plan
        self.log_width = 0.0
        """ln of the typical size of a particle's neighbourhood, as a share of the box."""
        self._target = Target(
            level=self.level,
            scale=problem.real(scale),
            indices=np.array(goal.indices, np.int32),
            determinant=np.bool_(determinant),
            factor=None,
            shortest=problem.real(_SHORTEST[1]),
            moves=np.int32(moves),
            bins=problem.real(even_bins(problem.dimension)),
            newtonian=problem.real(_NEWTONIAN[0] * hessians),
            onward=self.level,
        )
        x = problem.box.from_unit(self.shards.uniforms(self._random("start"), problem.dimension))
        self.particles, _, self._log_weights = self._move(x, self.shards, 0)
        self.particles = self.particles._replace(log_guide=0 * self.particles.log_guide)

    @property
    def tolerance(self) -> float:
        """The standard deviation of the target's gradient, in units of the survey's scale."""
        return float(np.exp(self.level.log_tolerance) / np.sqrt(self.level.heat))

    @property
    def stage_cost(self) -> int:
        """The most evaluations that one stage makes."""
        return self._patience * self.shards.total * (self.moves + -(-self.moves // _BURST))

    @property
    def damping_variance(self) -> float:
        """The variance of the log weight that would divide the damping out."""
        damping = np.nan_to_num(self.particles.log_damping)
        return float(self.shards.mean(damping**2) - self.shards.mean(damping) ** 2)

    def _random(self, *purpose: int | str) -> np.random.Generator:
        return self.problem.random("refine", self._stream, self.stages, *purpose)

    def _move(
        self, x: np.ndarray, shards: Shards, moves: int, turn: int = 0, path: bool = False
    ) -> tuple[Particles, Travel, np.ndarray]:
        """Move this rank's part x of `shards`, in bursts of one length."""
        problem, order = self.problem, 2 if self._hessians else 1
        target = self._target._replace(
            level=Level(*map(problem.real, self.level)),
            onward=Level(*map(problem.real, self._next_levels())),
            factor=self.guide.factor if self.guide else None,
        )
        shape = (min(self.moves, _BURST), problem.dimension + EXTRA_UNIFORMS)
        block, travels = max(_BLOCK_NUMBERS // math.prod(shape), 128), []
        halves = (2 * problem.team.share(shards.total) // shards.total).astype(np.int32)
        for done in range(0, max(moves, 1), shape[0]):
            target = target._replace(moves=np.int32(min(shape[0], moves - done)))
            random = shards.skip(self._random("move", turn, path, done), math.prod(shape))
            problem.meter.charge(len(x) * (int(target.moves) + 1), order)
            parts = []
            for start in range(0, max(len(x), 1), block):
                part, half = take((x, halves), slice(start, start + block))
                rows = (part, half, problem.real(random.random((len(part), *shape))))
                particles, travel, log_weights = problem.run(
                    move, target, rows, self._hessians, order=order, evaluations=target.moves + 1
                )
                parts.append(
                    (
                        particles,
                        travel._replace(path=travel.path[:, : path * target.moves]),
                        log_weights,
                    )
                )
            particles, travel, log_weights = stack_rows(parts)
            x = particles.x
            travels.append(travel)
        paths, *counts = zip(*travels, strict=True)
        return particles, Travel(np.concatenate(paths, axis=1), *map(sum, counts)), log_weights

    def _next_levels(self) -> Level:
        """Levels beyond the present one, nearest first."""
        if self.stages < len(self._plan):
            return Level(*(np.full(_CANDIDATES, part) for part in self._plan[self.stages].level))
        heat, log_tolerance = self.level
        if heat < 1:
            least, most = np.multiply(heat, _HEATINGS) if heat else (LEAST_HEAT, 1)
            heats = np.minimum(np.geomspace(least, min(most, 1), _CANDIDATES), 1)
            return Level(heats, np.full(_CANDIDATES, log_tolerance))
        return Level(np.ones(_CANDIDATES), log_tolerance - np.geomspace(*_COOLINGS, _CANDIDATES))

    def advance(self, retained: float) -> Progress | None:
        """One stage, as bold as keeps the share `retained` of the effective sample size.

        Returns None if no particle has any weight.
        """
        problem, shards, particles = self.problem, self.shards, self.particles
        planned = self._plan[self.stages] if self.stages < len(self._plan) else None
        levels, log_weights = self._next_levels(), self._log_weights
        self.stages += 1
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

        self.particles = shards.resample(
            self._random("resample"), log_weights[:, chosen], particles
        )
        log_width = np.clip(np.nan_to_num(self.particles.log_width), *_LOG_WIDTHS)
        self.log_width = shards.mean(log_width) + self.level.log_tolerance
        shortest = np.exp(np.round(self.log_width)) / (_SHORTEST_PARTS * problem.dimension**0.5)
        shortest /= 1 if self._hessians else _WITHOUT_HESSIANS
        bins = [planned.bins] * 2 if planned else self._fit_bins(2)[::-1]
        self._target = self._target._replace(
            shortest=problem.real(np.clip(shortest, _SHORTEST[0], _SHORTEST[2])),
            bins=problem.real(bins),
        )
        return Progress(float(sizes[chosen]), *self._mix())

    def _fit_bins(self, parts: int) -> list[np.ndarray]:
        unit = self.problem.box.to_unit(self.sample(_BINNED).x)
        return [fit_bins(part) for part in np.array_split(unit, parts)]

    def step(self) -> Step:
        """The last stage, for another population to repeat."""
        return Step(self.level, *self._fit_bins(1))

    def _mix(self) -> tuple[float, float]:
        """Move the particles until they have forgotten where they were, or patience runs out.

        Returns the share of the moves that were accepted, and `Progress.linear`.
        """
        before = self.particles
        tallies: list[np.ndarray] = []
        while len(tallies) < self._patience and not (tallies and self._has_forgotten(before)):
            self.particles, travel, self._log_weights = self._move(
                self.particles.x, self.shards, self.moves, len(tallies)
            )
            tallies.append(self.shards.mean(np.stack(travel[1:], axis=1)))
        accepted, full, linear = np.mean(tallies, axis=0)
        linear = linear / full if full else 0.0
        # Newton-shaped moves earn their share as the gradient becomes linear.
        newtonian = self._hessians * round(_NEWTONIAN[1] + _NEWTONIAN[2] * linear**0.5, 1)
        self._target = self._target._replace(newtonian=self.problem.real(newtonian))
        return accepted / self.moves, linear

    @np.errstate(all="ignore")
    def _has_forgotten(self, before: Particles) -> bool:
        """Whether what decides the next weights is now weakly correlated with what it was."""
        name = "log_prior" if self.level.heat < 1 else "log_gradient"
        a, b = (getattr(p, name).astype(float) for p in (before, self.particles))
        a, b = a - self.shards.mean(a), b - self.shards.mean(b)
        both, first, second = self.shards.mean(np.stack([a * b, a * a, b * b], axis=1))
        return not both > _MEMORY * np.sqrt(first * second)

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

    @np.errstate(all="ignore")
    def spreads(self, x: np.ndarray) -> np.ndarray:
        """The target's standard deviations round the point by each row of x, in box units.

        They take the gradient to be linear. Where that says nothing, they are all but zero.
        """
        problem, spreads = self.problem, np.zeros(x.shape)
        if self._hessians and self.level.heat:
            hessians = problem.team.spread(problem.evaluate, x)[2] / self._target.scale[:, None]
            spreads = self.tolerance * np.linalg.norm(invert_rows(hessians), axis=2)
        return np.fmax(spreads, problem.eps)

    def trace(self) -> np.ndarray:
        """Chains (chains, draws, d) that go on from a few particles at the present level."""
        x, team = self.sample(_TRACED_CHAINS).x, self.problem.team
        shards = Shards(team, len(x))
        return team.spread(
            lambda mine: self._move(mine, shards, _TRACED_DRAWS, path=True)[1].path, x
        )
