"""Make JAX forget the loop bodies that a search traces.

JAX keeps the trace of each body, and would hold f to the globals that it read then: in the next
search, and in the user's own calls.
"""

import importlib

import jax

_CACHE = "jax._src.interpreters.partial_eval", "trace_to_jaxpr"
"""JAX has no public way to forget one trace. This is the only private name that the package uses."""


def forget_bodies() -> None:
    """Forget the traces of all loops and branches. Jitted functions keep theirs, and their compiled code.

    It reads every trace that JAX holds, so it is slow in a process that has done much.
    If JAX has moved or changed its cache, it must forget everything, which costs compilations.
    """
    try:
        cache = getattr(importlib.import_module(_CACHE[0]), _CACHE[1])
        for reference in {key[0] for key in cache.cache_keys() if key[2][1].traced_for != "jit"}:
            if (body := reference()) is not None:
                cache.evict_weakref(body)
    except (ImportError, AttributeError, IndexError, TypeError):
        jax.clear_caches()
