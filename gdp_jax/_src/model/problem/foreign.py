"""Objectives that JAX cannot trace: called back on the host, and differentiated by differences."""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.shapes import Arguments, Function, Numbers, Point
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem.box import Box

_EPS = np.finfo(float).eps
STEPS = (Tolerances(_EPS).difference_step / 8, Tolerances(_EPS).coarse / 8)
"""For gradients and for Hessians, as shares of the box: they balance rounding against truncation."""
_REMEMBERED = 1_024
"""Blocks repeat their padding and their finished runs, which need not be computed again."""
PYTHON_CALL = 10_000
"""A cheap Python call takes as long as computing this many numbers."""
_WIDEST_STEP = 1 / 8
"""A step is lengthened beyond the rounding of x only as far as this share of the box."""


@dataclasses.dataclass(frozen=True)
class NumpyFunction:
    """A function with optional derivatives, as `from_numpy` marks it."""

    f: Function
    jac: Function | bool | None
    hess: Function | None

    def __call__(self, x: Point, *args: Arguments) -> Numbers:
        return self.f(x, *args)[0] if self.jac is True else self.f(x, *args)


def from_numpy(
    f: Function,
    jac: Function | bool | None = None,
    hess: Function | None = None,
) -> NumpyFunction:
    """Let `find`, `minimize`, `maximize`, `roots` and `least_squares` search a cheap function that is not written in JAX.

    It is called up to millions of times, and only inside the box. Nothing can be proved of it.

    Args:
        f: `f(x, *args)`, with x made of NumPy arrays shaped like the bounds.
        jac: Its gradient, called in the same way, or True if f returns `(value, gradient)`.
            For `roots` and `least_squares` it is the Jacobian, a matrix with one row for each equation or residual.
        hess: Its Hessian. Derivatives that are not given are taken by differences.

    Returns:
        An objective to pass in place of f.
    """
    for name, given in ("f", f), ("jac", jac), ("hess", hess):
        if not callable(given) and (
            name == "f" or given not in ((None, True, False) if name == "jac" else (None,))
        ):
            raise TypeError(f"{name} must be a function, not {type(given).__name__}")
    return NumpyFunction(f, jac or None, hess)


class Bridge:
    """A NumPy function in one box. Its methods take a flat vector of all coordinates."""

    def __init__(self, function: NumpyFunction, box: Box, args: Arguments) -> None:
        self._function, self._box, self._args = function, box, args
        self._one_at_a_time = threading.Lock()  # Each device calls back from a thread of its own.
        self.failure: Exception | None = None
        """The first error from the function, which XLA would not let through as it is."""
        self.value((box.full_lower / 2 + box.full_upper / 2).astype(float))

    @property
    def has_gradient(self) -> bool:
        """Whether the user gave one."""
        return bool(self._function.jac)

    @property
    def has_exact_field(self) -> bool:
        """Whether the zeros that are sought are those of a function that the user gave, and not of differences."""
        return self.has_gradient

    @property
    def calls(self) -> int:
        """The calls of the user's functions for one value with its gradient and Hessian."""
        d, has_jac, has_hess = (
            self._box.dimension,
            bool(self._function.jac),
            bool(self._function.hess),
        )
        return (2 if has_jac else 1 + 2 * d) + (
            1 if has_hess else 2 * d if has_jac else d * d + d + 1
        )

    @property
    def cost(self) -> int:
        """The same, in numbers computed."""
        return PYTHON_CALL * self.calls

    @property
    def eps(self) -> float:
        """The relative error of a gradient."""
        return _EPS if self._function.jac else Tolerances(_EPS).difference_error

    def _call(self, function: Function, x: np.ndarray, size: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            answer = function(self._box.layout.unflatten(x.copy()), *self._args)
        if size == 1 and isinstance(answer, float):
            return np.float64(answer)  # type: ignore[return-value]
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(answer)] or [np.empty(0)]
        numbers = np.concatenate([leaf.ravel() for leaf in leaves])
        if numbers.size != size or numbers.dtype.kind not in "biuf":
            raise ValueError(
                f"expected {size} real number(s) from a NumPy function, and got {answer!r}"
            )
        return numbers.astype(float).squeeze()

    def value(self, x: np.ndarray) -> Numbers:
        """f."""
        return self._call(self._function, x, 1)

    @functools.cached_property
    def _walls(self) -> np.ndarray:
        return self._box.embed(self._box.walls)

    def _steps(self, share: float) -> np.ndarray:
        """Rows that move each free coordinate, by no less than its own rounding allows."""
        box = self._box
        least = np.minimum(
            Tolerances(_EPS).negligible * np.maximum(-box.lower, box.upper),
            _WIDEST_STEP * box.width,
        )
        return box.embed(np.diag(np.maximum(share * box.width, least)), 0)

    def _differences(
        self, function: Callable[[np.ndarray], Numbers], x: np.ndarray, share: float
    ) -> np.ndarray:
        """Derivatives to second order, one-sided by a face. Those by fixed coordinates are zero."""
        rows, box, (low, high) = {}, self._box, self._walls
        for i, step in zip(box.free, self._steps(share), strict=True):
            side = int(x[i] - step[i] < low[i]) - int(x[i] + step[i] > high[i])
            step = (x + (side or 1) * step) - x
            if side:
                here = function(x)
                change = 4 * (function(x + step) - here) - (function(x + 2 * step) - here)
            else:
                change = function(x + step) - function(x - step)
            rows[i] = change / (2 * step[i])
        return np.array([rows.get(i, 0 * change) for i in range(len(x))])

    def gradient(self, x: np.ndarray, longer: float = 1) -> np.ndarray:
        """The user's gradient, or differences over a step that may be made `longer`."""
        if not self._function.jac:
            return self._differences(self.value, x, longer * STEPS[0])
        return self._call(self._jac, x, len(x)).reshape(x.shape)

    def _jac(self, *arguments: Point) -> Point:
        jac = self._function.jac
        return jac(*arguments) if callable(jac) else self._function.f(*arguments)[1]

    def hessian(self, x: np.ndarray) -> np.ndarray:
        """The user's Hessian, or differences of the best that there is."""
        if self._function.hess:
            return self._call(self._function.hess, x, len(x) ** 2).reshape(len(x), len(x))
        if self._function.jac:
            return self._differences(self.gradient, x, STEPS[0])
        box, steps = self._box, self._steps(STEPS[1])
        reach = 1.001 * steps.sum(axis=0)
        x, hessian = (
            np.clip(x, self._walls[0] + reach, self._walls[1] - reach),
            np.zeros((len(x),) * 2),
        )
        twice = 2 * self.value(x)

        def bend(step: np.ndarray) -> Numbers:
            return self.value(x + step) + self.value(x - step) - twice

        bends = [bend(step) for step in steps]
        for a, b in itertools.combinations_with_replacement(range(len(steps)), 2):
            i, j = box.free[a], box.free[b]
            both = bends[a] if a == b else (bend(steps[a] + steps[b]) - bends[a] - bends[b]) / 2
            hessian[i, j] = hessian[j, i] = both / (steps[a, i] * steps[b, j])
        return hessian

    @np.errstate(all="ignore")
    def errors(self, points: np.ndarray) -> np.ndarray:
        """How far each point (free coordinates) would move if the differences took twice the step."""
        free, moves = self._box.free, np.zeros(points.shape)
        for row, x in enumerate(self._box.embed(points.astype(float))):
            inner = free[self._box.inward(x[free]) == 0]
            change = np.nan_to_num(self.gradient(x, 2) - self.gradient(x))[inner]
            inverse = np.linalg.pinv(np.nan_to_num(self.hessian(x))[np.ix_(inner, inner)])
            moves[row, np.isin(free, inner)] = np.abs(inverse @ change)
        return moves

    def _on_host(
        self, method: Callable[[np.ndarray], Numbers], shape: tuple[int, ...]
    ) -> Callable[[jax.Array], jax.Array]:
        """A method as a JAX function."""
        dtype = self._box.lower.dtype

        @functools.lru_cache(_REMEMBERED)
        def remembered(key: bytes) -> Numbers:
            if self.failure is None and np.isfinite(x := np.frombuffer(key)).all():
                try:
                    with np.errstate(all="ignore"):
                        return method(np.clip(x, *self._walls))
                except Exception as error:
                    self.failure = error
            return np.full(shape, np.nan)

        def numpy_function(words: Numbers) -> np.ndarray:
            rows = np.array(words).view(dtype)[..., 0]
            with (
                self._one_at_a_time,
                jax.enable_x64(dtype == np.float64),
                np.errstate(all="ignore"),
            ):
                flat = rows.astype(float).reshape(-1, rows.shape[-1])
                results = np.array([remembered(x.tobytes()) for x in flat]).astype(dtype)
            return results.reshape(*rows.shape[:-1], *shape, 1).view(np.uint32)

        def call(x: jax.Array) -> jax.Array:
            # Numbers cross as 32-bit words, as `enable_x64` does not reach the thread of a callback.
            words = jax.lax.bitcast_convert_type(x, np.uint32).reshape(len(x), -1)
            like = jax.ShapeDtypeStruct((*shape, words.shape[1]), np.uint32)
            answer = jax.pure_callback(numpy_function, like, words, vmap_method="expand_dims")
            return jax.lax.bitcast_convert_type(answer, dtype).reshape(shape)

        return call

    def in_jax(self) -> Callable[[jax.Array], jax.Array]:
        """The function of x, shaped like the bounds, with two custom derivatives."""
        methods = self.value, self.gradient, self.hessian
        value, gradient, hessian = (
            self._on_host(method, self._box.full_lower.shape * order)
            for order, method in enumerate(methods)
        )
        first, second = jax.custom_jvp(value), jax.custom_jvp(gradient)
        first.defjvp(lambda x, dx: (first(*x), second(*x) @ dx[0]))
        second.defjvp(lambda x, dx: (second(*x), hessian(*x) @ dx[0]))
        return lambda x: first(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)]))
