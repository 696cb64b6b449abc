"""The finite group that a user's maps generate."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.shapes import Numbers, Point
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.geometry.group import Blurred, Group
from gdp_jax._src.model.problem.box import Box, Layout, is_array

MOST_ELEMENTS = 5_040
_PROBES = 3
_LANES = 256

FlatMap = Callable[[Numbers], Numbers]


def _flat_image(function: Callable[[Point], Point], layout: Layout, xp: Any, x: Numbers) -> Numbers:
    image = function(layout.unflatten(x))
    leaves, structure = jax.tree.flatten(image, is_leaf=is_array)
    if structure != layout.structure and len(layout.shapes) == 1:
        leaves, structure = [image], layout.structure
    leaves = [xp.asarray(leaf) for leaf in leaves]
    if structure != layout.structure or tuple(a.shape for a in leaves) != layout.shapes:
        raise ValueError(f"a map of Finite must return something shaped like x, not {image!r}")
    return xp.concatenate([leaf.ravel() for leaf in leaves])


def _in_jax(function: Callable[[Point], Point], box: Box) -> FlatMap | None:
    """A map of x as one of a flat vector, if JAX can trace it."""
    flat = functools.partial(_flat_image, function, box.layout, jax.numpy)
    try:
        jax.eval_shape(flat, box.full_lower)
    except (TypeError, ValueError):
        return None
    return flat


def _on_rows(function: Callable[[Point], Point], traced: FlatMap | None, box: Box) -> FlatMap:
    """A map of x as one of rows of flat vectors: compiled if it could be traced, and else row by row."""
    if traced:
        compiled = RowMap(lambda _, x: traced(x), _LANES)
        return lambda rows: compiled(None, rows.astype(box.lower.dtype)).astype(float)
    flat = functools.partial(_flat_image, function, box.layout, np)
    return lambda rows: np.array([flat(x) for x in rows.copy()], float).reshape(rows.shape)


class Maps:
    """The elements, apart from what the `base` group can undo. Each is a generator after an earlier one."""

    def __init__(self, functions: Sequence[Callable[[Point], Point]], base: Group) -> None:
        box = base.box
        self._base, self._steps = base, list[tuple[int, int]]()
        traced = [_in_jax(each, box) for each in functions]
        self.generators = [_on_rows(*pair, box) for pair in zip(functions, traced, strict=True)]
        self.traced = list(filter(None, traced)) if all(traced) else []
        """The generators as JAX functions of one flat vector, if they all can be."""
        unit = np.random.default_rng(0).uniform(0.1, 0.9, (_PROBES, box.dimension))
        self.probes = box.embed(box.from_unit(unit)).astype(float)
        self._tolerance = Tolerances(float(np.finfo(box.lower.dtype).eps)).half_precision
        if functions:
            self._check_fit()
            self._close()
        self.is_exact = [self._only_moves(image) for image in self.images(self.probes)]
        """For each element, the coordinates of its image that are plus or minus one of x, to the last bit."""

    def _only_moves(self, image: np.ndarray) -> np.ndarray:
        return (np.abs(image[:, :, None]) == np.abs(self.probes[:, None])).all(axis=0).any(axis=1)

    @property
    def size(self) -> int:
        """The number of elements."""
        return len(self._steps) + 1

    def _are_copies(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        error = np.broadcast_to(self._tolerance / 2 * self._base.unit, x.shape)
        return self._base.meets(Blurred(x, error), Blurred(others, error))

    def _check_fit(self) -> None:
        """Copies under the base group must stay copies, or `images` would not reach them all."""
        for generator in self.generators:
            images = generator(self.probes)
            if not np.isfinite(images).all():
                raise ValueError(f"a map of Finite is not finite at one of {self.probes.tolist()}")
            for name, moved in self._base.moves(self.probes):
                if not self._are_copies(generator(moved), images).all():
                    raise ValueError(
                        f"a map of Finite separates points that are the same under {name}: list that "
                        "symmetry's own maps in Finite, in place of declaring it"
                    )

    def _close(self) -> None:
        elements, reached = [self.probes], [set[int]() for _ in self.generators]
        marks = self._base.invariants(self.probes)[None]
        for number, element in enumerate(elements):
            for which, generator in enumerate(self.generators):
                image = generator(element)
                mark = self._base.invariants(image)
                alike = np.flatnonzero(np.abs(marks - mark).max(axis=(1, 2)) <= self._tolerance)
                twins = [i for i in alike if self._are_copies(image, elements[i]).all()]
                reached[which].add(int(twins[0]) if twins else len(elements))
                if not twins:
                    elements.append(image)
                    marks = np.concatenate([marks, mark[None]])
                    self._steps.append((number, which))
            if len(elements) > MOST_ELEMENTS or not np.isfinite(marks[-1]).all():
                raise ValueError(
                    f"the maps of Finite generate more than {MOST_ELEMENTS:,} others. Use Periodic for "
                    "shifts, Rigid for rotations by any angle, and Permutation for all orders of rows."
                )
        if any(len(targets) < len(elements) for targets in reached):
            raise ValueError("a map of Finite cannot be undone, so the maps do not make a group")

    def images(self, x: Numbers, generators: Sequence[FlatMap] = ()) -> Iterator[Numbers]:
        """x under each element, the identity first: rows, or one vector if given the `traced` generators."""
        known, last_use = (
            {0: x},
            {parent: child for child, (parent, _) in enumerate(self._steps, 1)},
        )
        yield x
        for child, (parent, which) in enumerate(self._steps, 1):
            image = (generators or self.generators)[which](known[parent])
            known |= {child: image} if child in last_use else {}
            if last_use[parent] == child:
                del known[parent]
            yield image
