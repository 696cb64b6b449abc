"""Searches that are JAX functions: they run under `jit`, `vmap` and `grad`. See docs/pure.md."""

from gdp_jax._src.analyses.paper.pure import Run, init, optimize, step
from gdp_jax._src.search.pure.search import Found, find, roots

__all__ = ["Found", "Run", "find", "init", "optimize", "roots", "step"]
