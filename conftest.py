"""Settings for the tests and for the examples in docstrings."""

import jax
import matplotlib

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
