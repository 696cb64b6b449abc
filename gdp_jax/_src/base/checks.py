"""Checks of plain arguments, and the library's limits."""

import numbers
from typing import Any

import jax
import numpy as np

from gdp_jax._src.base.shapes import Key

MAX_DIMENSION = 1_000
MAX_BRANCH_UNKNOWNS = 100
MAX_CONSTRAINTS = 2_000
MAX_PARTICLES = 10_000_000
MAX_PARTICLE_NUMBERS = 200_000_000
MAX_POINTS = 5_000_000
MAX_GP_ROWS = 8_192

_PUBLIC_MODULES = ("gdp_jax", "gp", "paper", "refinement")
KINDS = ("all", "minimum", "maximum", "saddle", "degenerate")
ROOT_KINDS = ("all", "stable", "unstable", "saddle", "centre", "regular", "degenerate")


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_integer(name: str, value: Any, least: int, most: float = np.inf) -> None:
    """Refuse all but a whole number from `least` to `most`."""
    if not _is_integer(value):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if value > most:
        raise ValueError(f"{name} is {value:,}, past the limit of {most:,}")


def check_positive(name: str, value: Any, below: float = np.inf) -> None:
    """Refuse all but a number strictly between 0 and `below`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < below:
        limit = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"{name} must be positive and {limit}, not {value}")


def check_traced_positive(name: str, value: Any, most_axes: int = 0, finite: bool = True) -> None:
    """As `check_positive`, for numbers that may be arrays. Of traced ones only the shape is known."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    array = (jax.numpy if is_traced else np).asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > most_axes:
        wanted = "a number, or one for each coordinate" if most_axes else "a number"
        raise TypeError(f"{name} must be {wanted}, not {value!r}")
    if not is_traced and not ((array > 0) & (np.isfinite(array) | (not finite))).all():
        raise ValueError(f"{name} must be positive{' and finite' * finite}, not {value}")


def check_not_negative(name: str, value: Any) -> None:
    """Refuse all but a number that is 0 or more, which may be a scalar array."""
    if np.shape(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not value >= 0:
        raise ValueError(f"{name} must be 0 or more, not {value}")


def check_type(name: str, value: object, expected: type) -> None:
    """Refuse all but an instance of `expected`."""
    if not isinstance(value, expected):
        # A class is public under its own name, in the package or in a module named for its folder.
        path = [part for part in expected.__module__.split(".") if part in _PUBLIC_MODULES]
        wanted = ".".join([*path, expected.__name__])
        raise TypeError(f"{name} must be a {wanted}, not {type(value).__name__}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse all but one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_dtype(dtype: Any) -> None:
    """Refuse all but None and the two precisions, by name or by type."""
    if dtype is not None and not any(np.dtype(each) == dtype for each in ("float32", "float64")):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}")


def check_population(name: str, rows: int, dimension: int) -> None:
    """Refuse a table of particles that would not fit in memory."""
    if rows * dimension > MAX_PARTICLE_NUMBERS:
        raise ValueError(
            f"{name} times the dimension is {rows * dimension:,}, "
            f"past the limit of {MAX_PARTICLE_NUMBERS:,}"
        )


def check_kind(kind: Any, dimension: int, kinds: tuple[str, ...] = KINDS) -> str | int:
    """A kind's name, or a Morse index that the dimension allows."""
    if _is_integer(kind):
        if not 0 <= kind <= dimension:
            raise ValueError(f"kind, as a Morse index, must be from 0 to {dimension}, not {kind}")
        return int(kind)
    if not isinstance(kind, str) or kind not in kinds:
        raise ValueError(f"kind must be one of {kinds} or an integer Morse index, not {kind!r}")
    return kind


def seed_of(key: Key) -> tuple[int, ...]:
    """The words of an integer or a JAX key; `3` and `jax.random.key(3)` give the same."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return tuple(int(word) for word in np.asarray(jax.random.key_data(key)))
    elif isinstance(key, jax.Array | np.ndarray):
        if key.shape == (2,) and key.dtype == np.uint32:
            return tuple(int(word) for word in np.asarray(key))
        if key.shape == ():
            return seed_of(key.item())
    elif _is_integer(key):
        return divmod(int(key) % 2**64, 2**32)
    raise TypeError(f"key must be an integer or one JAX key, not {key!r}")
