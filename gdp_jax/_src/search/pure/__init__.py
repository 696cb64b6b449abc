"""Searches that are JAX functions: they run under `jit`, `vmap` and `grad`. See docs/pure.md."""
