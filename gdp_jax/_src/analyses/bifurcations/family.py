"""F(x, p) as d equations in d + 1 coordinates, and the square systems whose roots mark its branches.

A place z holds the free coordinates of x, and then p. A `unit` place is the same by the family's `Ruler`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.analyses.bifurcations.ruler import Ruler
from gdp_jax._src.base.shapes import Arguments, Function, Matrix, Rows, Scalar, Vector
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.model.problem.system import System, equations
from gdp_jax._src.model.programs.inline import as_read
from gdp_jax._src.points.survey.survey import on_faces
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.machines import Bounds
from gdp_jax._src.proof.prover.statement import Statement, statement_of
from gdp_jax._src.proof.tape.operations import SMOOTH, VOID, NoRule

_BY_MINORS = 5
"""Up to this order a determinant is a sum of products, which has bounds. Its cost doubles with each order."""
_FACE_SAMPLES = 32
_MOST_BOXES, _LEAST_SWEEP = 50_000, 64
"""The check that F is smooth examines at most so many boxes, and cuts them until it has so many at once."""


def _determinant(matrix: Matrix) -> Scalar:
    d = len(matrix)
    if d > _BY_MINORS:
        return jnp.linalg.det(matrix)
    minors: dict[tuple[int, ...], Scalar] = {(column,): matrix[0, column] for column in range(d)}
    for row in range(1, d):
        for columns in itertools.combinations(range(d), row + 1):
            terms = (
                matrix[row, c] * minors[columns[:i] + columns[i + 1 :]]
                for i, c in enumerate(columns)
            )
            minors[columns] = functools.reduce(lambda total, term: term - total, terms)
    return minors[tuple(range(d))]


class Roughness(NamedTuple):
    """What bounds say of the smoothness of F wherever it vanishes."""

    is_known: bool
    """Whether F has bounds at all."""
    place: np.ndarray | None = None
    """One near which it may not be smooth."""


class Family:
    """A user's F(x, p, *args) in a box."""

    def __init__(self, f: Function, states: Box, box: Box, args: Arguments) -> None:
        self._f, self.states, self.box, self.args = f, states, box, args
        self.problem = Problem.create(self._padded, box.lower, box.upper, args, sort=System)
        self.tolerances, self.dimension = self.problem.tolerances, states.dimension
        self.ruler = Ruler.even(box)
        self.outer = self._outer()
        """(2, d + 1): the corners of the box in which branches are followed."""

    @property
    def walls(self) -> Rows:
        """Those corners as unit places."""
        return self.ruler.unit(self.outer)

    def _field(self, z: Vector, args: Arguments) -> Vector:
        states, is_free = self.states, self.states.full_lower < self.states.full_upper

        def every(whole: Vector) -> Vector:
            return equations(self._f, states.layout, (whole[-1], *args), whole[:-1])

        if is_free.all():
            return as_read(every, z)(z)
        entries, is_free = iter(z), np.append(is_free, True)
        like = np.append(states.full_lower, self.box.lower[-1:])
        whole = jnp.stack(
            [next(entries) if own else v for own, v in zip(is_free, like, strict=True)]
        )
        field = as_read(every, jnp.asarray(like), ~is_free)(whole)
        return jnp.stack([field[int(i)] for i in states.free])

    def _padded(self, z: Vector, *args: Arguments) -> Vector:
        return jnp.append(self._field(z, args), 0)

    def on_face(self, y: Vector, order: Vector, place: Scalar, *args: Arguments) -> Vector:
        """F where one coordinate is at `place`, and y holds the others. All faces share one program.

        `order` is negative for the coordinates before that one, and positive for those after it.
        """
        rest = jnp.where(order < 0, jnp.pad(y, (0, 1)), jnp.pad(y, (1, 0)))
        return self._field(jnp.where(order == 0, place, rest), args)

    def at_folds(self, z: Vector, *args: Arguments) -> Vector:
        """F, and the determinant of its Jacobian by x."""

        def twice(x: Vector) -> tuple[Vector, Vector]:
            return (self._field(jnp.concatenate([x, z[-1:]]), args),) * 2

        by_x = jax.jacrev if self.problem.objective.modes[1] == "reverse" else jax.jacfwd
        jacobian, field = by_x(twice, has_aux=True)(z[:-1])
        return jnp.append(field, _determinant(jacobian))

    def place(self, unit: np.ndarray) -> np.ndarray:
        """z, which may lie just outside the box."""
        return self.ruler.place(unit)

    def linearised(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F at a unit place, and its Jacobian (d, d + 1) by z itself."""
        problem = self.problem
        _, field, jacobian = problem.objective.raw_derivatives(
            problem.frame, problem.real(self.place(unit))
        )
        return np.asarray(field, float)[:-1], np.asarray(jacobian, float)[:-1]

    def in_units(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F, and its Jacobian by unit places, in which anything that is not finite is zero."""
        field, jacobian = self.linearised(unit)
        return field, np.nan_to_num(jacobian * self.ruler.rates(unit), posinf=0, neginf=0)

    def _outer(self) -> Rows:
        """Each face moves out a little, unless F is undefined there. A branch that lies in one is then inside."""
        box, random = self.box, np.random.default_rng(0)
        own, margin = on_faces(box, random, _FACE_SAMPLES), self.tolerances.distinct * box.width
        outward = np.array([-1, 1])[:, None, None, None] * np.diag(margin)[:, None]
        here, beyond = np.isfinite(self.problem.gradients(np.stack([own, own + outward]))[0])
        moves = (beyond >= here).all(axis=2) & here.any(axis=2)
        return self.problem.real([box.lower - margin * moves[0], box.upper + margin * moves[1]])

    @functools.cached_property
    def _statement(self) -> Statement | None:
        try:
            return statement_of(self.problem)
        except NoRule:
            return None

    def _bounds(self, corners: Rows) -> Bounds:
        """On F, its padding and their gradients."""
        assert self._statement
        return self._statement.bounds(self._statement.derivatives(1), corners)

    def _may_vanish(self, corners: Rows, rough: bool) -> np.ndarray:
        """In which boxes F may. If `rough`, it or its Jacobian must also be in doubt of being continuous."""
        found = self._bounds(corners)
        is_apart = ((found.low > 0) | (found.high < 0) | (found.state == VOID))[
            :, : self.dimension
        ].any(axis=1)
        return ~is_apart & ((found.state > SMOOTH).any(axis=1) | (not rough))

    def suspects(
        self, corners: Rows, is_late: Callable[[], bool], rough: bool = False
    ) -> Rows | None:
        """The centres of small parts of a box in which F may vanish, or also be `rough`. None if it has no bounds."""
        if not self._statement:
            return None
        left, examined, ruler = self.problem.real(corners)[None], 0, self.ruler
        core = np.where(ruler.centre == 0, np.fmin(ruler.knee / self.box.width, 1), 1)
        box = dataclasses.replace(self.box, core=core)
        while len(left := left[self._may_vanish(left, rough)]):
            examined += len(left)
            can_cut = boxes.cuttable(box, left).any(axis=1).all()
            if examined > _MOST_BOXES or not can_cut or is_late():
                break
            for _ in range(max(int(np.log2(_LEAST_SWEEP / len(left))), 1)):
                left = boxes.halves(box, left, boxes.spans(box, left).argmax(axis=1))
        return boxes.centres(left)

    def roughness(self, is_late: Callable[[], bool]) -> Roughness:
        """A branch can end, or turn back unseen, where F is not smooth."""
        places = self.suspects(self.outer, is_late, rough=True)
        return Roughness(False) if places is None else Roughness(True, *places[:1])

    def is_root_on_face(self, unit: np.ndarray) -> bool:
        """Whether a root that seems to be just outside the box is also one on its face, but for rounding."""
        inside = unit.clip(0, 1)
        (field, jacobian), z = self.linearised(inside), self.problem.real(self.place(inside))
        rates, tolerances = self.ruler.rates(inside), self.tolerances
        blur = np.abs(jacobian) @ np.where(inside == unit, tolerances.negligible * rates, 0)
        if self._statement:
            blur += np.ptp(self._bounds(boxes.around(z[None], 0 * z)).ends[0], axis=0)[
                : self.dimension
            ]
        else:
            blur += tolerances.eps * np.abs(jacobian) @ rates
        return not (np.abs(field) > blur).any()
