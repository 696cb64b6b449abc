"""A system of equations as an objective: F stands where a gradient would, and its Jacobian for the Hessian.

The value is zero wherever F is defined, and NaN elsewhere.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from gdp_jax._src.base.shapes import Arguments, Function, Point, Vector
from gdp_jax._src.model.problem.box import Box, Layout
from gdp_jax._src.model.problem.fields import EQUATIONS
from gdp_jax._src.model.problem.foreign import STEPS, Bridge, NumpyFunction
from gdp_jax._src.model.problem.objective import Frame, Objective
from gdp_jax._src.model.programs.lifting import Lifted
from gdp_jax._src.model.programs.program import Program


class NotSquare(ValueError):
    """F does not return one real number for each unknown."""


def _is_sequence(node: Point) -> bool:
    """Whether a node is an array, or lists and tuples of them, whose entries have one evident order."""
    if isinstance(node, list | tuple):
        return all(map(_is_sequence, node))
    return isinstance(node, jax.Array | np.ndarray | np.number | float | int | complex)


def paired(layout: Layout, answer: Point) -> list[Point]:
    """The parts of what F returned, in the order of the coordinates whose rates of change they are."""
    like = layout.unflatten(np.zeros(size := len(layout.names())))
    parts = jax.tree.leaves(answer)
    if (count := sum(np.size(part) * (1 + np.iscomplexobj(part)) for part in parts)) != size or any(
        map(np.iscomplexobj, parts)
    ):
        raise NotSquare(
            f"the system is not square: F returns {count} real number(s) for {size} unknown(s)"
        )
    if _is_sequence(like) and _is_sequence(answer):
        return parts
    try:
        groups = [jax.tree.leaves(part) for part in layout.structure.flatten_up_to(answer)]
    except ValueError as error:
        raise ValueError(
            f"F must return something shaped like x, {layout.structure}, so that each equation "
            f"belongs to an unknown: {str(error).splitlines()[0]}"
        ) from None
    for group, (path, leaf) in zip(groups, jax.tree.leaves_with_path(like), strict=True):
        if (count := sum(map(np.size, group))) != leaf.size:
            raise ValueError(
                f"the system is not square: F returns {count} number(s) for the {leaf.size} "
                f"unknown(s) in x{jax.tree_util.keystr(path)}"
            )
    return [part for group in groups for part in group]


def equations(f: Function, layout: Layout, args: Arguments, full: Vector) -> Vector:
    """F at a flat vector of all coordinates, checked to be one real number for each."""
    parts = [jnp.ravel(part) for part in paired(layout, f(layout.unflatten(full), *args))]
    if any(part.dtype == bool for part in parts):
        raise TypeError("F must return numbers that are zero at a root, not True or False")
    return jnp.concatenate([part.astype(full.dtype) for part in parts])


class SystemBridge(Bridge):
    """Equations in NumPy. `value` is F, and `hessian` its Jacobian."""

    def __init__(self, function: NumpyFunction, box: Box, args: Arguments) -> None:
        if function.hess:
            raise ValueError("a system of equations has no hess: give its Jacobian as jac")
        super().__init__(function, box, args)

    @property
    def calls(self) -> int:
        return 2 if self._function.jac else 1 + 2 * self._box.dimension

    @property
    def has_exact_field(self) -> bool:
        return True

    @property
    def eps(self) -> float:
        return float(np.finfo(float).eps)

    def value(self, x: np.ndarray) -> np.ndarray:
        def in_order(*arguments: Point) -> list[Point]:
            return paired(self._box.layout, self._function(*arguments))

        return self._call(in_order, x, len(x)).reshape(x.shape)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        if not self._function.jac:
            return self._differences(self.value, x, STEPS[0]).T
        return self._call(self._jac, x, len(x) ** 2).reshape(len(x), len(x))

    def in_jax(self) -> Callable[[Point], Point]:
        size = len(self._box.full_lower)
        value, jacobian = (
            self._on_host(self.value, (size,)),
            self._on_host(self.hessian, (size, size)),
        )
        field = jax.custom_jvp(value)
        field.defjvp(lambda x, dx: (field(*x), jacobian(*x) @ dx[0]))
        return lambda x: self._box.layout.unflatten(field(ravel_pytree(x)[0]))


class System(Objective):
    """F and its Jacobian by the free coordinates. The equations of fixed coordinates are left out."""

    field, bridge_type = EQUATIONS, SystemBridge
    flat = staticmethod(equations)
    choices = (("given", "forward"), ("given", "reverse"), ("given", "differences"))

    def frame(self, program: Program, box: Box, sign: int) -> Frame:
        return super().frame(program, box, sign)._replace(scales=np.ones_like(box.lower))

    def _evaluate(self, lifted: Lifted, frame: Frame, x: Array) -> Array:
        assert frame.scales is not None
        every = lifted(frame.data, x, self.free, frame.full)
        own = every if len(every) == len(x) else jnp.stack([every[int(i)] for i in self.free])
        return frame.scales * own

    @functools.cached_property
    def _has_only_gradients(self) -> bool:
        return False
