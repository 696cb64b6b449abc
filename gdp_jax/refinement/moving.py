"""Move a rank's particles: by a loop on the host, or by one on the devices."""

import jax
import numpy as np

from gdp_jax.numerics import stack_rows, take
from gdp_jax.problem import Problem
from gdp_jax.refinement import moves
from gdp_jax.refinement.moves import PATH, Moved, Slot
from gdp_jax.refinement.target import Target, onward_weights
from gdp_jax.shapes import Rows
from gdp_jax.solvers.stepping import TABLE_NUMBERS, HostLoop, repays_fusing

_VECTORS_IN_A_CHAIN = 12
"""About so many, besides its two matrices."""


def host_loop(
    problem: Problem, target: Target, x: Rows, slots: Slot, hessians: bool, traced: bool = False
) -> HostLoop:
    """The moves of the particles at the rows of x, ready to run."""
    first = moves.begin(x.T, Slot(slots.key.T, slots.half), hessians)
    return HostLoop(
        problem, moves.STEPPERS[1 + hessians], (problem.frame.without_data(), target), first, traced
    )


def _on_host(
    problem: Problem, target: Target, x: Rows, slots: Slot, hessians: bool, traced: bool
) -> Moved:
    loop, path = host_loop(problem, target, x, slots, hessians, traced), None
    chain = loop.run(int(target.moves) + 1, may_halt=False)
    if traced:
        path = np.empty((len(x), PATH, x.shape[1]), x.dtype)
        runs, states = loop.history()
        path[runs, (states.evaluations - 2) % PATH] = states.here.particle.x.T
    particles = jax.tree.map(np.transpose, chain.here.particle)
    return Moved(particles, onward_weights(target, particles), chain.tallies.T, path)


def _on_devices(
    problem: Problem, target: Target, x: Rows, slots: Slot, hessians: bool, traced: bool
) -> Moved:
    steps, order = int(target.moves) + 1, 1 + hessians
    problem.meter.charge(len(x) * steps, order)
    moved = problem.run(moves.move, target, (x, slots), hessians, order=order, evaluations=steps)
    return moved if traced else moved._replace(path=None)


def move_all(
    problem: Problem, target: Target, x: Rows, slots: Slot, hessians: bool, *, traced: bool = False
) -> Moved:
    """The particles at the rows of x after their moves, and with their paths if they are `traced`."""
    d = problem.dimension
    numbers = _VECTORS_IN_A_CHAIN * d + 2 * hessians * d**2
    mover = _on_devices if repays_fusing(problem, 1 + hessians, numbers) else _on_host
    block = max(TABLE_NUMBERS // (numbers + PATH * d), 1)
    parts = [
        take((x, slots), slice(start, start + block)) for start in range(0, max(len(x), 1), block)
    ]
    return stack_rows([mover(problem, target, *part, hessians, traced) for part in parts])
