"""Move a rank's particles: by a loop on the host, or by one on the devices."""

import dataclasses

import jax
import numpy as np

from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.shapes import Rows
from gdp_jax._src.bayes.refinement import moves
from gdp_jax._src.bayes.refinement.moves import PATH, Moved, Slot
from gdp_jax._src.bayes.refinement.target import Target, onward_weights
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers.stepping import TABLE_NUMBERS, HostLoop, repays_fusing

_VECTORS_IN_A_CHAIN = 12
"""About so many, besides its two matrices."""


@dataclasses.dataclass(frozen=True)
class Mover:
    """The means of moving one population."""

    problem: Problem
    hessians: bool
    is_brief: bool = False
    """Whether it is a few hundred particles, for a few dozen moves."""

    def host_loop(self, target: Target, x: Rows, slots: Slot, traced: bool = False) -> HostLoop:
        """The moves of the particles at the rows of x, ready to run."""
        first = moves.begin(x.T, Slot(slots.key.T, slots.half), self.hessians)
        stepper, shared = (
            moves.STEPPERS[1 + self.hessians],
            (self.problem.frame.without_data(), target),
        )
        return HostLoop(
            self.problem, stepper, shared, first, is_brief=self.is_brief, is_recorded=traced
        )

    def _on_host(self, target: Target, x: Rows, slots: Slot, traced: bool) -> Moved:
        loop, path = self.host_loop(target, x, slots, traced), None
        chain = loop.run(int(target.moves) + 1, may_halt=False)
        if traced:
            path = np.empty((len(x), PATH, x.shape[1]), x.dtype)
            runs, states = loop.history()
            path[runs, (states.evaluations - 2) % PATH] = states.here.particle.x.T
        particles = jax.tree.map(np.transpose, chain.here.particle)
        return Moved(particles, onward_weights(target, particles), chain.tallies.T, path)

    def _on_devices(self, target: Target, x: Rows, slots: Slot, traced: bool) -> Moved:
        problem, steps, order = self.problem, int(target.moves) + 1, 1 + self.hessians
        problem.meter.charge(len(x) * steps, order)
        moved = problem.run(
            moves.move, target, (x, slots), self.hessians, order=order, evaluations=steps
        )
        return moved if traced else moved._replace(path=None)

    def __call__(self, target: Target, x: Rows, slots: Slot, *, traced: bool = False) -> Moved:
        """The particles at the rows of x after their moves, and with their paths if they are `traced`."""
        d = self.problem.dimension
        numbers = _VECTORS_IN_A_CHAIN * d + 2 * self.hessians * d**2
        is_fused = repays_fusing(self.problem, 1 + self.hessians, numbers)
        move = self._on_devices if is_fused else self._on_host
        block = max(TABLE_NUMBERS // (numbers + PATH * d), 1)
        parts = [
            take((x, slots), slice(start, start + block))
            for start in range(0, max(len(x), 1), block)
        ]
        return stack_rows([move(target, *part, traced) for part in parts])
