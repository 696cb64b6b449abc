"""Roy and Bhattacharya's Algorithm 1 as printed. docs/paper.md says where the rest departs from it."""

from gdp_jax._src.analyses.paper.algorithm import optimize
from gdp_jax._src.analyses.paper.options import Options

__all__ = ["Options", "optimize"]
