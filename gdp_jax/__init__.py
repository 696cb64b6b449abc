"""Find every stationary point of a JAX function in a box, or count them."""

from gdp_jax import intervals, paper, pure, symmetry
from gdp_jax.bifurcations.branches import branches
from gdp_jax.bifurcations.diagram import Diagram
from gdp_jax.counting.count import Count, count
from gdp_jax.driver.options import Options
from gdp_jax.expensive import find_expensive
from gdp_jax.files import load
from gdp_jax.implicit import follow
from gdp_jax.inference.infer import infer
from gdp_jax.network.connect import connect
from gdp_jax.network.network import Network, Route
from gdp_jax.numpyro_models import NumPyroModel, from_numpyro
from gdp_jax.posterior.record import Posterior
from gdp_jax.posterior.sample import sample
from gdp_jax.problem.foreign import from_numpy
from gdp_jax.results.result import Result
from gdp_jax.search.find import find, maximize, minimize, roots

__all__ = [
    "Count",
    "Diagram",
    "Network",
    "NumPyroModel",
    "Options",
    "Posterior",
    "Result",
    "Route",
    "branches",
    "connect",
    "count",
    "find",
    "find_expensive",
    "follow",
    "from_numpy",
    "from_numpyro",
    "infer",
    "intervals",
    "load",
    "maximize",
    "minimize",
    "paper",
    "pure",
    "roots",
    "sample",
    "symmetry",
]
