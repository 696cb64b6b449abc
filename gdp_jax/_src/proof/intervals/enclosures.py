"""Bounds on an objective and its derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.checks import check_integer
from gdp_jax._src.base.numerics import full_precision, own_settings, take
from gdp_jax._src.base.shapes import Arguments, Function, Point
from gdp_jax._src.model.problem import Box, Frame, Objective
from gdp_jax._src.model.problem.box import is_array
from gdp_jax._src.model.problem.objective import Derived, prepare, with_gradient, with_hessian
from gdp_jax._src.model.problem.tracing import trace
from gdp_jax._src.model.programs.complex_numbers import (
    InRealParts,
    has_complex_steps,
    without_formula,
)
from gdp_jax._src.model.programs.program import Program, run
from gdp_jax._src.model.programs.reading import kept_call, read
from gdp_jax._src.proof.intervals.arithmetic import negative
from gdp_jax._src.proof.intervals.bounds import (
    PARTIAL,
    SMOOTH,
    VOID,
    Bounds,
    NoRule,
    choose,
    of_box,
    tightened,
    why_rounding_is_unknown,
)
from gdp_jax._src.proof.intervals.interpreter import Evaluated, evaluate
from gdp_jax._src.proof.intervals.stand_ins import stand_ins
from gdp_jax._src.proof.numpy_backend.interpreter import NumpyMap

_BRANCHING = {"select_n", "cond", "max", "min", "abs", "clamp", "reduce_max", "reduce_min"}


def _in_real_parts(program: Program, frame: Frame, x: Array) -> list[Array]:
    inputs = *jax.tree.leaves(frame), x
    return run(program.block, program.constants, inputs, InRealParts().overrides)


def bounded_program(program: Program, blank: Frame) -> Program:
    """A final program of a frame and x, in the form that suits bounds."""
    if has_complex_steps(program):
        program = Derived(functools.partial(_in_real_parts, program), blank).program
    program = program.without_repeats()
    if name := without_formula(program):
        raise NoRule(name)
    return program


def _derive(objective: Objective, order: int) -> Program:
    """f, without the search's sign, and its derivatives up to `order`."""

    def value(frame: Frame, x: Array) -> Array:
        unsigned = frame._replace(sign=np.ones((), x.dtype))
        return objective.unopened(unsigned, x, stand_ins(objective.fixed))

    def derived(first: str) -> Program:
        function = with_gradient(value, first)
        if not order:
            function = (
                (lambda *at: with_gradient(value, first)(*at)[0]) if first == "given" else value
            )
        function = with_hessian(function, objective.modes[1]) if order == 2 else function
        is_tried = first == objective.modes[0]
        found = Derived(function, objective.blank) if is_tried else objective.checked(function)
        return bounded_program(found.program, objective.blank)

    if order == 2 and not objective.has_hessian:
        raise NoRule("a second derivative that JAX can only take by differences")
    # Across a branch, reverse mode adds up shares of both sides, so its bounds always hold zero.
    branches = any(step.name in _BRANCHING for step in objective.value_program.block.walk())
    if order and branches and objective.field.order:
        try:
            return derived("forward")
        except TypeError:  # A custom_vjp allows no forward mode.
            pass
    return derived(objective.modes[0])


def derived_program(objective: Objective, order: int) -> Program:
    """The program that is bounded for derivatives up to `order`."""
    return objective.keep((_derive, order), lambda: _derive(objective, order))


@kept_call
def _signed(sign: Array, y: Bounds) -> Bounds:
    return tightened(choose(sign > 0, y, negative(y)))


def evaluated_on(
    objective: Objective,
    frame: Frame,
    lower: Array,
    upper: Array,
    order: int,
    linear: bool,
    sharing: bool = False,
) -> Evaluated:
    """As `bounds_on`, with the bounds on each step of the way."""
    program = derived_program(objective, order)
    found = evaluate(program, jax.tree.leaves(frame), of_box(lower, upper, linear), sharing)
    return found._replace(outputs=[_signed(frame.sign, y) for y in found.outputs])


def bounds_on(
    objective: Objective, frame: Frame, lower: Array, upper: Array, order: int, linear: bool
) -> list[Bounds]:
    """Bounds over one box on `sign * f` and its derivatives up to `order`, in the units of x."""
    return evaluated_on(objective, frame, lower, upper, order, linear).outputs


class Range(NamedTuple):
    """Each entry is from `low` to `high` wherever it is defined in the box."""

    low: Array
    high: Array


class Enclosure(NamedTuple):
    """Bounds over one box. Derivatives are by the flat vector of all coordinates, or None."""

    value: Range
    gradient: Range | None
    hessian: Range | None
    smooth: Array
    """True only if all of these are defined and continuous in the whole box."""
    defined: Array
    """True only if all of these are defined in the whole box."""
    undefined: Array
    """True only if f is NaN in the whole box."""


def enclose(
    f: Function, like: Point, args: Arguments = (), *, order: int = 2
) -> Callable[[Point, Point], Enclosure]:
    """A function `(lower, upper)` that bounds `f(x, *args)` and its derivatives over a box.

    Args:
        f: A JAX function that returns a scalar.
        like: Any x, which gives the structure and shapes.
        args: Extra arguments of f.
        order: The highest derivative: 0, 1 or 2.

    Returns:
        A pure function for `jit` and `vmap`. Its bounds are rounded outward. Called on plain
        numbers, it compiles nothing.

    Raises:
        NoRule: If f has an operation that cannot be bounded, or the devices are TPUs.

    >>> bounds = enclose(lambda x: x * jnp.exp(-x), 0.0)(0.9, 1.1)
    >>> bool(bounds.gradient.low[0] < 0 < bounds.gradient.high[0]), bool(bounds.hessian.high[0, 0] < 0)
    (True, True)
    """
    check_integer("order", order, 0, 2)
    if reason := why_rounding_is_unknown():
        raise NoRule(reason)
    corners = (
        jax.tree.map(lambda x, c=c: np.full(np.shape(x), c), like, is_leaf=is_array) for c in (0, 1)
    )
    box = Box.from_bounds(next(corners), next(corners), jax.dtypes.canonicalize_dtype(float))
    jaxpr = trace(f, box, args)
    with own_settings():
        program = read(jaxpr)
        objective = prepare(jaxpr, program, box)
        frame = objective.frame(program, box, 1)

    def flat(x: Point) -> Array:
        leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(x, is_leaf=is_array)]
        if tuple(leaf.shape for leaf in leaves) != box.layout.shapes:
            raise ValueError(f"the corners of a box must have the shapes {box.layout.shapes}")
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    def of_corners(frame: Frame, corners: Array) -> Enclosure:
        parts = bounds_on(objective, frame, corners[0], corners[1], order, linear=True)
        value, *others = (Range(part.low, part.high) for part in parts)
        gradient, hessian = [*others, None, None][:2]
        worst = jnp.stack([part.state.max() for part in parts]).max()
        void = parts[0].state >= VOID
        return Enclosure(value, gradient, hessian, worst == SMOOTH, worst < PARTIAL, void)

    with own_settings():
        in_numpy = NumpyMap(of_corners, frame, np.array([[box.lower, box.upper]]))

    @full_precision
    def bounds(lower: Point, upper: Point) -> Enclosure:
        corners = jnp.stack([flat(lower), flat(upper)])
        if isinstance(corners, jax.core.Tracer):
            return of_corners(frame, corners)
        if not (corners[0] <= corners[1]).all():
            raise ValueError(f"lower must not be above upper, nor NaN: {lower} and {upper}")
        return take(in_numpy(frame, np.asarray(corners)[None], 1), 0)

    return bounds
