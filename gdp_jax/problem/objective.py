"""The user's function on flat vectors, checked, differentiated and compiled once."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax.numerics import full_precision
from gdp_jax.parallel import RowMap
from gdp_jax.problem import captured, inspection
from gdp_jax.problem.box import Box

_CACHE_SIZE = 16
_LARGE_GRADIENT = 10_000
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Frame(NamedTuple):
    """All that may change between searches without a new compilation."""

    lower: Any
    upper: Any
    full: Any
    """A whole point, which gives the fixed coordinates their values."""
    args: list[Any]
    sign: Any
    """The searches see `sign * f`."""
    eps: Any

    @property
    def width(self) -> Array:
        """The box's side lengths."""
        return self.upper - self.lower


@dataclasses.dataclass(frozen=True)
class _Held:
    """An extra argument that is compiled in."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))


class Objective:
    """f and its derivatives by the free coordinates, in units of the box's sides."""

    def __init__(self, f: Callable[..., Any], box: Box, args: Any, frame: Frame) -> None:
        self.f, self._layout, self._free, self._args = f, box.layout, box.free, args
        self._kernels: dict[Any, RowMap] = {}
        self._function = full_precision(jax.jit(self._call))
        before = captured.snapshot(f)
        program = jax.make_jaxpr(self.value)(frame, frame.lower)
        self.eps, self.narrow_type = inspection.precision(program.jaxpr, box.lower.dtype)
        self.gradient_cost = 4 * inspection.cost(program.jaxpr) + 60 * box.dimension + 300
        self.cost = self._choose_mode(frame) + box.dimension**3 // 8 + 30 * box.dimension**2 + 300
        self._captured = captured.snapshot(f)
        self._own_state = captured.differences(before, self._captured)

    def is_stale(self) -> bool:
        """Whether data captured by f have changed, other than those f changes itself."""
        return bool(
            captured.differences(self._captured, captured.snapshot(self.f)) - self._own_state
        )

    def _call(self, full: Array, traced: list[Any]) -> Array:
        structure, held = self._args
        given = iter(traced)
        args = jax.tree.unflatten(structure, [next(given) if h is None else h.value for h in held])
        value = self.f(self._layout.unflatten(full), *args)
        if not isinstance(value, jax.Array | np.ndarray | np.number | float | int | complex):
            raise TypeError(f"f must return one real scalar, not a {type(value).__name__}")
        value = jnp.asarray(value)
        if value.size != 1:
            raise ValueError(f"f must return a scalar, not an array of shape {value.shape}")
        if jnp.iscomplexobj(value):
            raise TypeError("f must return a real scalar, not a complex one")
        return value.reshape(()).astype(full.dtype)

    def value(self, frame: Frame, x: Array) -> Array:
        """`sign * f` at the free coordinates x."""
        full = x if len(x) == len(frame.full) else jnp.asarray(frame.full).at[self._free].set(x)
        return frame.sign * self._function(full, frame.args)

    def gradient(self, frame: Frame, x: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        if self._mode[0] == "reverse":
            value, gradient = jax.value_and_grad(self.value, argnums=1)(frame, x)
        else:
            gradient, value = jax.jacfwd(lambda y: (self.value(frame, y),) * 2, has_aux=True)(x)
        return value, gradient * frame.width

    def derivatives(self, frame: Frame, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""
        return self._derivatives(frame, x)

    def _differentiate(self, frame: Frame, x: Array) -> tuple[Array, Array, Array]:
        def slope(y: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = self.gradient(frame, y)
            return gradient, (value, gradient)

        on_cpu = jax.default_backend() == "cpu"
        if self._mode[1] == "differences":
            steps = jnp.diag(jnp.cbrt(frame.eps) * frame.width / 8)
            ahead, behind = (jax.vmap(slope)(x + side * steps)[0] for side in (1, -1))
            hessian = (ahead - behind).T / (2 * jnp.diagonal(steps))
            value, gradient = self.gradient(frame, x)
        elif self._mode[1] == "forward" and self.gradient_cost > _LARGE_GRADIENT and on_cpu:
            # Column by column, what the columns share is computed once and stays in the cache.
            _, column, (value, gradient) = jax.linearize(slope, x, has_aux=True)
            hessian = jax.lax.map(column, jnp.eye(len(x), dtype=x.dtype)).T
        else:
            outer = jax.jacfwd if self._mode[1] == "forward" else jax.jacrev
            hessian, (value, gradient) = outer(slope, has_aux=True)(x)
        hessian = hessian * frame.width / 2
        return value, gradient, hessian + hessian.T

    def _choose_mode(self, frame: Frame) -> int:
        """Take the first way to a Hessian that f allows, and return its cost."""
        failures = []
        for mode in (
            ("reverse", "forward"),
            ("reverse", "reverse"),
            ("forward", "forward"),
            ("reverse", "differences"),
            ("forward", "differences"),
        ):
            self._mode = mode
            self._derivatives = full_precision(jax.jit(functools.partial(self._differentiate)))
            try:
                return inspection.cost(jax.make_jaxpr(self._derivatives)(frame, frame.lower).jaxpr)
            except (TypeError, ValueError, NotImplementedError) as error:
                failures.append(error)
        raise TypeError(
            f"JAX cannot differentiate f in any mode ({failures[0]}). "
            "gdp_jax.find_expensive needs values only."
        ) from failures[0]

    def kernel(self, function: Callable[..., Any], lanes: int, *static: Any) -> RowMap:
        """`function(objective, frame, *static, shared, row)`, compiled for blocks of rows."""
        if (function, lanes, static) not in self._kernels:

            def one_row(shared: tuple[Frame, Any], row: Any) -> Any:
                return function(self, shared[0], *static, shared[1], row)

            self._kernels[function, lanes, static] = RowMap(one_row, lanes)
        return self._kernels[function, lanes, static]


_cache: collections.OrderedDict[Any, Objective] = collections.OrderedDict()


def _split(args: tuple[Any, ...], traced: Any) -> tuple[Any, list[Any]]:
    """Part `args` into what is compiled in and what is traced."""
    leaves, structure = jax.tree.flatten(args)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError(
            "args is traced: search outside jit, vmap and grad, then use gdp_jax.follow"
        )
    held: list[_Held | None] = []
    arrays = []
    for leaf in leaves:
        if hasattr(type(leaf), "__array__") and not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
        is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        if is_numeric or isinstance(leaf, traced):
            arrays.append(jax.device_put(leaf))
            held.append(None)
        else:
            held.append(_Held(leaf))
    return (structure, tuple(held)), arrays


def prepare(f: Callable[..., Any], box: Box, args: Any, sign: int) -> tuple[Objective, Frame]:
    """The objective for f, compiled before if possible, and this call's frame."""
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,), not {type(args).__name__}")
    real = box.lower.dtype.type
    owner = (id(getattr(f, "__self__", None)), id(getattr(f, "__func__", f)))
    # Python numbers are traced if f allows it, so that new values compile nothing.
    attempts: list[tuple[Any, Any, Frame]] = []
    for traced in (jax.Array | float | complex | int, jax.Array | float | complex, jax.Array):
        held, arrays = _split(tuple(args), traced)
        frame = Frame(box.lower, box.upper, box.full_lower, arrays, real(sign), real(0))
        shapes = tuple(jax.typeof(array) for array in arrays)
        key = (owner, box.layout, box.free.tobytes(), real, held, shapes)
        if key not in (known for known, _, _ in attempts):
            attempts.append((key, held, frame))
    attempts.sort(key=lambda attempt: attempt[0] not in _cache)
    for key, held, frame in attempts:
        try:
            if key not in _cache or _cache[key].is_stale():
                _cache[key] = Objective(f, box, held, frame)
        except (*_NEEDS_VALUES, TypeError, IndexError) as error:
            if key is not attempts[-1][0]:
                continue
            if not isinstance(error, _NEEDS_VALUES):
                raise
            raise TypeError(
                "JAX cannot trace f: it uses NumPy, math or a Python `if` on x. Write it with "
                "jax.numpy and jnp.where, or use gdp_jax.find_expensive, which takes any Python "
                f"function. ({str(error).splitlines()[0]})"
            ) from error
        break
    _cache.move_to_end(key)
    if len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)
    return _cache[key], jax.device_put(frame._replace(eps=real(_cache[key].eps)))
