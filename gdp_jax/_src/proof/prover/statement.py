"""A problem as the kernel sees it: tapes of its functions and their derivatives, and lists of contractors for them.

Roots, stationary points, optima and constrained points differ only here.
"""

import enum
import functools
from collections.abc import Callable

import numpy as np

from gdp_jax._src.model.geometry.surface import OnManifold
from gdp_jax._src.model.problem import Frame, Problem
from gdp_jax._src.model.problem.evaluator import Evaluator
from gdp_jax._src.proof.kernel.records import Flat
from gdp_jax._src.proof.prover.building import Builder, build
from gdp_jax._src.proof.prover.machines import Bounds, Machine, Rows, Steps
from gdp_jax._src.proof.prover.writing import Given, Written
from gdp_jax._src.proof.tape.operations import NoRule


class Strength(enum.IntEnum):
    """How much is done with each box. More takes fewer boxes, at a higher cost for each."""

    NEWTON = 0
    PROGRAMS = 1
    SHAVING = 2


_CONTRACTORS = {
    Strength.NEWTON: "propagate affine newton",
    Strength.PROGRAMS: "propagate affine newton programs",
    Strength.SHAVING: "propagate shave affine newton programs",
}


def on(rows: Rows, names: str) -> Steps:
    """Contractors that all work on one tape."""
    return tuple((name, rows) for name in names.split())


def why_not_covered(problem: Problem) -> str:
    """Why no proof can be tried, whatever f is; empty if one can."""
    return "proofs do not cover rigid motions" if problem.space.cluster_shape else ""


class Statement:
    """Each tape is built when it is first needed. Any of them may raise `NoRule`."""

    def __init__(self, written: Written, dimension: int, is_system: bool, equations: int) -> None:
        """Of the constraints, the first are `equations`."""
        self._written, self.dimension, self.is_system = written, dimension, is_system
        self.constraints = (len(written.variables) - dimension) // 2
        self._roles = (
            (0, dimension, 0) if is_system else (1, equations, self.constraints - equations)
        )
        self._machines: dict[Steps, Machine] = {}
        self._derivatives: dict[int, Rows] = {}

    def _flat(
        self,
        outputs: Callable[[Builder], list[np.ndarray]],
        rows: int = 0,
        with_multipliers: bool = False,
    ) -> Flat:
        d = self.dimension
        variables = d + 2 * self.constraints * with_multipliers
        return build(
            self._written, lambda b: b.flattened(np.concatenate(outputs(b)), rows, d, variables)
        )

    @functools.cached_property
    def values(self) -> Rows:
        """f and the constraints, or a system's equations."""
        return Rows(self._flat(lambda b: [b.functions], len(self._written.functions)), *self._roles)

    @functools.cached_property
    def residuals(self) -> Rows:
        """Those of a sum of squares, as equations."""
        count = len(self._written.outputs)
        return Rows(self._flat(lambda b: [b.outputs], count), 0, count)

    @functools.cached_property
    def first(self) -> Rows:
        """The tape that the first contractors work on. Without constraints, f's slopes follow f."""
        if self.is_system or self.constraints:
            return self.values
        d = self.dimension
        return Rows(
            self._flat(lambda b: [b.functions, b.derivatives(b.functions, d)], 1 + d), 1, slopes=d
        )

    @functools.cached_property
    def slopes(self) -> Rows:
        """Those of f alone."""
        d = self.dimension
        return Rows(self._flat(lambda b: [b.derivatives(b.functions, d)], d), slopes=d)

    @functools.cached_property
    def balance(self) -> Rows:
        """f, the constraints and the Lagrangian's slopes; then the gradient of each function; then the multipliers and their switches."""
        d = self.dimension

        def outputs(b: Builder) -> list[np.ndarray]:
            return [
                b.functions,
                b.derivatives(b.lagrangian, d),
                b.derivatives(b.functions, d),
                b.variables[d:],
            ]

        return Rows(self._flat(outputs, 1 + self.constraints + d, True), *self._roles, d)

    @functools.cached_property
    def curvature(self) -> Rows:
        """The Lagrangian; its slopes and the constraints, or a system's equations; and the gradient of each of those."""

        def outputs(b: Builder) -> list[np.ndarray]:
            d = self.dimension
            field = (
                b.functions
                if self.is_system
                else np.append(b.derivatives(b.lagrangian, d), b.functions[1:])
            )
            return [b.lagrangian, field, b.derivatives(field, d)]

        return Rows(self._flat(outputs, with_multipliers=True))

    def derivatives(self, order: int) -> Rows:
        """The `values`, then the gradient of each, and so on up to that order."""

        def outputs(b: Builder) -> list[np.ndarray]:
            parts = [b.functions]
            for _ in range(order):
                parts.append(b.derivatives(parts[-1], self.dimension))
            return parts

        if order not in self._derivatives:
            self._derivatives[order] = Rows(self._flat(outputs))
        return self._derivatives[order]

    def machine(self, steps: Steps, dimension: int = 0) -> Machine:
        """The one that applies a list, to boxes in x unless they have another dimension."""
        if steps not in self._machines:
            self._machines[steps] = Machine(steps, dimension or self.dimension)
        return self._machines[steps]

    def bounds(self, rows: Rows, corners: np.ndarray, is_linear: bool = False) -> Bounds:
        """On the outputs of a tape, over boxes in all its variables. Affine forms sharpen them if it `is_linear`."""
        return self.machine(
            on(rows, "intervals" + " affine" * is_linear), rows.flat.variables
        ).enclose(corners)

    @property
    def choices(self) -> list[Strength]:
        """The strengths that are worth a trial, the likeliest first and the lightest last. Shaving seldom pays on a gradient."""
        if self.constraints:
            return [Strength.SHAVING, Strength.PROGRAMS]
        both = [Strength.SHAVING, Strength.PROGRAMS]
        return [*(both if self.is_system else reversed(both)), Strength.NEWTON]

    def strategy(self, strength: int, is_optimum: bool, needs_value: bool = True) -> Machine:
        """The list that clears boxes."""
        names = _CONTRACTORS[Strength(strength)]
        steps = on(self.first if needs_value else self.slopes, f"intervals conditions {names}")
        if self.constraints:
            steps += on(self.first, "blame" * (is_optimum and "programs" in names))
            steps += on(
                self.balance, "intervals multipliers intervals conditions propagate affine newton"
            )
        return self.machine(steps)

    def on_values(self, is_thorough: bool) -> Machine:
        """A list that knows no derivatives: it bounds f, and clears what is not feasible."""
        return self.machine(
            on(
                self.values,
                "intervals conditions" + " propagate affine newton programs" * is_thorough,
            )
        )

    def on_multipliers(self) -> Machine:
        """A list that bounds them."""
        return self.machine(on(self.balance, "intervals multipliers intervals"))


class _Shelf:
    """An evaluator's tape, and its statement for the latest data."""

    def __init__(self) -> None:
        self.latest: tuple[Given, Written, Statement] | None = None


def statement_for(evaluator: Evaluator, frame: Frame) -> Statement:
    """That of a call. New values of real data are put into the tape that was written for the old."""
    objective, shelf = evaluator.objective, evaluator.keep(_Shelf, _Shelf)
    programs, equations = [objective.lifted], 0
    if isinstance(evaluator, OnManifold) and evaluator.lifted_constraint:
        programs, equations = [*programs, evaluator.lifted_constraint], evaluator.equations
    given, written = Given.of(frame, programs), None
    if shelf.latest and (latest := shelf.latest)[0].others == given.others:
        if latest[0].reals.tobytes() == given.reals.tobytes():
            return latest[2]
        written = None if latest[1].has_read_data else latest[1].with_data(given)
    if objective.has_solver:
        raise NoRule("the loop of an adaptive solver")
    written = written or Written.of(evaluator, programs, given)
    statement = Statement(written, len(objective.free), not objective.field.order, equations)
    shelf.latest = given, written, statement
    return statement


def statement_of(problem: Problem) -> Statement:
    """That of a problem."""
    return statement_for(problem.evaluator, problem.frame)
