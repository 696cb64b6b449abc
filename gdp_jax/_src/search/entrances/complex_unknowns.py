"""Complex unknowns as pairs of real ones."""

import dataclasses
from types import ModuleType

import jax
import numpy as np

from gdp_jax._src.base.shapes import Function, Numbers, Point
from gdp_jax._src.model.problem.box import Layout, flat_bounds, is_array
from gdp_jax._src.search.driver.task import Call
from gdp_jax._src.search.entrances import vectors


def has_complex_bounds(call: Call) -> bool:
    """Whether any number in them is complex."""
    return any(map(np.iscomplexobj, jax.tree.leaves((call.lower, call.upper))))


def _as_pairs(tree: Point, xp: ModuleType = np) -> Point:
    """Each number as its two parts, along a new last axis."""

    def parts(leaf: Numbers) -> Numbers:
        leaf = xp.asarray(leaf)
        return xp.stack([leaf.real, leaf.imag], axis=-1)

    return jax.tree.map(parts, tree, is_leaf=is_array)


def _as_complex(flat: Numbers, layout: Layout) -> Point:
    join = jax.lax.complex if isinstance(flat, jax.Array) else lambda a, b: a + 1j * b
    return jax.tree.map(lambda pair: join(pair[..., 0], pair[..., 1]), layout.unflatten(flat))


def _in_pairs(f: Function, layout: Layout) -> Function:
    def values(xp: ModuleType, x: Point, *args: Numbers) -> Point:
        answer = jax.tree.leaves(_as_pairs(f(_as_complex(x, layout), *args), xp))
        return xp.concatenate([xp.ravel(leaf) for leaf in answer])

    def jacobian(x: Point, *args: Numbers) -> np.ndarray:
        """By the Cauchy-Riemann equations."""
        own = vectors.own_jacobian(f, _as_complex(x, layout), *args).reshape(-1, len(x) // 2)
        return np.kron(own.real, np.eye(2)) + np.kron(own.imag, [[0, -1], [1, 0]])

    return vectors.like(f, values, jacobian)


def in_pairs(call: Call) -> tuple[Call, Layout]:
    """The call for one flat vector of real unknowns, and the structure of the user's x."""
    if call.symmetry or call.constraint:
        raise ValueError(
            "roots takes no symmetry and no constraint with complex unknowns: let F return any further equation"
        )
    layout, low, high = flat_bounds(_as_pairs(call.lower), _as_pairs(call.upper))
    for i in np.flatnonzero(low > high):
        name = dataclasses.replace(layout, is_complex=True).names()[i]
        raise ValueError(
            f"the bounds of {name} are reversed: lower must be the rectangle's lower left corner, and upper its upper right"
        )
    starts = None if call.x0 is None else layout.rows("x0", jax.tree.leaves(_as_pairs(call.x0)))
    return call._replace(
        f=_in_pairs(call.f, layout), lower=low, upper=high, x0=starts
    ), dataclasses.replace(layout, is_complex=True)
