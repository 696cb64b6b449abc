"""Many stages in one kernel, with the particles shared evenly among the local devices."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel.workers import ShareMap, device_axis, usage
from gdp_jax._src.base.shapes import BoolScalar, EitherScalar, IntScalar, Vectors
from gdp_jax._src.bayes.refinement import smc
from gdp_jax._src.bayes.refinement.moves import Moved, Slot, move
from gdp_jax._src.bayes.refinement.shards import DeviceShards
from gdp_jax._src.bayes.refinement.smc import SMCInfo, SMCKernel, SMCState, StageInputs, StageRules
from gdp_jax._src.bayes.refinement.target import Particles, Target
from gdp_jax._src.model.problem import Frame, Problem
from gdp_jax._src.model.problem.evaluator import Evaluator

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

    state: SMCState
    """Without what belongs to each particle."""
    rules: StageRules
    inputs: StageInputs
    count: EitherScalar


class _Share(NamedTuple):
    """One device's rows."""

    particles: Particles
    log_weights: EitherScalar
    slots: Slot


def _with_rows(state: SMCState, particles: Particles | None, log_weights: EitherScalar) -> SMCState:
    return state._replace(particles=particles, weights=state.weights._replace(logs=log_weights))  # type: ignore[arg-type]


def _stages(
    evaluator: Evaluator, frame: Frame, shape: _Shape, script: _Script, share: _Share
) -> tuple[IntScalar, SMCState, SMCInfo]:
    def move_all(target: Target, x: Vectors) -> Moved:
        one = functools.partial(move, evaluator, frame, shape.hessians, target)
        return jax.lax.map(one, (x, share.slots), batch_size=shape.lanes)

    sharding = DeviceShards(shape.total, shape.blocks * shape.lanes, device_axis())
    kernel = SMCKernel(
        sharding,
        move_all,
        lambda x: (x - frame.lower) / frame.width,
        shape.hessians,
        shape.patience,
    )

    def goes_on(carry: tuple[IntScalar, SMCState, SMCInfo]) -> BoolScalar:
        return (carry[0] < script.count) & smc.goes_on(carry[1])

    def advance(carry: tuple[IntScalar, SMCState, SMCInfo]) -> tuple[IntScalar, SMCState, SMCInfo]:
        done, state, infos = carry
        state, info = smc.advance(kernel, script.rules, take(script.inputs, done), state)
        infos = jax.tree.map(lambda column, new: column.at[done].set(new), infos, info)
        return done + 1, state, infos

    state = _with_rows(script.state, share.particles, share.log_weights)
    blank = SMCInfo.blank(sharding, state)
    infos = jax.tree.map(lambda a: jnp.zeros((MOST_STAGES, *a.shape), a.dtype), blank)
    return jax.lax.while_loop(goes_on, advance, (jnp.int32(0), state, infos))


def suits(problem: Problem) -> bool:
    """Whether stages should stay on the devices.

    mpi4jax cannot run inside `pmap`, so ranks meet on the host. A lone CPU is its own host: there
    the kernel would only take longer to compile, and keep the other cores out.
    """
    return (
        problem.team.size == 1
        and not Hardware.current().is_host
        and not problem.evaluator.calls_python
    )


def run(
    problem: Problem,
    kernel: SMCKernel,
    slots: Slot,
    rules: StageRules,
    inputs: Sequence[StageInputs],
    state: SMCState,
) -> tuple[SMCState, list[SMCInfo]]:
    """A stage for each cue, for as long as the state `goes_on`."""
    evaluator, total, devices = problem.evaluator, kernel.sharding.total, Hardware.current().size
    rows, order = -(-total // devices), 1 + kernel.hessians
    widest = Hardware.current().widths(evaluator.lanes(order), evaluator.lane_bytes(order))[-1]
    blocks = -(-rows // widest)
    shape = _Shape(total, blocks, -(-rows // blocks), kernel.hessians, kernel.patience)
    numbers = np.arange(devices * blocks * shape.lanes).reshape(devices, -1)
    whole = _Share(state.particles, state.weights.logs, slots)
    shares = [take(whole, np.minimum(own, total - 1)) for own in numbers]
    padded = [*inputs, *[inputs[-1]] * (MOST_STAGES - len(inputs))]
    script = _Script(
        _with_rows(state, None, None),
        rules,
        jax.tree.map(lambda *parts: np.stack(parts), *padded),
        np.int32(len(inputs)),
    )
    stages = evaluator.keep((_stages, shape), lambda: ShareMap(evaluator.of_row(_stages, shape)))
    ends = stages((problem.frame, script), shares)

    done, state, infos = ends[0]
    moved = stack_rows([(end.particles, end.weights.logs) for _, end, _ in ends])
    steps = int(infos.turns[:done].sum()) * (int(state.target.moves) + 1)
    problem.meter.charge(steps * total, order)
    usage.add(steps * (numbers < total).sum(axis=1), steps * numbers.size)
    return _with_rows(state, *take(moved, slice(total))), [take(infos, k) for k in range(done)]
