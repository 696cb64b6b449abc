"""Find every stationary point of a JAX function in a box, or count them."""

from gdp_jax import catalogue, expensive, gp, intervals, paper, pure, refinement, samplers, symmetry
from gdp_jax._src.analyses.bifurcations.branches import branches
from gdp_jax._src.analyses.bifurcations.diagram import Diagram
from gdp_jax._src.analyses.counting.count import Count, count
from gdp_jax._src.analyses.expensive.search import find_expensive
from gdp_jax._src.analyses.fits.profile import profile
from gdp_jax._src.analyses.fits.record import Profile
from gdp_jax._src.analyses.inference.infer import infer
from gdp_jax._src.analyses.network.connect import connect
from gdp_jax._src.analyses.network.network import Network, Route
from gdp_jax._src.analyses.posterior.record import Posterior
from gdp_jax._src.analyses.posterior.sample import sample
from gdp_jax._src.front import drawing as _drawing  # noqa: F401  It registers the pictures.
from gdp_jax._src.front.files import load
from gdp_jax._src.front.numpyro_models import NumPyroModel, from_numpyro
from gdp_jax._src.model.implicit import follow
from gdp_jax._src.model.problem.foreign import from_numpy
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.entrances.calls import find, least_squares, maximize, minimize, roots
from gdp_jax._src.search.results.result import Result

__all__ = [
    "Count",
    "Diagram",
    "Network",
    "NumPyroModel",
    "Options",
    "Posterior",
    "Profile",
    "Result",
    "Route",
    "branches",
    "catalogue",
    "connect",
    "count",
    "expensive",
    "find",
    "find_expensive",
    "follow",
    "from_numpy",
    "from_numpyro",
    "gp",
    "infer",
    "intervals",
    "least_squares",
    "load",
    "maximize",
    "minimize",
    "paper",
    "profile",
    "pure",
    "refinement",
    "roots",
    "sample",
    "samplers",
    "symmetry",
]
