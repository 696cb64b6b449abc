from gdp_jax.search.find import find, minimize, maximize
from gdp_jax.search.options import Options
from gdp_jax.results.result import Result, load
