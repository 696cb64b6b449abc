"""A box in which places that a symmetry relates are the same."""

import dataclasses
import functools
import sys
from collections.abc import Iterator

import numpy as np

from gdp_jax.geometry import declarations
from gdp_jax.geometry.declarations import Declared, Finite
from gdp_jax.geometry.group import Group, mixing
from gdp_jax.geometry.maps import Maps
from gdp_jax.problem import Box
from gdp_jax.problem.space import Space
from gdp_jax.shapes import Function, PerRow, Rows

_FINGERPRINTS = 6
"""Enough that different points hardly ever share them all, and few enough for a k-d tree."""
_AMPLIFICATION = 4
"""A rotation or a user's map can make the error of a coordinate this many times as large."""
_ROUNDING, _RIGID_ROUNDING = 0.8, 0.65
"""Powers of the rounding unit by which an exact copy may seem to be off."""
_OWN_COPY = 0.5
"""A copy of a point within this power of the rounding unit is the point itself."""


def _as_numbers(integers: np.ndarray) -> PerRow:
    """Python integers as int64, or as floats if one is too large, as 21! is."""
    if all(n <= np.iinfo(np.int64).max for n in integers):
        return integers.astype(np.int64)
    return np.array([float(n) if n < sys.float_info.max else np.inf for n in integers])


class Quotient(Space):
    """The space of a search with a `symmetry`, a `constraint`, or both."""

    def __init__(self, box: Box, symmetry: Declared, constraint: Function | None) -> None:
        if constraint is not None and not callable(constraint):
            raise TypeError(f"constraint must be a function, not {type(constraint).__name__}")
        self.symmetry, self.constraint = declarations.as_tuple(symmetry), constraint
        self.group = group = Group.of(self.symmetry, box)
        finite = [each for each in self.symmetry if isinstance(each, Finite)]
        if not all(each.maps for each in finite):
            raise ValueError("Finite has no maps. A file does not keep them: pass symmetry= again.")
        self.maps = Maps([function for each in finite for function in each.maps], group)
        super().__init__(
            dataclasses.replace(box, open=group.periodic[box.free] | bool(group.rigid))
        )
        self.is_curved = bool(group.rigid or constraint)
        self.particles = box.layout.shapes[0] if group.rigid else None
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

    def reach(self, radius: np.ndarray) -> np.ndarray:
        if not self.symmetry:
            return radius
        factor = _AMPLIFICATION if self.group.rigid or self.maps.size > 1 else 1
        slack = self._eps ** (_RIGID_ROUNDING if self.group.rigid else _ROUNDING)
        far = 1 + np.abs(self.box.to_unit(0 * self.box.lower)).max()
        return factor * (radius.max(axis=-1, keepdims=True) + slack * far)

    def _gaps_of_images(self, x: Rows, others: Rows, tolerance: PerRow) -> Iterator[np.ndarray]:
        for image in self.maps.images(self._full(x)):
            gaps = self.group.gaps(np.nan_to_num(image), self._full(others), tolerance)
            yield np.where(np.isfinite(image), gaps, np.inf)

    def gaps(self, x: Rows, others: Rows, tolerance: np.ndarray) -> Rows:
        if not self.symmetry:
            return super().gaps(x, others, tolerance)
        each = (gaps.max(axis=1) for gaps in self._gaps_of_images(x, others, tolerance[:, 0]))
        return functools.reduce(np.minimum, each)[:, None]

    def copies(self, x: Rows, radius: Rows) -> tuple[PerRow, PerRow]:
        tolerance = np.maximum(2 * self.reach(radius).max(axis=1), self._eps**_OWN_COPY)
        stay = sum(gaps.max(axis=1) <= tolerance for gaps in self._gaps_of_images(x, x, tolerance))
        order = self.group.order(self._full(x), tolerance) * np.maximum(stay, 1).astype(object)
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
        return {"symmetry": [declared, shown], "constraint": self.constraint is not None}
