"""A pytree of arrays as one table. A compiled call costs microseconds for each array that it is given."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.shapes import EitherMatrix


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where the leaves of a pytree lie in a table of reals. In both, the last axis holds the lanes.

    Integers must be below 2²⁴, so that float32 holds them. It works on NumPy and JAX arrays.
    """

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    """The shape of each without its lanes, and its type."""

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        """The packing of trees like this one."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape[:-1], leaf.dtype) for leaf in leaves))

    @property
    def size(self) -> int:
        """The numbers in one lane."""
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def pack(self, tree: PyTree) -> EitherMatrix:
        """(size, lanes), in the type of the first leaf."""
        leaves = jax.tree.leaves(tree)
        pairs = zip(leaves, self.leaves, strict=True)
        parts = [leaf.reshape(math.prod(shape), leaf.shape[-1]) for leaf, (shape, _) in pairs]
        return (
            leaves[0].__array_namespace__().concatenate([p.astype(leaves[0].dtype) for p in parts])
        )

    def unpack(self, table: EitherMatrix) -> PyTree:
        """The inverse of `pack`."""
        leaves, start = [], 0
        for shape, dtype in self.leaves:
            part = table[start : (start := start + math.prod(shape))].reshape(
                *shape, table.shape[-1]
            )
            leaves.append(part if part.dtype == dtype else part.astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)
