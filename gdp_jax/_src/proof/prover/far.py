"""Prove that nothing is wanted beyond a box, on the sides that have no bound.

Bounds over an endless slab settle some functions at once. Where terms of one size compete they give ∞ - ∞, so the
far field is also seen projectively: x = centre + u / t, with u on a face of the box and t in (0, 1]. Each node is then a
power of 1 / t times a node that stays finite as t → 0, and the powers do not change which rows are zero or negative.

Reference: Morgan, Applied Mathematics and Computation 18, 77 (1986), for the projective change of variables.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.proof.kernel.records import CLEARED, FLOOR, NOTES, Flat
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.building import build
from gdp_jax._src.proof.prover.machines import MOST_IN_TURN, Machine, Rows
from gdp_jax._src.proof.prover.statement import Statement, on
from gdp_jax._src.proof.prover.writing import Written
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape import slopes
from gdp_jax._src.proof.tape.nodes import Nodes, Recorder

_MOST_NODES = 20_000
"""A larger tape is not seen projectively, as that takes a step of Python for each node."""
_PASSES, _EFFORT = 4, 3e7
"""Of propagation over a slab; and of the branch and bound on a face, as `Proof.effort` counts it."""
_GRAIN = 2**-10
"""Powers of 1 / t are multiples of this, so their sums are exact."""
_END = np.finfo(float).max


class _Scaled(NamedTuple):
    """The number `node` / tᵈᵉᵍʳᵉᵉ."""

    node: Nodes
    degree: float = 0


class _Projection:
    """A flat tape, written again on a raw one in u and t."""

    def __init__(self, flat: Flat, centre: np.ndarray, is_endless: np.ndarray) -> None:
        self.recorder = recorder = Recorder()
        self.variables = recorder.write(op.VARIABLE, np.arange(len(centre) + 1))
        self._flat, self._power_of_t = flat, functools.cache(self.variables[-1].__pow__)
        known = recorder.constants(
            flat.offset[: flat.constants], flat.offset_error[: flat.constants]
        )
        self.x = [
            self.sum([_Scaled(self.variables[j], 1), self.number(centre[j])])
            if is_endless[j]
            else _Scaled(self.variables[j])
            for j in range(len(centre))
        ]
        self._nodes = [*(_Scaled(known[i]) for i in range(flat.constants)), *self.x]
        for i in range(len(self._nodes), flat.size):
            self._nodes.append(self._written(i))
        self.outputs = [self._nodes[i] for i in flat.outputs[: flat.rows]]

    def number(self, value: float, radius: float = 0) -> _Scaled:
        return _Scaled(self.recorder.constants(value, radius))

    def _at(self, scaled: _Scaled, degree: float) -> Nodes:
        return (
            scaled.node * self._power_of_t(degree - scaled.degree)
            if degree != scaled.degree
            else scaled.node
        )

    def sum(self, terms: Sequence[_Scaled]) -> _Scaled:
        degree = max(term.degree for term in terms)
        return _Scaled(
            functools.reduce(Nodes.__add__, (self._at(term, degree) for term in terms)), degree
        )

    @staticmethod
    def product(a: _Scaled, b: _Scaled) -> _Scaled:
        return _Scaled(a.node * b.node, a.degree + b.degree)

    def _written(self, i: int) -> _Scaled:
        flat, own = self._flat, slice(*self._flat.start[i : i + 2])
        code, terms = flat.code[i], [self._nodes[j] for j in flat.terms[own]]
        if code == op.SUM:
            factors = [self.number(each, flat.blur[i] * abs(each)) for each in flat.factors[own]]
            # An offset of no more than the padding for underflow is zero, and must not set the power.
            has_offset = bool(flat.offset[i] or flat.offset_error[i] > op.TINY or not terms)
            offset = [self.number(flat.offset[i], flat.offset_error[i])] * has_offset
            return self.sum([*map(self.product, terms, factors), *offset])
        a, b = terms[:2]
        if code == op.PRODUCT:
            return self.product(a, b)
        if code == op.ABSOLUTE:
            return _Scaled(a.node.to(code), a.degree)
        if code in (op.TABLE, op.SEAM, op.RANK):
            return _Scaled(
                self._at(a, 0).choose(*(self._at(entry, 0) for entry in terms[1:-1]), code=code)
            )
        exponent = {op.SQUARE: 2, op.RECIPROCAL: -1, op.SQRT: 0.5}.get(code)
        if code in (op.POWER, op.REAL_POWER) and not flat.offset_error[power := flat.terms[own][1]]:
            exponent = flat.offset[power]
        if exponent is not None and not (exponent % _GRAIN or exponent * a.degree % _GRAIN):
            return _Scaled(a.node**exponent, exponent * a.degree)
        return a if code == op.LIMITED else _Scaled(self._at(a, 0).to(code, self._at(b, 0)))

    def machine(self, equations: Sequence[_Scaled], inequalities: Sequence[_Scaled]) -> Machine:
        """One that clears the boxes in u and t where these cannot be zero, and at most zero."""
        recorder, size = self.recorder, self.recorder.size
        pieces, rows = (
            slopes.write(recorder),
            np.array([row.node.ids for row in (*equations, *inequalities)]),
        )
        written = Written(
            recorder.tape(), size, pieces, self.variables.ids, rows, rows[:0], rows, True
        )
        count = len(self.variables.ids)
        flat = build(written, lambda b: b.flattened(b.functions, len(rows), count, count))
        tape = Rows(flat, 0, len(equations), len(inequalities))
        return Machine(on(tape, "intervals conditions propagate affine newton"), count)


class FarField:
    """What lies beyond any box round a `centre`, within `walls` of which some are infinite. Its methods may raise `NoRule`."""

    def __init__(
        self, problem: Problem, statement: Statement, walls: np.ndarray, centre: np.ndarray
    ) -> None:
        self._problem, self._statement, self._walls, self._centre = (
            problem,
            statement,
            walls,
            centre,
        )

    def _projection(self, rows: Rows) -> _Projection | None:
        is_endless = np.isinf(self._walls).any(axis=0)
        return (
            _Projection(rows.flat, self._centre, is_endless)
            if rows.flat.size <= _MOST_NODES
            else None
        )

    def _slabs(self, corners: np.ndarray) -> np.ndarray:
        slabs = []
        for side, axis in np.argwhere(np.isinf(self._walls)):
            slabs.append(self._walls.clip(-_END, _END))
            slabs[-1][1 - side, axis] = corners[side, axis]
        return np.array(slabs)

    def _is_cleared(
        self,
        corners: np.ndarray,
        rows: Rows,
        ceiling: float,
        projected: Callable[[], Machine | None],
    ) -> bool:
        slabs, is_optimum = self._slabs(corners), bool(self._problem.walls_hold and rows.has_value)
        machine = self._statement.machine(on(rows, "intervals conditions propagate"))
        settings = boxes.scaling(self._problem.box) | {
            "walls": self._walls,
            "is_optimum": is_optimum,
            "ceiling": ceiling,
        }
        left, is_left = slabs.copy(), np.ones(len(slabs), bool)
        for _ in range(_PASSES):
            found = machine.enclose(left[is_left], **settings)
            left[is_left], is_left[is_left] = found.corners, found.verdict != CLEARED
        if not is_left.any():
            return True
        # A minimum at a jump or at the edge of f's domain has no slope that vanishes.
        if (
            is_optimum
            and rows.slopes
            and (self._statement.bounds(rows, slabs[is_left]).state[:, 0] != op.SMOOTH).any()
        ):
            return False
        faces = np.argwhere(np.isinf(self._walls))[is_left]
        return (whole := projected()) is not None and all(
            self._clears(whole, corners, *face) for face in faces
        )

    def _clears(self, machine: Machine, corners: np.ndarray, side: int, axis: int) -> bool:
        """Whether it leaves nothing of the cone through one face."""
        offset = self._centre * np.isinf(self._walls).any(axis=0)
        face = np.column_stack([corners - offset, [0, 1]])
        face[:, :-1] += (
            [[-1], [1]] * np.spacing(np.abs(face[:, :-1]) + np.abs(offset)) * (offset != 0)
        )
        box = Box.from_bounds(face[0], face[1], np.float64)
        # The face is moved in by its rounding, so that no gap is left between the box and the cone.
        face[:, axis] = face[side, axis] - (2 * side - 1) * 4 * np.spacing(
            abs(corners[side, axis]) + abs(offset[axis])
        )
        row = np.append(face, np.zeros(NOTES))
        row[face.size + FLOOR] = -np.inf
        settings = boxes.scaling(box) | {"blame_weight": 1, "quota": _EFFORT, "most": MOST_IN_TURN}
        return not len(machine.explore(row[None], **settings)[0])

    @functools.cached_property
    def _for_points(self) -> tuple[Rows, Callable[[], Machine | None]]:
        rows = self._statement.first if self._problem.field.order else self._statement.values
        return rows, functools.cache(functools.partial(self._where_zero, rows))

    def _where_zero(self, rows: Rows) -> Machine | None:
        if not (seen := self._projection(rows)):
            return None
        outputs = seen.outputs[rows.has_value :]
        if rows.slopes and self._problem.walls_hold:  # On a wall the slope need not vanish.
            for side, axis in np.argwhere(np.isfinite(self._walls)):
                gap = seen.sum([seen.x[axis], seen.number(-self._walls[side, axis])])
                outputs[axis] = seen.product(outputs[axis], gap)
        count = len(outputs) - rows.inequalities
        return seen.machine(outputs[:count], outputs[count:])

    @functools.cached_property
    def _for_zeros(self) -> tuple[Rows, Callable[[], Machine | None]]:
        rows = self._statement.residuals
        return rows, functools.cache(functools.partial(self._where_zero, rows))

    def has_no_point(self, corners: np.ndarray, are_zeros: bool) -> bool:
        """Whether none of the problem's points lies beyond these corners; or if they `are_zeros`, no zero of its residuals."""
        rows, projected = self._for_zeros if are_zeros else self._for_points
        return self._is_cleared(corners, rows, np.inf, projected)

    def is_above(self, corners: np.ndarray, level: float) -> bool:
        """Whether `sign * f` exceeds a level at every feasible place beyond these corners."""
        rows = self._statement.values

        def projected() -> Machine | None:
            if not (seen := self._projection(rows)):
                return None
            value, *limits = seen.outputs
            excess = seen.sum([value, seen.number(-level)])
            return seen.machine(limits[: rows.equations], [excess, *limits[rows.equations :]])

        return self._is_cleared(corners, rows, level, projected)
