"""f as the solvers see it: its derivatives over a block of points, compiled once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import power_of_two
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.parallel.packing import Packing
from gdp_jax._src.base.parallel.workers import Effort
from gdp_jax._src.base.shapes import EitherMatrix, EitherScalar, EitherVector, Vector
from gdp_jax._src.model.problem.objective import Compilations, Frame, Objective

_BLOCK_NUMBERS, _MOST_LANES = 250_000, 64
"""A block computes about this many numbers: few enough to waste little when few rows are left."""
_PER_DATUM = 8
"""And this many for each number in f's data, which its rows fetch from memory only once."""
_LANES_FOR_SMALL_CALLS = 16
"""A solver's loop or a callback makes many small calls, which cost no more for several rows than for one."""
CHEAP = 5_000
"""Below this cost, most of a step's time goes to the solver, and f need not be optimised hard."""
_FEW_HESSIANS = 1e6
"""Up to this cost, a few thousand take less time than optimising them would."""
_CALL_NUMBERS, _MOST_ROWS = {1: 4_096, 2: 16_384}, 1_024
"""One call from the host returns about this many entries of gradients or Hessians, in at most this many rows."""


class Query(NamedTuple):
    """Where a solver wants the derivatives of `sign * f`."""

    x: EitherVector
    origin: EitherVector
    """The place that it steps from, as a step on a manifold may be bent."""
    sign: EitherScalar
    rests: EitherScalar
    """Whether a wall may hold x, as it may a minimum."""

    @classmethod
    def at(cls, x: EitherVector, rests: bool = False) -> "Query":
        """f itself at a vector x, or at each column of x."""
        one = x.__array_namespace__().ones_like(x[0])
        return cls(x, x, one, one == rests)


class Derivatives(NamedTuple):
    """The answer to a `Query`, in units of the box's sides."""

    x: EitherVector
    value: EitherScalar
    gradient: EitherVector
    hessian: EitherMatrix = None
    """If only the first order was asked for, it is None, unless the evaluator gives a model."""
    normal: EitherMatrix = None
    """On a manifold, the projection onto the directions in which x may not move; else None."""
    multipliers: EitherVector = None
    """Under a constraint, Lagrange's; else None."""
    is_lost: EitherScalar = None
    """For a cluster, whether its particles are drifting apart, so that a run should give up; else None."""
    is_active: EitherVector = None
    """Under inequalities, which parts of the constraint x is on the boundary of; else None."""


def rows_of_a_call(dimension: int, order: int) -> int:
    """It does not depend on f, so that the solvers' compiled steps serve every function."""
    return min(power_of_two(_CALL_NUMBERS[order] / dimension**order), _MOST_ROWS)


class Evaluator(Compilations):
    """The derivatives of an objective in a plain box. `geometry/` projects them onto a manifold."""

    def __init__(self, objective: Objective, gives_model: bool = False) -> None:
        """If it `gives_model`, the objective's model of the Hessian comes with the first order."""
        super().__init__()
        self.gives_model = gives_model
        self.objective, self.calls_python = objective, objective.calls_python
        columns = 1 + objective.has_model * len(objective.free) // 2
        self.costs = {1: min(columns * objective.gradient_cost, objective.cost), 2: objective.cost}
        """The numbers that one evaluation computes, for each order."""

    @staticmethod
    def of(objective: Objective, gives_model: bool = False) -> "Evaluator":
        """The objective's own, so that its compilations are reused."""
        return objective.keep((Evaluator, gives_model), lambda: Evaluator(objective, gives_model))

    def evaluate(self, frame: Frame, query: Query, order: int = 2) -> Derivatives:
        """The derivatives up to `order` at one place."""
        objective = self.objective
        if order == 2:
            parts: Sequence[Array] = objective.derivatives(frame, query.x)
        else:
            parts = objective.first_order(frame, objective.raw_first_order(frame, query.x))
            parts = parts[: 2 + self.gives_model]
        return Derivatives(query.x, *(query.sign * part for part in parts))

    def lane_bytes(self, order: int) -> int:
        """At least the memory that one evaluation takes."""
        return self.objective.footprint(order) * self.objective.blank.lower.dtype.itemsize

    def lanes(self, order: int) -> int:
        """The rows of a block on a CPU."""
        data = sum(array.size for array in self.objective.blank.data)
        numbers = max(_BLOCK_NUMBERS, _PER_DATUM * data)
        lanes = min(power_of_two(numbers / self.costs[order]), _MOST_LANES)
        if self.objective.has_open_loop or self.calls_python:
            lanes = max(lanes, _LANES_FOR_SMALL_CALLS)
        return min(lanes, Hardware.current().lanes_that_fit(self.lane_bytes(order)))

    def _effort(self, order: int) -> Effort:
        """A fit takes Hessians only to confirm its optima, which does not repay optimising them."""
        if order == 2 and self.objective.has_model and self.costs[2] < _FEW_HESSIANS:
            return "least"
        return "lean" if self.costs[order] < CHEAP else "usual"

    def compiled(self, frame: Frame, order: int) -> tuple[RowMap, Packing]:
        """`evaluate` from rows of packed queries to rows of packed derivatives, and their packing."""
        return self.keep((Query, order), lambda: self._compile(frame, order))

    def _compile(self, frame: Frame, order: int) -> tuple[RowMap, Packing]:
        d, dtype = len(frame.lower), frame.lower.dtype
        queries = Packing.of(Query.at(np.zeros((d, 1), dtype)))

        @jax.jit
        def of_row(frame: Frame, row: Vector) -> Derivatives:
            query = Query(row[:d], row[d : 2 * d], row[-2], row[-1] > 0)
            return jax.tree.map(lambda a: a[..., None], self.evaluate(frame, query, order))

        packing = Packing.of(of_row.eval_shape(frame, jax.ShapeDtypeStruct((queries.size,), dtype)))
        room = rows_of_a_call(d, order) if Hardware.current().is_host else 0
        kernel = RowMap(
            lambda frame, row: packing.pack(of_row(frame, row))[:, 0],
            min(self.lanes(order), room or math.inf),  # type: ignore[arg-type]
            lane_bytes=self.lane_bytes(order),
            room=room,
            effort=self._effort(order),
        )
        return kernel, packing
