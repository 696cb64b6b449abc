"""The pytree of x as JSON, so that files need no pickle."""

import collections
from typing import Any

import jax
from jaxtyping import PyTree

from gdp_jax.shapes import Json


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
    if not all(isinstance(key, str | int | float) for key in keys):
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
        pairs = zip(description["keys"], parts, strict=True)
        return dict(pairs) if form == "dict" else collections.OrderedDict(pairs)
    return parts if form == "list" else tuple(parts)
