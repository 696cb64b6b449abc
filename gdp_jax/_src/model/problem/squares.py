"""A sum of squared residuals as an objective. Its first order is the residuals' Jacobian, which gives Gauss and Newton's model of the Hessian."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from gdp_jax._src.base.numerics import A
from gdp_jax._src.base.shapes import Arguments, EitherVector, Function, Numbers, Point, Vector
from gdp_jax._src.model.problem.box import Box, Layout
from gdp_jax._src.model.problem.foreign import STEPS, Bridge, NumpyFunction
from gdp_jax._src.model.problem.objective import Derived, Frame, Objective, T
from gdp_jax._src.model.programs.lifting import Lifted


def joined(answer: Point, xp: ModuleType = jnp) -> EitherVector:
    """The leaves of what the user's function returned, as one real vector. A complex residual counts as two."""
    try:
        leaves = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(answer)]
    except TypeError as error:
        raise TypeError(
            f"residuals must return numbers, as an array or a pytree: {error}"
        ) from None
    if any(leaf.dtype.kind not in "iufc" for leaf in leaves):
        raise TypeError("residuals must return numbers, not text or True and False")
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("residuals returned no numbers, so there is nothing to fit")
    parts = [(leaf.real, leaf.imag) if leaf.dtype.kind == "c" else (leaf,) for leaf in leaves]
    return xp.concatenate([part for each in parts for part in each])


def residual_vector(f: Function, layout: Layout, args: Arguments, full: Vector) -> Vector:
    """The residuals at a flat vector of all coordinates."""
    return joined(f(layout.unflatten(full), *args)).astype(full.dtype)


class ResidualBridge(Bridge):
    """Residuals in NumPy, which `value` gives."""

    def __init__(self, function: NumpyFunction, box: Box, args: Arguments) -> None:
        if function.hess:
            raise ValueError("residuals have no hess: give their Jacobian as jac")
        self._count: int | None = None
        super().__init__(function, box, args)

    @property
    def calls(self) -> int:
        each = 2 if self._function.jac else 1 + 2 * self._box.dimension
        return each * (1 + 2 * self._box.dimension)

    def value(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = joined(self._function(self._box.layout.unflatten(x.copy()), *self._args), np)
        self._count = self._count or len(found)
        if len(found) != self._count:
            raise ValueError(f"residuals returned {self._count} numbers, and then {len(found)}")
        return found.astype(float)

    def _jacobian(self, x: np.ndarray, longer: float = 1) -> np.ndarray:
        if not self._function.jac:
            return self._differences(self.value, x, longer * STEPS[0]).T
        return self._call(self._jac, x, (self._count or 0) * len(x)).reshape(-1, len(x))

    def gradient(self, x: np.ndarray, longer: float = 1) -> np.ndarray:
        return 2 * self.value(x) @ self._jacobian(x, longer)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        """Gauss and Newton's."""
        return 2 * (jacobian := self._jacobian(x)).T @ jacobian

    def in_jax(self) -> Callable[[Point], Numbers]:
        shape = self._count or 0, len(self._box.full_lower)
        residuals = jax.custom_jvp(self._on_host(self.value, shape[:1]))
        jacobian = self._on_host(self._jacobian, shape)
        residuals.defjvp(lambda x, dx: (residuals(*x), jacobian(*x) @ dx[0]))
        return lambda x: residuals(ravel_pytree(x)[0])


class SumOfSquares(Objective):
    """The user's function gives the residuals."""

    flat = staticmethod(residual_vector)
    bridge_type, has_model = ResidualBridge, True

    def of_output(self, output: T) -> T:
        return (output * output).sum()  # type: ignore[operator]

    def _with_jacobian(
        self, lifted: Lifted, mode: str
    ) -> Callable[[Frame, Array], Sequence[Array]]:
        def twice(frame: Frame, x: Array) -> tuple[Array, ...]:
            return (lifted(frame.data, x, self.free, frame.full),) * 2

        both = (jax.jacfwd if mode == "forward" else jax.jacrev)(twice, argnums=1, has_aux=True)
        return lambda frame, x: both(frame, x)[::-1]

    @functools.cached_property
    def _linearised(self) -> tuple[str, Derived]:
        """The residuals and their Jacobian, in forward mode if they allow it."""
        if not any(rule.primitive.name == "custom_vjp_call" for rule in self.rules):
            with contextlib.suppress(
                Exception
            ):  # Libraries refuse a mode with errors of any class.
                return "forward", Derived(self._with_jacobian(self.lifted, "forward"), self.blank)
        return "reverse", Derived(self._with_jacobian(self.lifted, "reverse"), self.blank)

    def _highest_of(self, lifted: Lifted) -> Callable:
        if self.has_solver:
            return self._with_jacobian(lifted, self.modes[0])
        return super()._highest_of(lifted)

    def _differentiate(self) -> tuple[tuple[str, str], Derived]:
        """Through a solver, the Jacobian is the one thing that is traced and compiled."""
        if not self.has_solver:
            return super()._differentiate()
        mode, derived = self._linearised
        return (mode, "differences"), derived

    def raw_first_order(self, frame: Frame, x: EitherVector) -> tuple[Array, ...]:
        """The residuals and their Jacobian."""
        return self._linearised[1](frame, x)

    def first_order(self, frame: Frame, raw: Sequence[A]) -> tuple[A, ...]:
        residuals, jacobian = raw[0], raw[1] * frame.width
        return residuals @ residuals, 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian
