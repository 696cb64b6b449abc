"""Roy and Bhattacharya's Algorithm 1 as printed. docs/paper.md says where the rest departs from it."""

from gdp_jax.paper.algorithm import optimize
from gdp_jax.paper.options import Options

__all__ = ["Options", "optimize"]
