"""Roy and Bhattacharya's Algorithm 1, as printed or with parts of your own. See docs/paper.md and docs/variants.md."""

from gdp_jax._src.analyses.paper.algorithm import optimize
from gdp_jax._src.analyses.paper.options import Options

__all__ = ["Options", "optimize"]
