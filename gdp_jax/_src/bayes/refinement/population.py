"""A population of particles that closes in on the stationary points, held to a search's budget."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.matrices import invert_rows
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.parallel.workers import BURST_NUMBERS
from gdp_jax._src.base.shapes import Rows, Scalar, Vector
from gdp_jax._src.base.weights import reweight
from gdp_jax._src.bayes.refinement import resident, smc
from gdp_jax._src.bayes.refinement.guide import Factor, Guide
from gdp_jax._src.bayes.refinement.moves import PATH, Moved, Slot
from gdp_jax._src.bayes.refinement.moving import Mover
from gdp_jax._src.bayes.refinement.redraw import even_bins, fit_bins
from gdp_jax._src.bayes.refinement.shards import RankShards
from gdp_jax._src.bayes.refinement.smc import SMCInfo, SMCKernel, SMCState, StageInputs, StageRules
from gdp_jax._src.bayes.refinement.target import Level, Particles, Target
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.catalogue.goals import Goal

_FIRST_TOLERANCE = 50
"""In units of the gradient's scales. It is so wide that heating brings in little but the determinant."""
_FIRST_SHORTEST, _FIRST_NEWTONIAN = 0.01, 0.2
_TRACED_CHAINS = 8
_GUIDED_LANES = 256


class StagePlan(NamedTuple):
    """What one stage chose, for another population to repeat."""

    level: Level
    bins: np.ndarray
    """The proposal of a `redraw`, which is the same for both halves of the particles."""

    @classmethod
    def of(cls, problem: Problem, info: SMCInfo) -> "StagePlan":
        """The choices behind a record."""
        bins = problem.real(fit_bins(problem.box.to_unit(info.sample)))
        return cls(info.level, np.stack([bins, bins]))


def _log_factor(factor: Factor, unit: Vector) -> Scalar:
    return factor.log(unit)


def _first_target(problem: Problem, hessians: bool) -> Target:
    """The uniform law, with no scales, goal or moves as yet."""
    level = Level(problem.real(0), problem.real(np.log(_FIRST_TOLERANCE)))
    return Target(
        level=level,
        scale=problem.real(np.ones(problem.dimension)),
        indices=np.zeros(2, np.int32),
        determinant=np.False_,
        factor=None,
        shortest=problem.real(_FIRST_SHORTEST),
        moves=np.int32(0),
        clock=np.int32(0),
        bins=problem.real(even_bins(problem.dimension)),
        newtonian=problem.real(_FIRST_NEWTONIAN * hessians),
        onward=Level(*map(problem.real, smc.onward(level, False, level))),
    )


def compile_ahead(problem: Problem, is_brief: bool) -> None:
    """Let a spare core compile the moves of a population with Hessians and no GP."""
    if Hardware.current().is_host:
        slot = Slot(np.zeros((1, 4), np.uint16), np.zeros(1, np.int32))
        target, x = _first_target(problem, True), problem.box.lower[None]
        Mover(problem, True, is_brief).host_loop(target, x, slot).compile_ahead()


class Population:
    """Particles that are sharded over the team. `smc` holds the steps that they take."""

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
        plan: Sequence[StagePlan] = (),
        is_brief: bool = False,
        within: np.ndarray | None = None,
    ) -> None:
        """They start uniformly in the problem's box, or else in boxes (n, 2, d) that they take from `within`."""
        self._mover = Mover(problem, hessians, is_brief)
        self.problem, self.guide, self.stages = problem, guide, 0
        self._stream, self._plan, self._moves = stream, plan, moves
        self._shards = RankShards(problem.team, size)
        self._slots = self._slots_of(self._shards, "slots")
        self._kernel = SMCKernel(self._shards, self._move, problem.box.to_unit, hessians, patience)
        target = _first_target(problem, hessians)
        self._unplanned = StagePlan(target.level, target.bins)
        onward = smc.onward(target.level, bool(plan), self._planned(0).level)
        target = target._replace(
            scale=problem.real(scale),
            indices=np.array(goal.indices, np.int32),
            determinant=np.bool_(determinant),
            factor=guide.factor if guide else None,
            moves=np.int32(moves),
            onward=Level(*map(problem.real, onward)),
        )
        unit = self._shards.uniforms(self._random("start"), problem.dimension)
        x = problem.box.from_unit(unit)
        if within is not None:
            draws = self._shards.uniforms(self._random("boxes"), 1)[:, 0]
            low, high = np.moveaxis(within[(draws * len(within)).astype(int) % len(within)], 1, 0)
            x = problem.box.clip(low + unit * (high - low))
        first = self._move(target._replace(moves=np.int32(0)), x)
        # They were drawn without the GP's factor, so the first weights must bring it in.
        particles = first.particle._replace(log_guide=np.zeros_like(first.particle.log_guide))
        weights = smc.weighed(self._shards, first.log_weights)
        self.state = SMCState(particles, weights, target, np.zeros(()), np.False_)

    def _random(self, *purpose: int | str) -> np.random.Generator:
        return self.problem.random("refine", self._stream, *purpose)

    def _slots_of(self, shards: RankShards, purpose: str) -> Slot:
        halves = 2 * self.problem.team.share(shards.total) // shards.total
        return Slot(shards.keys(self._random(purpose)).view(np.uint16), halves.astype(np.int32))

    def _move(self, target: Target, x: Rows) -> Moved:
        return self._mover(target, x, self._slots)

    def _planned(self, number: int) -> StagePlan:
        return self._plan[number] if number < len(self._plan) else self._unplanned

    def _inputs(self, number: int) -> StageInputs:
        return StageInputs(
            offset=self._random("resample", number).random(1, self.problem.box.lower.dtype)[0],
            has_bins=np.bool_(number < len(self._plan)),
            bins=self._planned(number).bins,
            has_next=np.bool_(number + 1 < len(self._plan)),
            next_level=self._planned(number + 1).level,
        )

    def _guided(self, guide: Guide) -> SMCState:
        """The state with the GP's present factor in its target and its weights."""
        state = self.state
        unit = self.problem.real(self.problem.box.to_unit(state.particles.x))
        new = RowMap.of(_log_factor, _GUIDED_LANES)(guide.factor, unit)
        log_weights = reweight(state.weights.logs, new[:, None], state.particles.log_guide[:, None])
        return state._replace(
            weights=smc.weighed(self._shards, log_weights),
            target=state.target._replace(factor=guide.factor),
        )

    def _advance(self, rules: StageRules, most: int) -> list[SMCInfo]:
        """As many stages as suit one visit to the devices: none if the population has ended."""
        problem, state = self.problem, self.state
        if self.guide and not state.has_ended:
            state = self._guided(self.guide)
        if not smc.goes_on(state):
            return []
        if not resident.suits(problem):
            self.state, info = smc.advance(self._kernel, rules, self._inputs(self.stages), state)
            return [info]
        numbers = self._shards.total * (self._moves + 1) * problem.cost(1 + self._kernel.hessians)
        # A GP may learn from each stage.
        burst = 1 if self.guide else max(int(BURST_NUMBERS * Hardware.current().width / numbers), 1)
        inputs = [
            self._inputs(self.stages + k) for k in range(min(most, burst, resident.MOST_STAGES))
        ]
        self.state, infos = resident.run(problem, self._kernel, self._slots, rules, inputs, state)
        return infos

    def run(
        self, retained: float, most: int, known: int, widest: float = np.inf
    ) -> Iterator[SMCInfo]:
        """Up to `most` stages, until the integral levels off. `StageRules` explains the other arguments."""
        meter, rules = (
            self.problem.meter,
            StageRules(*map(self.problem.real, (retained, known, widest))),
        )
        each = self._kernel.patience * self._shards.total * (self._moves + 1)
        reserve = meter.remaining() / 2 if meter.limit < np.inf else 0
        while not meter.halt():
            count = int(min(most - self.stages, (meter.remaining() - reserve) / each))
            infos = self._advance(rules, count) if count > 0 else []
            if not infos:
                return
            for info in infos:
                self.stages += 1
                yield info

    def teach_guide(self) -> None:
        """Give the GP a few particles, drawn without replacement with small gradients favoured."""
        if self.guide and self.guide.room:
            particles, random = self.state.particles, self._random("teach", self.stages)
            log_weights = np.nan_to_num(-particles.log_gradient, neginf=-np.inf)
            new = self._shards.pick(
                particles, self._shards.choose(random, log_weights, self.guide.room)
            )
            self.guide = self.guide.learn(new.x, new.value.astype(float))

    def sample(self, count: int) -> Particles:
        """Evenly spaced particles, at most `count`, on every rank."""
        return self._shards.sample(self.state.particles, count)

    @np.errstate(all="ignore")
    def spreads(self, x: Rows) -> Rows:
        """The target's standard deviations round the point by each row of x, in box units.

        They take the gradient to be linear. Where that says nothing, they are all but zero.
        """
        problem, target, spreads = self.problem, self.state.target, np.zeros(x.shape)
        if self._kernel.hessians and target.level.inverse_temperature:
            hessians = problem.team.spread(problem.evaluate, x)[2] / target.scale[:, None]
            spreads = target.level.tolerance * np.linalg.norm(invert_rows(hessians), axis=2)
        return np.fmax(spreads, problem.eps)

    def trace(self) -> np.ndarray:
        """Chains (chains, draws, d) that go on from a few particles at the present level."""
        x, target = self.sample(_TRACED_CHAINS).x, self.state.target._replace(moves=np.int32(PATH))
        slots = self._slots_of(RankShards(self.problem.team, len(x)), "trace")
        return self.problem.team.spread(
            lambda mine: self._mover(target, mine, slots, traced=True).path, x
        )
