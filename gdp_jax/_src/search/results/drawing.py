"""The way from an answer's `plot` to its picture, which the front registers."""

import functools
from typing import Any


@functools.singledispatch
def draw(answer: object, ax: Any, *choices: Any) -> Any:
    """Draw on `ax`, or on a new figure, and return the axes."""
    raise TypeError(f"a {type(answer).__name__} has no picture")
