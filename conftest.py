"""Settings for the tests and for the examples in docstrings."""

import os

# The tests spend most of their time compiling. Jobs that they launch inherit this.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax
import matplotlib

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
