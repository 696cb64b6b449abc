"""A problem whose function, arguments, bounds and key may all be traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base import checks
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.mapping import gated, varying
from gdp_jax._src.base.numerics import array_module, full_precision, real_type
from gdp_jax._src.base.shapes import (
    Arguments,
    BoolScalar,
    Function,
    Jaxpr,
    Key,
    Mask,
    Matrix,
    Point,
    Scalar,
    Scalars,
    Vector,
    Vectors,
)
from gdp_jax._src.model.implicit import as_root
from gdp_jax._src.model.problem import Box, Frame, Objective
from gdp_jax._src.model.problem.box import Layout, is_array
from gdp_jax._src.model.problem.evaluator import Derivatives, Query
from gdp_jax._src.model.problem.objective import forward_mode, with_gradient, with_hessian
from gdp_jax._src.model.problem.tracing import check_call
from gdp_jax._src.model.programs import inspection
from gdp_jax._src.model.programs.inline import as_read
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.points.solvers import newton, pool

P = ParamSpec("P")
T = TypeVar("T")

_LEAST_COST = 300
"""What a step computes round the cheapest f."""
_LANES = (4, 64)
_RUNS_PER_LANE = 16
"""On a CPU. Under `vmap` all pools wait for the longest run of any, so few lanes waste least."""


def as_one_program(search: Callable[P, T]) -> Callable[P, T]:
    """Compile a call as a whole, with its arguments left as they are, even outside `jit`."""

    @functools.wraps(search)
    def compiled(*args: P.args, **keywords: P.kwargs) -> T:
        return jax.jit(lambda: full_precision(search)(*args, **keywords))()

    return compiled


def as_key(key: Key) -> Array:
    """A JAX key from an integer or from either sort of key, traced or not."""
    if not isinstance(key, jax.Array):
        return jax.random.wrap_key_data(
            jnp.array(checks.seed_of(key), np.uint32), impl="threefry2x32"
        )
    if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if key.shape == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        return jax.random.key(key, impl="threefry2x32")
    raise TypeError(f"key must be an integer or one JAX key, not {key!r}")


def _flat_bounds(lower: Point, upper: Point) -> tuple[Layout, Vector, Vector]:
    """Bounds get every check that `find` makes, as far as their values are known."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((lower, upper)))
    if not is_traced:
        box = Box.from_bounds(lower, upper, jax.dtypes.canonicalize_dtype(float))
        return box.layout, jnp.asarray(box.full_lower), jnp.asarray(box.full_upper)
    bounds = [
        jax.tree.map(lambda leaf: jnp.asarray(leaf, float), bound, is_leaf=is_array)
        for bound in (lower, upper)
    ]
    stand_ins = (
        jax.tree.map(lambda leaf, side=side: np.full(leaf.shape, side), bound)
        for side, bound in enumerate(bounds)
    )
    layout = Box.from_bounds(next(stand_ins), next(stand_ins), float).layout
    low, high = (jnp.concatenate([a.ravel() for a in jax.tree.leaves(b)]) for b in bounds)
    return layout, *jax.lax.stop_gradient((low, high))


def _known_fixed(lower: Point, upper: Point) -> np.ndarray:
    """The coordinates whose bounds are equal and not traced, and NaN for the rest."""

    def numbers(bound: Point) -> np.ndarray:
        known = jax.tree.map(
            lambda a: np.full(a.shape, np.nan) if isinstance(a, jax.core.Tracer) else a, bound
        )
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(known)])

    return np.where(numbers(lower) == numbers(upper), numbers(lower), np.nan)


class Traced:
    """f on flat vectors, with the methods of `Objective` that the steps of a search use.

    Searching sees f's data with their derivatives stopped. `as_point` puts those back.
    """

    def __init__(
        self,
        f: Function,
        lower: Point,
        upper: Point,
        args: Arguments,
        sort: type[Objective] = Objective,
        *,
        drop_fixed: bool = False,
    ) -> None:
        """With `drop_fixed`, vectors leave out the coordinates whose bounds are known to be equal."""
        check_call(f, args)
        self._bounds = lower, upper
        self.layout, lower, upper = _flat_bounds(lower, upper)
        is_fixed = ~np.isnan(fixed := _known_fixed(*self._bounds))
        if drop_fixed and is_fixed.any():
            pinned = tuple((int(i), float(fixed[i])) for i in np.flatnonzero(is_fixed))
            self.layout = dataclasses.replace(self.layout, fixed=pinned)
            lower, upper, is_fixed = lower[~is_fixed], upper[~is_fixed], is_fixed[~is_fixed]
        lower, upper = varying((lower, upper))
        self.dimension, self.free = len(lower), lower < upper
        self.is_sound = ((lower <= upper) & jnp.isfinite(upper - lower)).all()
        """False if traced bounds turn out to be reversed or infinite."""
        frame = Frame.of(lower, jnp.where(self.free, upper, lower + 1 + jnp.abs(lower)))
        self.frame = frame._replace(walls=jnp.stack([lower, upper]), field=sort.field)
        self._mode = sort.choices[0][0]
        # Whatever f captures that is being differentiated becomes an argument.
        flat = as_read(
            functools.partial(sort.flat, f, self.layout, args),
            lower,
            is_fixed,
        )
        self._f, self._data = jax.closure_convert(flat, lower)
        stopped = jax.lax.stop_gradient(self._data)
        self._gradient = self._with_data(stopped)

    def _with_data(self, data: list[Array]) -> Callable[[Frame, Vector], tuple[Scalar, Vector]]:
        return with_gradient(lambda _, x: self._f(x, *data), self._mode)

    @functools.cached_property
    def _gradient_jaxpr(self) -> Jaxpr:
        return jax.make_jaxpr(self._gradient)(None, self.frame.lower).jaxpr

    @functools.cached_property
    def costs(self) -> dict[int, int]:
        """The numbers that one evaluation computes, for each order."""
        cost, d = inspection.cost(self._gradient_jaxpr) + _LEAST_COST, self.dimension
        return {1: cost, 2: d * cost + d**3 // 8}

    def lane_bytes(self, order: int) -> int:
        """At least the memory that one evaluation takes."""
        numbers = inspection.footprint(self._gradient_jaxpr) * self.dimension ** (order - 1)
        return numbers * self.frame.lower.dtype.itemsize

    def rows(self, x0: Point) -> Vectors:
        """One or more of the user's points, with every check that their values allow."""
        if array_module(x0, self._bounds) is np:
            box = Box.from_bounds(*self._bounds, real_type())
            x = box.embed(box.points("x0", x0))
        else:
            leaves, structure = jax.tree.flatten(x0, is_leaf=is_array)
            if structure != self.layout.structure:
                raise ValueError(f"x0 must have the structure of lower, {self.layout.structure}")
            x = self.layout.rows("x0", [jnp.asarray(leaf, float) for leaf in leaves])
        if not len(x):
            raise ValueError("x0 holds no point")
        return varying(jnp.asarray(x[:, self.layout.free]))

    def gradient(self, frame: Frame, x: Vector) -> tuple[Scalar, Vector]:
        """The value, and the gradient in units of the box."""
        value, gradient = self._gradient(frame, x)
        return value, jnp.where(self.free, gradient * frame.width, 0)

    def derivatives(self, frame: Frame, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The value, and the gradient and the Hessian in units of the box."""
        mode = forward_mode(self.costs[1], self.lane_bytes(1), self.dimension)
        value, gradient, hessian = with_hessian(self.gradient, mode)(frame, x)
        hessian = jnp.where(self.free, hessian * frame.width, 0)
        return value, gradient, frame.field.tidied(hessian)

    def evaluate(self, query: Query) -> Derivatives:
        """A fixed coordinate curves up more steeply than any other, so that no run climbs it."""
        value, gradient, hessian = (
            query.sign * part for part in self.derivatives(self.frame, query.x)
        )
        stiff = jnp.where(self.free, 0, 2 * jnp.abs(hessian).sum())
        return Derivatives(query.x, value, gradient, hessian + jnp.diag(stiff))

    def from_unit(self, unit: Vectors) -> Vectors:
        """Map the unit cube onto the box."""
        return jnp.clip(self.frame.lower + unit * self.frame.width, *self.frame.walls)

    def scatter(self, key: Array, count: int) -> Vectors:
        """Evenly spread points: a Sobol design, shifted at random."""
        design = unit_design("sobol", count, self.dimension, np.random.default_rng(0))
        shift = jax.random.uniform(key, (self.dimension,))
        return self.from_unit((jnp.asarray(design, float) + shift) % 1)

    def lanes(self, runs: int) -> int:
        """Of the pool that makes so many runs."""
        lanes = int(np.clip(runs // _RUNS_PER_LANE, *_LANES))
        return min(Hardware.current().widths(lanes, self.lane_bytes(2))[-1], runs)

    def run_from(
        self, key: Array, goal: Goal, x: Vectors, radius: Scalars, iterations: int
    ) -> newton.Arrival:
        """Newton runs from the rows of x, aimed at the goal, and what is at the end of each."""
        index, sign = goal.headings(*jax.random.uniform(key, (2, len(x))))
        starts = pool.table_of(x, index, sign, radius)
        ends = pool.run_starts(starts, self.evaluate, self.frame, self.lanes(len(x)), iterations)
        return newton.inspect(ends.x, self.evaluate, self.frame)

    def is_held(self, x: Vector, rests: int) -> Mask:
        """The coordinates in which a wall keeps x from a stationary point: of a minimum if `rests` is 1, or of a maximum if -1."""
        _, gradient, hessian = self.derivatives(self.frame, x)
        downhill = x - rests * gradient / jnp.abs(jnp.diagonal(hessian)) * self.frame.width
        return (downhill < self.frame.walls[0]) | (downhill > self.frame.walls[1])

    def as_point(
        self, x: Vector, is_real: BoolScalar, is_held: Mask | bool = False
    ) -> tuple[Vector, Scalar]:
        """A point and what f gives there, differentiable in f's data if it `is_real`."""
        free = self.free & ~jnp.asarray(is_held)
        # Choosing the data, and not just the outputs, keeps an empty row's NaN out of a gradient.
        data = [gated(is_real, array) for array in self._data]

        def slope(y: Vector) -> Vector:
            return jnp.where(
                free, self._with_data(data)(self.frame, jnp.where(free, y, x))[1], y - x
            )

        root = as_root(slope, x, lambda _, y: y)
        return jnp.where(is_real, root, x), self._f(root, *data)

    def jacobian(self, x: Vector) -> Matrix:
        """A system's, with no derivative. A fixed coordinate decays, and touches no other."""
        jacobian = self.derivatives(self.frame, jax.lax.stop_gradient(x))[2]
        plain = jnp.nan_to_num(jacobian / self.frame.width / self.frame.width[:, None])
        return plain - jnp.diag(~self.free * jnp.abs(plain).max())
