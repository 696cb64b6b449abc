"""Settings for the tests and for the examples in docstrings."""

import os

# The tests spend most of their time compiling, so they ask XLA to optimise less.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
