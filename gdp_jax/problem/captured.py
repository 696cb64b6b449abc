"""Notice when data that an objective captures have changed since it was compiled.

JAX bakes globals and closed-over values into compiled code. In a notebook they are often edited
between two searches, and the second would answer the first one's question.
"""

import functools
import hashlib
import inspect
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 6
_MOST_ITEMS = 10_000


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _parts(item: Any) -> dict[Any, Any]:
    """What `item` refers to that could change what it computes."""
    if isinstance(item, types.FunctionType):
        parts = {"defaults": item.__defaults__, "keywords": item.__kwdefaults__}
        for name, cell in zip(item.__code__.co_freevars, item.__closure__ or (), strict=True):
            try:
                parts[name] = cell.cell_contents
            except ValueError:  # The variable is not assigned yet.
                continue
        if "site-packages" in item.__code__.co_filename:
            return parts
        scope = item.__globals__
        return parts | {name: scope[name] for name in _names(item.__code__) if name in scope}
    if isinstance(item, types.MethodType):
        return {"function": item.__func__, "self": item.__self__}
    if isinstance(item, functools.partial):
        return {"function": item.func, "args": item.args, "keywords": item.keywords}
    if isinstance(item, dict):
        return item
    if isinstance(item, list | tuple):
        return dict(enumerate(item))
    if isinstance(item, type | types.ModuleType):
        return {}
    return dict(getattr(item, "__dict__", {})) | {
        "call": inspect.getattr_static(type(item), "__call__", None)
    }


def snapshot(function: Any) -> dict[tuple[Any, ...], Any]:
    """A comparable token for each value that `function` can reach, by the path to it."""
    tokens: dict[tuple[Any, ...], Any] = {}
    queue: list[tuple[tuple[Any, ...], Any]] = [((), function)]
    for path, item in queue:
        if isinstance(item, numbers.Number | str | types.NoneType):
            tokens[path] = repr(item)
        elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.extended):
            queue.append(((*path, "data"), jax.random.key_data(item)))
        elif hasattr(type(item), "__array__") and not isinstance(item, jax.core.Tracer):
            array = np.asarray(item)
            tokens[path] = (array.shape, hashlib.blake2b(array.tobytes()).digest())
        elif len(path) < _DEPTH and len(queue) < _MOST_ITEMS:
            parts = _parts(item)
            tokens[path] = (type(item), getattr(item, "__code__", None), len(parts))
            queue.extend(((*path, name), part) for name, part in parts.items())
    return tokens


def differences(a: dict[tuple[Any, ...], Any], b: dict[tuple[Any, ...], Any]) -> set[Any]:
    """The paths at which two snapshots both have a token, and the tokens differ."""
    return {path for path in a.keys() & b.keys() if a[path] != b[path]}
