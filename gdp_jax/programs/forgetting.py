"""Make JAX forget the loop bodies that a search traces.

JAX keeps the trace of each body, and would hold f to the globals that it read then: in the next
search, and in the user's own calls.
"""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

import jax

_CACHE = "jax._src.interpreters.partial_eval", "trace_to_jaxpr"
"""JAX has no public way to forget one trace. This is the only private name that the package uses."""


def _bodies(cache: Any) -> set[Any]:
    """Weak references to the bodies of loops and branches whose traces the cache holds."""
    return {key[0] for key in cache.cache_keys() if key[2][1].traced_for != "jit"}


@contextlib.contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Forget the bodies that are traced meanwhile, whether or not that ends in an error.

    If JAX has moved or changed its cache, it must forget everything, which costs compilations.
    """
    cache: Any = None
    before = None
    with contextlib.suppress(ImportError, AttributeError, IndexError, TypeError):
        cache = getattr(importlib.import_module(_CACHE[0]), _CACHE[1])
        before = _bodies(cache)
    try:
        yield
    finally:
        try:
            for reference in _bodies(cache) - before:  # type: ignore[operator]
                if (body := reference()) is not None:
                    cache.evict_weakref(body)
        except (AttributeError, IndexError, TypeError):
            jax.clear_caches()
