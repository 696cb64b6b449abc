"""A box in which places that a symmetry relates are the same."""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Iterator

import numpy as np

from gdp_jax._src.base.numerics import take
from gdp_jax._src.base.shapes import Function, PerRow, PerRowBools, Rows
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.geometry import declarations
from gdp_jax._src.model.geometry.declarations import Declared, Finite
from gdp_jax._src.model.geometry.group import Blurred, Group, mixing
from gdp_jax._src.model.geometry.maps import Maps
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.space import Space

_FINGERPRINTS = 6
"""Enough that different points hardly ever share them all, and few enough for a k-d tree."""
_AMPLIFICATION = 4
"""A rotation or a user's map can make the error of a coordinate this many times as large."""
_ROUNDING, _RIGID_ROUNDING = 0.8, 0.65
"""Powers of the rounding unit by which an exact copy may seem to be off."""


def _as_numbers(integers: np.ndarray) -> PerRow:
    """Python integers as int64, or as floats if one is too large, as 21! is."""
    if all(n <= np.iinfo(np.int64).max for n in integers):
        return integers.astype(np.int64)
    return np.array([float(n) if n < sys.float_info.max else np.inf for n in integers])


class Quotient(Space):
    """The space of a search with a `symmetry`, constraints, or both."""

    def __init__(
        self,
        box: Box,
        symmetry: Declared,
        constraint: Function | None,
        inequality: Function | None = None,
    ) -> None:
        for name, given in ("constraint", constraint), ("inequality", inequality):
            if given is not None and not callable(given):
                raise TypeError(f"{name} must be a function, not {type(given).__name__}")
        self.inequality = inequality
        self.symmetry, self.constraint = declarations.as_tuple(symmetry), constraint
        self.group = group = Group.of(self.symmetry, box)
        finite = [each for each in self.symmetry if isinstance(each, Finite)]
        if not all(each.maps for each in finite):
            raise ValueError("Finite has no maps. A file does not keep them: pass symmetry= again.")
        self.maps = Maps([function for each in finite for function in each.maps], group)
        super().__init__(
            dataclasses.replace(box, open=group.periodic[box.free] | bool(group.rigid))
        )
        self.on_manifold = bool(group.rigid) or self.is_constrained
        self.cluster_shape = box.layout.shapes[0] if group.rigid else None
        self.can_fall_apart = bool(group.rigid and group.rigid.translations)
        self.most_copies = group.size * self.maps.size
        self._eps = float(np.finfo(box.lower.dtype).eps)

    def _full(self, x: Rows) -> np.ndarray:
        return self.box.embed(x).astype(float)

    def settle(self, x: Rows) -> Rows:
        return self.group.settle(self._full(x))[:, self.box.free].astype(self.box.lower.dtype)

    def offsets(self, x: Rows, origins: Rows) -> Rows:
        return self.group.wrapped(x.astype(float) - origins, self.box.free) / self.box.width

    def fingerprints(self, x: Rows) -> np.ndarray:
        if not self.symmetry:
            return super().fingerprints(x)
        invariants = map(self.group.invariants, self.maps.images(self._full(x)))
        marks = (each @ mixing(each.shape[1], _FINGERPRINTS) for each in invariants)
        return np.nan_to_num(functools.reduce(np.fmin, marks), posinf=0, neginf=0)

    @functools.cached_property
    def _rounding(self) -> float:
        """The share of the box by which a copy may seem to be off, after a turn, a map or a wrap."""
        far = 1 + np.abs(self.box.to_unit(0 * self.box.lower)).max()
        return far * self._eps ** (_RIGID_ROUNDING if self.group.rigid else _ROUNDING)

    def reach(self, radius: float) -> float:
        if not self.symmetry:
            return radius
        factor = _AMPLIFICATION if self.group.rigid or self.maps.size > 1 else 1
        return factor * (radius + self._rounding)

    def _blurred(self, x: Rows, radius: Rows) -> Blurred:
        """Each coordinate keeps its own error, as points may differ on a scale far below the box's.

        Only a rotation mixes the errors of all.
        """
        if self.group.rigid:
            radius = _AMPLIFICATION * (radius.max(axis=1, keepdims=True) + self._rounding / 2)
            return Blurred(self._full(x), radius * self.group.unit)
        radius = radius + self._rounding / 2 * self.group.periodic[self.box.free]
        return Blurred(self._full(x), self.box.embed(radius * self.box.width, 0))

    def _images(self, x: Blurred) -> Iterator[Blurred]:
        """x under each of the user's maps. An error goes through a map one coordinate at a time."""
        yield x
        if self.maps.size == 1:
            return
        count, size = x.centre.shape
        steps = (x.error + Tolerances(self._eps).identical * np.abs(x.centre))[:, None] * np.eye(
            size + 1, size, -1
        )
        moved = self.maps.images((x.centre[:, None] + steps).reshape(-1, size))
        # A map that computes a zero leaves rounding on the scale of its other terms.
        near_zero = self.box.embed(~self.box.is_one_signed, True) * self._rounding * self.group.unit
        for images, is_exact in itertools.islice(
            zip(moved, self.maps.is_exact, strict=True), 1, None
        ):
            images = images.reshape(count, size + 1, size)
            error = np.nansum(np.abs(self.group.wrapped(images[:, 1:] - images[:, :1])), axis=1)
            yield Blurred(
                images[:, 0], np.where(is_exact, error, _AMPLIFICATION * (error + near_zero))
            )

    @np.errstate(all="ignore")
    def _meetings(self, x: Blurred, others: Blurred) -> PerRow:
        """For each row, the number of the user's maps under which it is a copy of that of `others`."""
        meetings = np.zeros(len(x.centre), int)
        for image in self._images(x):
            is_finite = np.isfinite(image.centre + image.error).all(axis=1)
            meetings[is_finite] += self.group.meets(*take((image, others), is_finite))
        return meetings

    def meets(self, x: Rows, radius: Rows, others: Rows, other_radius: Rows) -> PerRowBools:
        if not self.symmetry:
            return super().meets(x, radius, others, other_radius)
        return self._meetings(self._blurred(x, radius), self._blurred(others, other_radius)) > 0

    def copies(self, x: Rows, radius: Rows) -> tuple[PerRow, PerRow]:
        least = Tolerances(self._eps).half_precision / 2 * self.box.own_scale(x)
        own = self._blurred(x, np.maximum(radius, least))
        order = self.group.order(own) * np.maximum(self._meetings(own, own), 1).astype(object)
        return _as_numbers(np.maximum(self.most_copies // order, 1)), _as_numbers(order)

    def moves(self, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """As `Group.moves`, with the maps too."""
        yield from self.group.moves(x)
        for number, generator in enumerate(self.maps.generators, 1):
            yield f"Finite(), by its map number {number}", generator(x)

    def facts(self) -> dict[str, object]:
        images = [generator(self.maps.probes[:1]) for generator in self.maps.generators]
        shown = [[f"{number:.3g}" for number in image[0]] for image in images]
        declared = declarations.encode(self.symmetry, self.box.layout)
        facts = {"symmetry": [declared, shown], "constraint": self.constraint is not None}
        return facts | ({"inequalities": self.inequalities} if self.inequalities else {})
