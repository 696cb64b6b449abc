"""Where the bounds on boxes are computed: by NumPy while there are few, and else compiled."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdp_jax.numerics import power_of_two
from gdp_jax.parallel import RowMap
from gdp_jax.problem import Problem
from gdp_jax.problem.hosted import HostMap

_BLOCK_NUMBERS, _MOST_LANES = 3e7, 1024
"""A block of boxes computes about this many numbers, which keeps its arrays in the cache."""
_ACCELERATOR_WIDTH = 32
_CALL = 2_000
"""One call of NumPy takes as long as computing this many numbers."""
_COMPILATION = 2e7
"""Compiling one operation is repaid once the kernel has computed about this many numbers."""


class Kernel:
    """`function(objective, frame, optimum, corners)` on boxes that all ranks hold."""

    def __init__(self, problem: Problem, function: Callable[..., Any], optimum: bool) -> None:
        """Raises `NoRule` if f cannot be bounded."""
        self._problem, self._function = problem, function
        self._shared = (jax.device_get(problem.frame), np.bool_(optimum))
        self._of_row = problem.objective.of_row(function)
        box = problem.real(np.zeros((1, 2, problem.dimension)))
        self._hosted = problem.objective.keep(
            (HostMap, function), lambda: HostMap(self._of_row, self._shared, box)
        )
        self.cost: int = self._hosted.numbers
        """The numbers computed for one box."""
        self.lanes = min(power_of_two(_BLOCK_NUMBERS / self.cost), _MOST_LANES)
        self.least_rows = min(_CALL * self._hosted.operations // self.cost // 2, self.lanes // 4)
        """Fewer boxes than this would take nearly as long."""

    def repays_compiling(self, boxes: float) -> bool:
        """Whether so many boxes are done sooner by XLA, compilation and all."""
        return boxes * self.cost > _COMPILATION * self._hosted.operations

    def __call__(self, boxes: np.ndarray, order: int, compiled: bool) -> Any:
        """The result for each box, which is charged as one evaluation of this order."""
        problem, on_cpu = self._problem, jax.default_backend() == "cpu"
        lanes = self.lanes * (1 if on_cpu else _ACCELERATOR_WIDTH)

        def bound(rows: np.ndarray) -> Any:
            problem.meter.charge(len(rows), order)
            if on_cpu and not compiled:
                return self._hosted(self._shared, rows, lanes)
            key, shared = (RowMap, self._function), (problem.frame, self._shared[1])
            return problem.objective.keep(key, lambda: RowMap(self._of_row, lanes, True))(
                shared, rows
            )

        return problem.team.spread(bound, problem.real(boxes))
