"""Many stages in one kernel, with the particles shared evenly among the local devices."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax.hardware import Hardware
from gdp_jax.numerics import stack_rows, take
from gdp_jax.parallel.workers import ShareMap, usage, widenings
from gdp_jax.problem import Frame, Objective, Problem
from gdp_jax.refinement import stage
from gdp_jax.refinement.moves import Moved, Slot, move
from gdp_jax.refinement.shards import DeviceShards
from gdp_jax.refinement.stage import Crowd, Cue, Record, Rules, State
from gdp_jax.refinement.target import Particles, Target
from gdp_jax.shapes import EitherScalar, Flag, Vectors, Whole

MOST_STAGES = 32
"""Of one visit. The kernel has room for this many records."""


class _Shape(NamedTuple):
    """All that a new compilation depends on, besides f."""

    total: int
    blocks: int
    lanes: int
    """A device moves its particles in `blocks` of this many, which bounds its memory."""
    hessians: bool
    patience: int


class _Script(NamedTuple):
    """What all devices are given."""

    state: State
    """Without what belongs to each particle."""
    rules: Rules
    cues: Cue
    count: EitherScalar


class _Share(NamedTuple):
    """One device's rows."""

    particles: Particles
    log_weights: EitherScalar
    slots: Slot


def _with_rows(state: State, particles: Particles | None, log_weights: EitherScalar) -> State:
    return state._replace(particles=particles, weights=state.weights._replace(logs=log_weights))  # type: ignore[arg-type]


def _stages(
    objective: Objective, frame: Frame, shape: _Shape, script: _Script, share: _Share
) -> tuple[Whole, State, Record]:
    def move_all(target: Target, x: Vectors) -> Moved:
        one = functools.partial(move, objective, frame, shape.hessians, target)
        return jax.lax.map(one, (x, share.slots), batch_size=shape.lanes)

    spread = DeviceShards(shape.total, shape.blocks * shape.lanes)
    crowd = Crowd(
        spread, move_all, lambda x: (x - frame.lower) / frame.width, shape.hessians, shape.patience
    )

    def goes_on(carry: tuple[Whole, State, Record]) -> Flag:
        return (carry[0] < script.count) & stage.goes_on(carry[1])

    def advance(carry: tuple[Whole, State, Record]) -> tuple[Whole, State, Record]:
        done, state, records = carry
        state, record = stage.advance(crowd, script.rules, take(script.cues, done), state)
        records = jax.tree.map(lambda column, new: column.at[done].set(new), records, record)
        return done + 1, state, records

    state = _with_rows(script.state, share.particles, share.log_weights)
    blank = Record.blank(spread, state)
    records = jax.tree.map(lambda a: jnp.zeros((MOST_STAGES, *a.shape), a.dtype), blank)
    return jax.lax.while_loop(goes_on, advance, (jnp.int32(0), state, records))


def suits(problem: Problem) -> bool:
    """Whether stages should stay on the devices.

    mpi4jax cannot run inside `pmap`, so ranks meet on the host. A lone CPU is its own host: there
    the kernel would only take longer to compile, and keep the other cores out.
    """
    is_lone_cpu = Hardware.current().size == widenings()[-1] == 1
    return problem.team.size == 1 and not is_lone_cpu and not problem.objective.calls_python


def run(
    problem: Problem, crowd: Crowd, slots: Slot, rules: Rules, cues: Sequence[Cue], state: State
) -> tuple[State, list[Record]]:
    """A stage for each cue, for as long as the state `goes_on`."""
    objective, total, devices = problem.objective, crowd.spread.total, Hardware.current().size
    rows, widest = -(-total // devices), problem.lanes(1 + crowd.hessians) * widenings()[-1]
    blocks = -(-rows // widest)
    shape = _Shape(total, blocks, -(-rows // blocks), crowd.hessians, crowd.patience)
    numbers = np.arange(devices * blocks * shape.lanes).reshape(devices, -1)
    whole = _Share(state.particles, state.weights.logs, slots)
    shares = [take(whole, np.minimum(own, total - 1)) for own in numbers]
    padded = [*cues, *[cues[-1]] * (MOST_STAGES - len(cues))]
    script = _Script(
        _with_rows(state, None, None),
        rules,
        jax.tree.map(lambda *parts: np.stack(parts), *padded),
        np.int32(len(cues)),
    )
    kernel = objective.keep((_stages, shape), lambda: ShareMap(objective.of_row(_stages, shape)))
    ends = kernel((problem.frame, script), shares)

    done, state, records = ends[0]
    moved = stack_rows([(end.particles, end.weights.logs) for _, end, _ in ends])
    steps = int(records.turns[:done].sum()) * (int(state.target.moves) + 1)
    usage.add(steps * (numbers < total).sum(axis=1), steps * numbers.size)
    return _with_rows(state, *take(moved, slice(total))), [take(records, k) for k in range(done)]
