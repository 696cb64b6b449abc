"""The user's function on flat vectors, differentiated and compiled once for each form."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import A, computed_once
from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.shapes import (
    EitherMatrix,
    EitherScalar,
    EitherVector,
    Jaxpr,
    Kernel,
    Matrix,
    Scalar,
    Vector,
)
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem.box import ZOOM_MARGIN, Box
from gdp_jax._src.model.problem.fields import GRADIENT, Field
from gdp_jax._src.model.problem.foreign import Bridge
from gdp_jax._src.model.problem.tracing import scalar
from gdp_jax._src.model.programs import inspection
from gdp_jax._src.model.programs.forgetting import forget_bodies
from gdp_jax._src.model.programs.lifting import Lifted
from gdp_jax._src.model.programs.program import Program, bind, run
from gdp_jax._src.model.programs.reading import read

T = TypeVar("T")

_CACHE_SIZE = 16
_LARGE_GRADIENT = 10_000
"""Above this cost, a CPU makes a Hessian faster column by column than all at once."""
_PASSES, _OVERHEAD, _PER_COORDINATE, _PER_ENTRY = 4, 300, 60, 30
"""Costs in numbers computed: a gradient is this many values, and a step adds the rest round it."""
_LONG_LOOP, _SOLVER_TURNS = 300, 16
"""A program of more steps that has a `while_loop` is taken for an adaptive solver's, and for this many times as costly as another."""
_STORED = dict.fromkeys(("sin", "cos"), lambda step, x: computed_once(bind(step, x)))
"""XLA takes these for cheap, and would compute them again for each entry of a Hessian."""


class Frame(NamedTuple):
    """All that may change between searches without a new compilation."""

    lower: EitherVector
    upper: EitherVector
    walls: EitherMatrix
    """The corners again, but infinite in coordinates along which x may leave the box."""
    full: EitherVector
    """A whole point, which gives the fixed coordinates their values."""
    data: list[EitherScalar]
    """The numbers in f and `args`."""
    sign: EitherScalar
    """The searches see `sign * f`."""
    eps: EitherScalar
    constraint: Sequence[Array] = ()
    """The numbers in the constraint, if there is one."""
    max_gap: EitherScalar | None = None
    """The gap between particles beyond which a run is given up."""
    scales: EitherVector | None = None
    """For a system of equations, the factor by which the searches see each; else None."""
    core: EitherVector | None = None
    """That of the box. f's own program is not given it."""
    field: Field = GRADIENT

    @classmethod
    def of(cls, lower: Vector, upper: Vector) -> "Frame":
        """The frame of a function that holds its own data."""
        one, eps = jnp.asarray([1, jnp.finfo(lower.dtype).eps], lower.dtype)
        return cls(lower, upper, jnp.stack([lower, upper]), lower, [], one, eps)

    def without_data(self) -> "Frame":
        """The box alone, which has one shape for all functions of a dimension."""
        core = np.ones(self.lower.shape, self.lower.dtype) if self.core is None else self.core
        return self.for_f()._replace(full=self.lower, data=[], scales=None, core=core)

    def for_f(self) -> "Frame":
        """The parts that f's own program is given."""
        return self._replace(constraint=(), max_gap=None, core=None)

    @property
    def factor(self) -> EitherScalar:
        """That by which the searches see what the user's function returns."""
        return self.sign if self.scales is None else self.scales

    @property
    def tolerances(self) -> Tolerances:
        """Those for the rounding unit of f."""
        return Tolerances(self.eps)

    @property
    def width(self) -> Vector:
        """The box's side lengths."""
        return self.upper - self.lower

    @property
    def has_floor(self) -> EitherScalar:
        """False for the frame of `Problem.without_floor`."""
        assert self.core is not None
        return self.core.any()

    def zoom(self, x: Vector) -> Vector:
        """As `Box.zoom`."""
        assert self.core is not None
        return jnp.minimum(ZOOM_MARGIN * (jnp.abs(x) / self.width + self.core), 1)

    def seen_from(self, x: Vector) -> "Frame":
        """As `Box.seen_from`. The walls stay."""
        return self._replace(lower=0 * self.lower, upper=self.width * self.zoom(x))


Function = Callable[[Frame, Array], PyTree]


def with_gradient(value: Function, mode: str) -> Function:
    """A function that gives the value and the gradient. In the mode "given", `value` is the gradient."""
    if mode == "given":
        return lambda frame, x: ((0 * (field := value(frame, x))).sum(), field)
    if mode == "reverse":
        return jax.value_and_grad(value, argnums=1)
    forward = jax.jacfwd(lambda frame, x: (value(frame, x),) * 2, argnums=1, has_aux=True)
    return lambda frame, x: forward(frame, x)[::-1]


def with_hessian(gradient: Function, mode: str) -> Function:
    """A function that gives the value, the gradient and the Hessian."""

    def derivatives(frame: Frame, x: Array) -> tuple[Array, Array, Array]:
        def slope(y: Array) -> tuple[Array, tuple[Array, Array]]:
            both = gradient(frame, y)
            return both[1], both

        if mode == "columns":
            # What the columns share is computed once and stays in the cache.
            _, column, both = jax.linearize(slope, x, has_aux=True)
            return *both, jax.lax.map(column, jnp.eye(len(x), dtype=x.dtype)).T
        hessian, both = (jax.jacfwd if mode == "forward" else jax.jacrev)(slope, has_aux=True)(x)
        return *both, hessian

    return derivatives


def by_differences(gradients: Callable[[A], Sequence[A]], frame: Frame, x: A) -> tuple[A, A, A]:
    """The value, the gradient and its derivative by x, from the first two at rows of places. It works on NumPy and JAX arrays.

    The places lie on both sides of x, and one side will do where f is undefined on the other.
    """
    xp, steps = x.__array_namespace__(), frame.tolerances.difference_step * frame.width / 8
    values, slopes = gradients(xp.vstack([x, x + xp.diag(steps), x - xp.diag(steps)]))
    ahead, behind = xp.split(slopes[1:] - slopes[0], 2)
    ahead = xp.where(xp.isfinite(ahead), ahead, -behind)
    behind = xp.where(xp.isfinite(behind), behind, -ahead)
    return values[0], slopes[0], (ahead - behind).T / (2 * steps)


class Derived:
    """A function of a frame and a point, traced to a final program."""

    def __init__(self, function: Function, frame: Frame) -> None:
        jaxpr = jax.make_jaxpr(function)(frame, frame.lower)
        self.cost, self.footprint = inspection.cost(jaxpr.jaxpr), inspection.footprint(jaxpr.jaxpr)
        self.primitives = inspection.primitives(jaxpr.jaxpr)
        self.program = read(jaxpr, final=True)
        self._call = jax.jit(self._run)

    def _run(self, frame: Frame, x: Array) -> tuple[Array, ...]:
        inputs = *jax.tree.leaves(frame), x
        return tuple(run(self.program.block, self.program.constants, inputs, _STORED))

    def __call__(self, frame: Frame, x: Array) -> tuple[Array, ...]:
        return self._call(frame.for_f(), x)


class Differentiable(Protocol):
    """What the steps of a search need of f. Derivatives are in units of the box's sides."""

    def gradient(self, frame: Frame, x: Vector) -> tuple[Scalar, Vector]: ...

    def derivatives(self, frame: Frame, x: Vector) -> tuple[Scalar, Vector, Matrix]: ...


class Costed(Protocol):
    """What is known of the work of an evaluation with derivatives of order 1 or 2."""

    @property
    def costs(self) -> dict[int, int]: ...

    def lane_bytes(self, order: int) -> int: ...


def forward_mode(gradient_cost: float, gradient_bytes: float, dimension: int) -> str:
    """Whether to make a Hessian's columns all at once, or one by one as that is quicker or must fit."""
    hardware = Hardware.current()
    is_large = gradient_cost > _LARGE_GRADIENT and hardware.is_cpu
    is_tight = hardware.lanes_that_fit(gradient_bytes * dimension) == 1
    return "columns" if is_large or is_tight else "forward"


def _coarsest_eps(program: Program) -> float:
    """The greatest rounding unit of anything that is computed from x. Data are exact as they stand."""
    varies = program.block.dependents(program.block.inputs)
    types = {
        each.dtype
        for step in program.block.walk()
        if varies.intersection(step.outputs)
        for each in step.types[1]
    }
    return max(
        (float(jnp.finfo(t).eps) for t in types if jnp.issubdtype(t, jnp.inexact)), default=0
    )


class Compilations:
    """The owner of compiled code, which is freed with it."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, made once for each key."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def of_row(self, function: Callable[..., PyTree], *static: Hashable) -> Kernel:
        """`function(self, frame, *static, shared, row)` as one of `((frame, shared), row)`."""
        return lambda shared, row: function(self, shared[0], *static, shared[1], row)

    def kernel(
        self, function: Callable[..., PyTree], lanes: int, *static: Hashable, lane_bytes: int = 0
    ) -> RowMap:
        """`of_row`, compiled for blocks of rows."""
        key = (function, lanes, static)
        return self.keep(
            key, lambda: RowMap(self.of_row(function, *static), lanes, lane_bytes=lane_bytes)
        )


class Objective(Compilations):
    """f and its derivatives by the free coordinates, in units of the box's sides."""

    field: Field = GRADIENT
    flat = staticmethod(scalar)
    """The user's function on a flat vector, with a check of what it returns."""
    bridge_type = Bridge
    has_model = False
    """Whether its first order comes with a model of the Hessian."""
    choices: tuple[tuple[str, str], ...] = (
        ("reverse", "forward"),
        ("reverse", "reverse"),
        ("forward", "forward"),
        ("reverse", "differences"),
        ("forward", "differences"),
    )
    """Ways to the gradient and from there to the Hessian, the best first."""

    def __init__(
        self, jaxpr: Jaxpr, program: Program, box: Box, bridge: Bridge | None = None
    ) -> None:
        super().__init__()
        self.rules, self.free, self.lifted = program.rules, box.free, Lifted(program)
        self.output_size = jaxpr.out_avals[0].size
        self.fixed = program.fixed
        """The program's slots that do not depend on x."""
        self.eps, self.narrow_type = inspection.precision(jaxpr.jaxpr, box.lower.dtype)
        self.coarsest_eps = max(self.eps, _coarsest_eps(program))
        """Bounds are on exact arithmetic, and JAX's is as coarse as the narrowest type that it computes from x."""
        self.eps = max(self.eps, bridge.eps) if bridge else self.eps
        d, shapes = box.dimension, functools.partial(self.frame, program, box, 1)
        self.blank: Frame = jax.eval_shape(shapes)
        """A frame of shapes, for tracing."""
        self._value = Derived(self.unopened, self.blank)
        names = [step.name for step in self._value.program.block.walk()]
        self.has_open_loop = "while" in names
        self.has_solver = self.has_open_loop and len(names) > _LONG_LOOP
        """Whether f seems to run an adaptive solver, whose steps vary greatly in number from place to place."""
        turns = _SOLVER_TURNS if self.has_solver else 1
        self.calls_python = self._value.program.calls_python
        self.value_cost = turns * self._value.cost
        self.gradient_cost = _PASSES * self.value_cost + _PER_COORDINATE * d + _OVERHEAD
        self.modes, self.highest = self._differentiate()
        self.has_hessian = self.modes[1] != "differences"
        cost = turns * self.highest.cost * (1 if self.has_hessian else 2 * d + 1)
        self.cost = (
            cost + d**3 // 8 + _PER_ENTRY * d**2 + _OVERHEAD + (bridge.cost if bridge else 0)
        )

    def frame(self, program: Program, box: Box, sign: int) -> Frame:
        """The frame of a call whose program has this objective's form."""
        real, data = box.lower.dtype.type, self.lifted.data(program)
        return Frame(
            box.lower,
            box.upper,
            box.walls,
            box.full_lower,
            data,
            real(sign),
            real(self.eps),
            field=self.field,
        )

    @property
    def value_program(self) -> Program:
        """The final program of f itself."""
        return self._value.program

    def footprint(self, order: int) -> int:
        """At least the numbers that one evaluation holds at once, with derivatives up to `order`."""
        d = len(self.free)
        if order == 1:
            return _PASSES * self._value.footprint + _PER_COORDINATE * d
        return self.highest.footprint * (1 if self.has_hessian else 2 * d + 1) + _PER_ENTRY * d**2

    def _gradient_by(self, mode: str) -> Derived:
        return self.keep(
            (with_gradient, mode), lambda: Derived(with_gradient(self.unopened, mode), self.blank)
        )

    @property
    def _gradient(self) -> Derived:
        return self._gradient_by(self.modes[0])

    def _evaluate(self, lifted: Lifted, frame: Frame, x: Array) -> Array:
        return frame.sign * self.of_output(lifted(frame.data, x, self.free, frame.full))

    def of_output(self, output: T) -> T:
        """f, from what the user's function returns: a JAX array, or nodes of a proof's tape."""
        return output

    def unopened(self, frame: Frame, x: Array) -> Array:
        """`sign * f` with its custom derivatives in place, for `Derived` to differentiate."""
        return self._evaluate(self.lifted, frame, x)

    def value(self, frame: Frame, x: Array) -> Array:
        """`sign * f` at the free coordinates x."""
        return self._value(frame, x)[0]

    def raw_first_order(self, frame: Frame, x: EitherVector) -> tuple[Array, ...]:
        """The value and the gradient, or what they are made from, in the units of x itself."""
        return self._gradient(frame, x)

    def first_order(self, frame: Frame, raw: Sequence[A]) -> tuple[A, ...]:
        """From those: the value, the gradient, and any model of the Hessian that comes with them. It works on NumPy and JAX arrays."""
        return raw[0], raw[1] * frame.width

    def gradient(self, frame: Frame, x: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        value, gradient = self._gradient(frame, x)
        return value, gradient * frame.width

    def derivatives(self, frame: Frame, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""
        value, gradient, hessian = self.raw_derivatives(frame, x)
        hessian = hessian * frame.width * frame.width[:, None]
        return value, gradient * frame.width, self.field.tidied(hessian)

    def raw_derivatives(self, frame: Frame, x: EitherVector) -> tuple[Array, ...]:
        """The same in the units of x itself."""
        return (self.highest if self.has_hessian else self._differences)(frame, x)

    def _differences(self, frame: Frame, x: Array) -> tuple[Array, ...]:
        return by_differences(jax.vmap(functools.partial(self._gradient, frame)), frame, x)

    def checked(self, function: Function) -> Derived:
        """Some custom derivatives trace in a mode that they do not support, and fail only later."""
        derived = Derived(function, self.blank)
        if self.rules:
            rows = jax.ShapeDtypeStruct((2, *self.blank.lower.shape), self.blank.lower.dtype)
            jax.jit(jax.vmap(derived, (None, 0))).lower(self.blank, rows)
        return derived

    def _highest(self, value: Function, modes: tuple[str, str]) -> Function:
        """The function that gives the Hessian, or only the gradient if that is by differences."""
        gradient = with_gradient(value, modes[0])
        if modes[1] == "differences":
            return gradient
        x = self.blank.lower
        forward = forward_mode(self.gradient_cost, self.footprint(1) * x.dtype.itemsize, x.size)
        return with_hessian(gradient, forward if modes[1] == "forward" else modes[1])

    @functools.cached_property
    def _has_only_gradients(self) -> bool:
        """Whether the gradient has a reverse rule, which bars forward mode, and a loop, which bars reverse.

        So it is with adaptive ODE solvers, on which trying each mode in turn takes many seconds.
        """
        if not any(rule.primitive.name == "custom_vjp_call" for rule in self.rules):
            return False
        return {"custom_vjp_call", "while"} <= self._gradient_by("reverse").primitives

    def _differentiate(self) -> tuple[tuple[str, str], Derived]:
        """The first modes that f allows, and the highest derivative that they give."""
        failures = []
        for modes in self.choices:
            try:
                if modes[1] == "differences":
                    return modes, self._gradient_by(modes[0])
                if not self._has_only_gradients:
                    return modes, self.checked(self._highest(self.unopened, modes))
            except Exception as error:  # Libraries refuse a mode with errors of any class.
                failures.append(error)
        raise TypeError(
            f"JAX cannot differentiate f in any mode ({failures[0]}). "
            "gdp_jax.find_expensive needs values only."
        ) from failures[0]

    def has_very_rules(self, program: Program) -> bool:
        """Whether the custom derivatives of a program of this form are the very objects that ours are."""
        # JAX copies the equations of a jitted function that it inlines, but not their parameters.
        pairs = zip(program.rules, self.rules, strict=True)
        return all(new.params is old.params for new, old in pairs)

    def _highest_of(self, lifted: Lifted) -> Function:
        """What `highest` would be traced from, for another program of this form."""
        return self._highest(functools.partial(self._evaluate, lifted), self.modes)

    def has_same_rules(self, program: Program) -> bool:
        """Whether they compute what ours do."""
        # They are new Python functions, which may have captured anything: trace them to see.
        try:
            derived = Derived(self._highest_of(Lifted(program)), self.blank)
        except Exception:  # A new objective will find the modes that work.
            return False
        return derived.program.signature == self.highest.program.signature


_cache: collections.OrderedDict[Objective, Hashable] = collections.OrderedDict()
"""Recent objectives and their forms. Several may share one, and differ in custom derivatives."""


def prepare(
    jaxpr: Jaxpr, program: Program, box: Box, sort: type[Objective] = Objective
) -> Objective:
    """The objective for a program, compiled before if possible."""
    form: Hashable = (
        sort.__name__,
        program.form,
        box.free.tobytes(),
        len(program.rules),
        Hardware.current(),
    )
    alike = [old for old in reversed(_cache) if _cache[old] == form]
    objective = next((old for old in alike if old.has_very_rules(program)), None)
    if objective is None:
        try:
            known = (old for old in alike if old.has_same_rules(program))
            objective = next(known, None) or sort(jaxpr, program, box)
        finally:
            if program.rules:  # They are the user's Python too, and were traced only now.
                forget_bodies()
    _cache[objective] = form
    _cache.move_to_end(objective)
    if len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)
    return objective
