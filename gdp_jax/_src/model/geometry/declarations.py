"""The symmetries that a user can declare, and their form in files."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base import checks
from gdp_jax._src.base.shapes import Json, Point
from gdp_jax._src.model.problem.box import Layout


@dataclasses.dataclass(frozen=True, eq=False)
class Periodic:
    """f repeats, and the box is one period."""

    where: PyTree = None
    """The periodic coordinates: booleans shaped like x, or one for each leaf. By default, all."""


@dataclasses.dataclass(frozen=True, eq=False)
class Permutation:
    """f is the same whatever the order of the leading axis of x, in all its leaves together."""

    where: PyTree = None
    """The parts that are permuted: one boolean for each leaf, or booleans shaped like x."""
    species: Sequence[Any] | None = None
    """A label for each row. Only rows with equal labels are exchanged."""


@dataclasses.dataclass(frozen=True)
class Rigid:
    """x holds particles, with shape (n, 2) or (n, 3), and f is the same if they all turn together.

    The box then only says where to start.
    """

    translations: bool = True
    """Whether they may also be shifted together. If not, they turn about the origin."""
    reflections: bool = True
    """Whether a mirror image is the same point."""
    scale: bool = False
    """Whether an enlarged copy is."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            checks.check_type(field.name, getattr(self, field.name), bool)


class Finite:
    """f is the same under each of some maps from x to x, which generate a finite group."""

    def __init__(self, *maps: Callable[[Point], Point]) -> None:
        for each in maps:
            if not callable(each):
                raise TypeError(f"Finite takes functions from x to x, not a {type(each).__name__}")
        self.maps = maps

    def __repr__(self) -> str:
        return f"Finite({', '.join(getattr(each, '__name__', '...') for each in self.maps)})"


Symmetry: TypeAlias = Periodic | Permutation | Rigid | Finite
Declared: TypeAlias = Symmetry | Sequence[Symmetry] | None


def as_tuple(symmetry: Declared) -> tuple[Symmetry, ...]:
    """The user's argument, checked."""
    listed = () if symmetry is None else symmetry
    parts = tuple(listed) if isinstance(listed, list | tuple) else (listed,)
    for part in parts:
        if not isinstance(part, Symmetry):
            raise TypeError(
                "symmetry must be Periodic(), Permutation(), Rigid() or Finite(...) from "
                f"gdp_jax.symmetry, or a list of them, not {part!r}"
            )
    return parts  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True, eq=False)
class _Flat:
    """A mask from a file, whose x may have lost its own classes."""

    mask: np.ndarray


def flat_mask(where: PyTree, layout: Layout) -> np.ndarray:
    """`where` as one boolean for each coordinate."""
    if isinstance(where, _Flat):
        return where.mask
    if where is None or isinstance(where, bool):
        return np.full(len(layout.names()), where is not False)
    like = jax.tree.unflatten(layout.structure, layout.shapes)
    if isinstance(like, dict) and not isinstance(where, dict):
        where = dict.fromkeys([where] if isinstance(where, str) else where, True)
    if isinstance(like, dict):
        where = dict.fromkeys(like, False) | where
    try:
        # One boolean may stand for a whole branch of x.
        numbers = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
        given = _by_leaf(where, numbers)
        masks = [np.asarray(given[leaf]) for leaf in range(len(layout.shapes))]
        if any(mask.dtype != bool for mask in masks):
            raise ValueError("it must hold True and False")
        parts = [
            np.broadcast_to(mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim)), shape)
            for mask, shape in zip(masks, layout.shapes, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"where must be booleans shaped like x, not {where!r}: {error}") from error
    return np.concatenate([part.ravel() for part in parts])


def _by_leaf(where: PyTree, numbers: PyTree) -> dict[int, PyTree]:
    """The part of `where` that belongs to each numbered leaf."""
    if isinstance(where, bool | np.bool_) or isinstance(numbers, int):
        return dict.fromkeys(jax.tree.leaves(numbers), where)
    node: PyTree
    children, node = jax.tree.flatten(numbers, is_leaf=lambda child: child is not numbers)
    pairs = zip(node.flatten_up_to(where), children, strict=True)
    return {leaf: mask for pair in pairs for leaf, mask in _by_leaf(*pair).items()}


def encode(symmetry: Sequence[Symmetry], layout: Layout) -> list[dict[str, Json]]:
    """The declarations as JSON. The maps of a `Finite` cannot be kept."""
    parts = []
    for each in symmetry:
        fields: dict[str, Json] = dataclasses.asdict(each) if isinstance(each, Rigid) else {}
        if isinstance(each, Periodic | Permutation) and each.where is not None:
            fields["where"] = flat_mask(each.where, layout).tolist()
        if isinstance(each, Permutation) and each.species is not None:
            fields["species"] = [str(label) for label in np.asarray(each.species).tolist()]
        parts.append({"name": type(each).__name__, **fields})
    return parts


def decode(parts: list[dict[str, Json]]) -> tuple[Symmetry, ...]:
    """The inverse of `encode`."""
    classes = {each.__name__: each for each in (Periodic, Permutation, Rigid, Finite)}
    symmetry = []
    for part in parts:
        fields = {name: value for name, value in part.items() if name != "name"}
        fields |= {"where": _Flat(np.array(part["where"]))} if "where" in part else {}
        symmetry.append(classes[part["name"]](**fields))
    return tuple(symmetry)
