"""Where the bounds on boxes are computed: by NumPy while there are few, and else compiled."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.proof.intervals.bounds import NoRule, why_rounding_is_unknown
from gdp_jax._src.proof.numpy_backend.interpreter import NumpyMap

_BLOCK_NUMBERS, _MOST_LANES = 3e7, 1024
"""A block of boxes computes about this many numbers, which keeps its arrays in the cache."""
_CALL = 2_000
"""One call of NumPy takes as long as computing this many numbers."""
_COMPILATION = 2e7
"""Compiling one operation is repaid once the kernel has computed about this many numbers."""
_LARGEST_OVERHEAD = 1e9
"""A kernel with long loops is compiled at once, as NumPy pays for every operation of every step."""
_MOST_STEPS = 600


def why_not_covered(problem: Problem) -> str:
    """Why no proof can be tried, whatever f is; empty if one can."""
    if problem.space.cluster_shape:
        return "proofs do not cover rigid motions"
    return why_rounding_is_unknown()


def is_long(problem: Problem) -> bool:
    """Whether f has so many operations that its bounds would take tens of seconds just to trace."""
    return sum(1 for _ in problem.objective.value_program.block.walk()) > _MOST_STEPS


class BoxBounds:
    """`function(objective, frame, optimum, corners)` on boxes that all ranks hold.

    Under constraints its first argument is the evaluator, which knows them.
    """

    def __init__(self, problem: Problem, function: Callable[..., PyTree], optimum: bool) -> None:
        """Raises `NoRule` if f cannot be bounded."""
        self._problem, self._function = problem, function
        self._owner = problem.evaluator if problem.constraint else problem.objective
        self._of_row, self._frame = self._owner.of_row(function), problem.frame._replace(core=None)
        if problem.objective.has_open_loop and is_long(problem):
            raise NoRule("the loop of an adaptive solver")
        if any(jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in problem.frame.data):
            raise NoRule("random numbers drawn inside a loop")
        self._shared = (jax.device_get(self._frame), np.bool_(optimum))
        box = problem.real(np.zeros((1, 2, problem.dimension)))
        try:
            self._in_numpy = self._owner.keep(
                (NumpyMap, function), lambda: NumpyMap(self._of_row, self._shared, box)
            )
        except (TypeError, ValueError, LookupError, NotImplementedError) as error:
            # A program that the rules misread must cost the search its proof, and no more.
            raise NoRule(f"{type(error).__name__}: {str(error).splitlines()[0]}") from error
        self.overhead: int = _CALL * self._in_numpy.operations
        """What NumPy takes for a block however few its boxes, in numbers computed."""
        self.cost: int = self._in_numpy.numbers
        """The numbers computed for one box."""
        # A loop makes many calls on small arrays, and needs wide blocks to repay them.
        numbers = max(_BLOCK_NUMBERS, self.overhead)
        self.lanes = min(power_of_two(numbers / self.cost), _MOST_LANES)
        self.least_rows = min(self.overhead // self.cost // 2, self.lanes // 4)
        """Fewer boxes than this would take nearly as long."""

    @property
    def is_quick_to_make(self) -> bool:
        """Whether NumPy can run it, so that nothing need be compiled."""
        return self.overhead < _LARGEST_OVERHEAD

    def repays_compiling(self, boxes: float) -> bool:
        """Whether so many boxes are done sooner by XLA, compilation and all."""
        return boxes * self.cost > _COMPILATION * self._in_numpy.operations

    def __call__(self, boxes: np.ndarray, order: int, compiled: bool) -> PyTree:
        """The result for each box, which is charged as one evaluation of this order."""
        problem, on_cpu = self._problem, Hardware.current().is_cpu

        def bound(rows: np.ndarray) -> PyTree:
            problem.meter.charge(len(rows), order)
            if on_cpu and not compiled and self.is_quick_to_make:
                return self._in_numpy(self._shared, rows, self.lanes)
            key, shared = (RowMap, self._function), (self._frame, self._shared[1])
            kernel = self._owner.keep(
                key,
                lambda: RowMap(
                    self._of_row,
                    self.lanes,
                    lane_bytes=self.cost * rows.itemsize,
                    effort="fast_compile",
                ),
            )
            return kernel(shared, rows, problem.workers)

        return problem.team.spread(
            lambda rows: self._finished(rows, bound(rows)), problem.real(boxes)
        )

    def _finished(self, corners: np.ndarray, found: PyTree) -> PyTree:
        """What the host makes of the results."""
        return found
