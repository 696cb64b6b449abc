"""The search box, and the map between the user's pytrees and flat vectors."""

import dataclasses
import functools
import math
import numbers

import jax
import numpy as np
from jaxtyping import PyTreeDef
from numpy.typing import DTypeLike

from gdp_jax._src.base.checks import MAX_DIMENSION
from gdp_jax._src.base.numerics import array_module
from gdp_jax._src.base.shapes import EitherVector, Point
from gdp_jax._src.model.problem.labels import check_paired

ZOOM_MARGIN = 32
"""In a very wide box, a place is judged as if the box were this many times its own size."""


def is_array(node: Point) -> bool:
    """Whether a node is a plain, possibly nested, list or tuple of numbers."""
    return type(node) in (list, tuple) and all(
        isinstance(item, numbers.Number) or getattr(item, "shape", None) == () or is_array(item)
        for item in node
    )


def _leaves(name: str, tree: Point) -> tuple[list[np.ndarray], PyTreeDef]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_array)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(leaves)):
        raise TypeError(f"{name} is traced: inside jit, vmap or grad, use gdp_jax.pure.find")
    try:
        arrays = [np.asarray(leaf) for leaf in leaves]
    except ValueError as error:
        raise ValueError(f"{name} is ragged: {error}") from error
    if not arrays or any(array.dtype.kind not in "iuf" for array in arrays):
        raise TypeError(f"{name} must hold real numbers, not {tree!r}")
    return arrays, structure


def check_labels(points: dict[str, Point]) -> None:
    """Refuse points, or tables of them, whose labels put the coordinates in different orders."""
    leaves = {
        name: jax.tree.leaves(x, is_leaf=is_array) for name, x in points.items() if x is not None
    }
    for parts in zip(*leaves.values(), strict=False):
        check_paired(dict(zip(leaves, parts, strict=True)), -1, "coordinates")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of x: its pytree and the shape of each leaf."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[str, ...] | None = None
    """Names for the coordinates, where the structure gives none."""
    fixed: tuple[tuple[int, float], ...] = ()
    """The places and the values of any coordinates that the flat vectors leave out."""
    is_complex: bool = False
    """Whether the last axis of each leaf holds a real and an imaginary part, which the user sees as one number."""

    @property
    def free(self) -> np.ndarray:
        """Which of the user's coordinates the flat vectors hold."""
        size = sum(map(math.prod, self.shapes))
        return ~np.isin(np.arange(size), [place for place, _ in self.fixed])

    def rows(self, name: str, leaves: list[EitherVector]) -> EitherVector:
        """The leaves of one point, or of a table of them, as rows of all coordinates."""
        columns = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if shape not in (leaf.shape, leaf.shape[1:]):
                raise ValueError(f"{name} must have shape {shape} or (k, *{shape}): {leaf.shape}")
            columns.append(leaf.reshape(-1, math.prod(shape)))
        if len({len(column) for column in columns}) > 1:
            raise ValueError(f"the parts of {name} hold different numbers of points")
        return array_module(columns).concatenate(columns, axis=1)

    def unflatten(self, flat: EitherVector) -> Point:
        """Vectors along the last axis, as the user's pytree."""
        for place, value in self.fixed:
            flat = flat.__array_namespace__().insert(flat, place, value, axis=-1)
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        if self.is_complex:
            leaves = [leaf[..., 0] + 1j * leaf[..., 1] for leaf in leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def names(self) -> tuple[str, ...]:
        """A name for each coordinate, such as `x[0]` or `rate`."""
        if self.labels:
            return self.labels
        numbered = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        names = []
        for path, leaf in jax.tree.leaves_with_path(numbered):
            stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
            for place in np.ndindex(self.shapes[leaf]):
                part = (".real", ".imag")[place[-1]] if self.is_complex else ""
                place = place[:-1] if self.is_complex else place
                names.append((f"{stem}[{','.join(map(str, place))}]" if place else stem) + part)
        return tuple(names)


def flat_bounds(lower: Point, upper: Point) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The structure that the user's bounds share, and each as a flat vector."""
    (lows, structure), (highs, other) = _leaves("lower", lower), _leaves("upper", upper)
    if structure != other:
        raise ValueError(f"lower and upper differ in structure: {structure} and {other}")
    check_labels({"lower": lower, "upper": upper})
    for (path, _), a, b in zip(
        jax.tree.leaves_with_path(lower, is_leaf=is_array), lows, highs, strict=True
    ):
        if a.shape != b.shape:
            raise ValueError(
                f"lower and upper differ in shape at x{jax.tree_util.keystr(path)}: "
                f"{a.shape} and {b.shape}"
            )
    size = sum(leaf.size for leaf in lows)
    if size > MAX_DIMENSION:
        raise ValueError(f"the dimension is {size:,}, past the limit of {MAX_DIMENSION:,}")
    layout = Layout(structure, tuple(leaf.shape for leaf in lows))
    low, high = (np.concatenate([a.ravel() for a in s]).astype(float) for s in (lows, highs))
    return layout, low, high


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """A closed box. Searches see only its free coordinates, those with `lower < upper`."""

    layout: Layout
    full_lower: np.ndarray
    full_upper: np.ndarray
    free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    open: np.ndarray | bool = False
    """The free coordinates along which a symmetry lets x leave the box."""
    core: np.ndarray | float = 1.0
    """Where it is below 1, f has features as small as this share of a side round zero."""

    @classmethod
    def from_bounds(cls, lower: Point, upper: Point, dtype: DTypeLike) -> "Box":
        """Check the user's bounds."""
        layout, low, high = flat_bounds(lower, upper)
        free = low < high
        with np.errstate(over="ignore", invalid="ignore"):
            start, stop = low.astype(dtype), high.astype(dtype)
            faults = {
                "are not numbers": np.isnan(low) | np.isnan(high),
                "must be finite, as this call needs a finite box": ~np.isfinite(stop - start),
                "are reversed": low > high,
                f"are too close for {np.dtype(dtype).name} to tell apart": free & (start == stop),
            }
        for fault, where in faults.items():
            for i in np.flatnonzero(where):
                raise ValueError(
                    f"the bounds of coordinate {layout.names()[i]} {fault}: "
                    f"lower is {low[i]}, upper is {high[i]}"
                )
        if not free.any():
            raise ValueError("lower and upper leave no coordinate free: there is nothing to search")
        return cls(layout, start, stop, np.flatnonzero(free), start[free], stop[free])

    @property
    def dimension(self) -> int:
        """The number of free coordinates."""
        return len(self.free)

    @functools.cached_property
    def walls(self) -> np.ndarray:
        """(2, d): the lower and the upper corner, but infinite in the open coordinates."""
        far = np.array([[-np.inf], [np.inf]], self.lower.dtype)
        return np.where(self.open, far, np.stack([self.lower, self.upper]))

    @functools.cached_property
    def width(self) -> np.ndarray:
        """The side lengths, in float64."""
        return self.upper.astype(float) - self.lower

    @property
    def is_one_signed(self) -> np.ndarray:
        """The free coordinates whose range leaves out zero, so that their own size is their scale."""
        return (self.walls[0] > 0) | (self.walls[1] < 0)

    @property
    def has_zero(self) -> np.ndarray:
        """The free coordinates whose range holds zero, and ends at walls."""
        return ~self.is_one_signed & np.isfinite(self.walls[0])

    @property
    def has_core(self) -> np.ndarray:
        """The free coordinates that have one."""
        return np.broadcast_to(np.less(self.core, 1), self.lower.shape)

    def zoom(self, x: np.ndarray) -> np.ndarray:
        """The share of each side that stands for the whole of it in tolerances at x. It is 1 unless there is a core."""
        return np.minimum(ZOOM_MARGIN * (np.abs(x) / self.width + self.core), 1)

    def seen_from(self, x: np.ndarray) -> "Box":
        """A box whose sides are those that stand for this one's at a place."""
        return dataclasses.replace(self, lower=0 * x, upper=self.width * self.zoom(x), core=1.0)

    def own_scale(self, x: np.ndarray) -> np.ndarray:
        """Each coordinate's scale as a share of the box: its size if it is one-signed, and at most 1."""
        return np.where(self.is_one_signed, np.minimum(np.abs(x) / self.width, 1), self.zoom(x))

    def clip(self, x: np.ndarray) -> np.ndarray:
        """The nearest points within the walls, in the box's own precision."""
        return np.clip(x, *self.walls).astype(self.lower.dtype)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """For each coordinate, 1 on a lower wall, -1 on an upper one, and else 0."""
        return (x <= self.walls[0]).astype(int) - (x >= self.walls[1])

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map the unit cube onto the box."""
        return self.clip(self.lower + unit * self.width)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Map the box onto the unit cube."""
        return (x.astype(float) - self.lower) / self.width

    def embed(self, x: np.ndarray, fill: float | None = None) -> np.ndarray:
        """Put the fixed coordinates back, at their values or at `fill`."""
        full = np.empty(x.shape[:-1] + self.full_lower.shape, x.dtype)
        full[...] = self.full_lower if fill is None else fill
        full[..., self.free] = x
        return full

    def show(self, x: np.ndarray, most: int = 8) -> str:
        """One point, for a message. With more than `most` coordinates, only the ends are given."""
        return np.array2string(
            self.embed(x), precision=6, threshold=most, separator=", ", max_line_width=9999
        )

    def points(self, name: str, given: Point) -> np.ndarray:
        """One or more of the user's points, checked, as rows of free coordinates."""
        if given is None:
            return np.empty((0, self.dimension), self.lower.dtype)
        leaves, structure = _leaves(name, given)
        if structure != self.layout.structure:
            if type(given) in (list, tuple) and not is_array(given):
                return np.concatenate([self.points(name, one) for one in given])
            raise ValueError(f"{name} must have the structure of lower, {self.layout.structure}")
        full = self.layout.rows(name, leaves).astype(self.lower.dtype)
        low, high = self.embed(self.walls)
        if any(leaf.dtype == np.float32 for leaf in leaves):  # It may have rounded a bound.
            with np.errstate(over="ignore"):
                is_on = full.clip(low, high).astype(np.float32) == full
            full = np.where(is_on, full.clip(low, high), full)
        for row, i in np.argwhere(~((full >= low) & (full <= high) & np.isfinite(full))):
            raise ValueError(
                f"{name} is outside the box at coordinate {self.layout.names()[i]}: "
                f"{full[row, i]} is not in [{self.full_lower[i]}, {self.full_upper[i]}]"
            )
        return full[:, self.free]
