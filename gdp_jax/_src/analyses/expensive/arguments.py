"""Know the `args` of a costly f again in another process, without calling f."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from gdp_jax._src.base.shapes import Arguments

_DEEPEST = 8
"""An object such as a solver's handle can lead to all of a program, and back to itself."""


def _described(item: Any, depth: int) -> str:
    """Equal numbers have one description, whatever holds them. An object has its type and its public attributes."""
    inner = functools.partial(_described, depth=depth + 1)
    if isinstance(item, os.PathLike):
        item = os.fspath(item)
    if isinstance(item, str | bytes | None):
        return repr(item)
    if isinstance(item, int | float | complex):
        return repr(int(item) if isinstance(item, int | float) and item % 1 == 0 else item)
    if depth > _DEEPEST:
        return type(item).__qualname__
    if hasattr(type(item), "__array__"):
        return _described(np.ma.asarray(item).tolist(), depth)
    if isinstance(item, list | tuple | range):
        return f"[{', '.join(map(inner, item))}]"
    if isinstance(item, Mapping | Set):
        return repr(sorted(map(inner, item.items() if isinstance(item, Mapping) else item)))
    if isinstance(item, functools.partial):
        return inner([item.func, item.args, item.keywords])
    if hasattr(item, "__qualname__"):  # A function or a class.
        return item.__qualname__
    if dataclasses.is_dataclass(item):
        state = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    else:
        state = {k: v for k, v in getattr(item, "__dict__", {}).items() if not k.startswith("_")}
    if not state and " at 0x" not in (text := repr(item)):
        return text  # A date, a fraction or a member of an enumeration.
    return f"{type(item).__qualname__}({inner(state)})"


def digest(args: Arguments) -> str:
    """A short text that differs for different arguments."""
    return hashlib.blake2b(_described(args, 0).encode(), digest_size=16).hexdigest()
