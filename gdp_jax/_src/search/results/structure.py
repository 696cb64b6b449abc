"""The pytree of x as JSON, so that files need no pickle."""

import collections
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.shapes import Json


def _plain(key: Any) -> Any:
    """A key of a dict in Python's own types. JSON gives a tuple back as a list."""
    if isinstance(key, tuple | list):
        return tuple(map(_plain, key))
    return key.item() if isinstance(key, np.generic) else key


def _is_plain(key: Any) -> bool:
    return (
        all(map(_is_plain, key)) if isinstance(key, tuple) else isinstance(key, str | int | float)
    )


def encode(node: PyTree) -> Json:
    """Describe a pytree whose leaves are `jax.ShapeDtypeStruct`."""
    if isinstance(node, jax.ShapeDtypeStruct):
        return {"shape": list(node.shape)}
    if node is None:
        return None
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    parts = [encode(child) for _, child in children]
    if type(node) in (list, tuple):
        return {type(node).__name__: parts}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"record": parts, "name": type(node).__name__, "fields": list(node._fields)}
    keys: list[Any] = [getattr(path[0], "key", None) for path, _ in children]
    keys = [_plain(key) for key in keys]
    if not all(map(_is_plain, keys)):
        keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    return {
        "dict" if type(node) is dict else "ordered": parts,
        "keys": keys,
    }


def decode(description: Json) -> PyTree:
    """The inverse of `encode`. Classes of the user's own come back as ordered dicts."""
    if description is None:
        return None
    if "shape" in description:
        return jax.ShapeDtypeStruct(tuple(description["shape"]), float)
    (form,) = description.keys() & {"list", "tuple", "record", "dict", "ordered"}
    parts = [decode(part) for part in description[form]]
    if form == "record":
        return collections.namedtuple(description["name"], description["fields"])(*parts)  # type: ignore[call-arg,misc]
    if "keys" in description:
        pairs = zip(map(_plain, description["keys"]), parts, strict=True)
        return dict(pairs) if form == "dict" else collections.OrderedDict(pairs)
    return parts if form == "list" else tuple(parts)
