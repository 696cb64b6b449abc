"""The set of points: merging them, jumping from them, their number and their regions."""

from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.catalogue.regions import Regions
from gdp_jax.solvers.single import polish

__all__ = ["NumberPosterior", "Regions", "polish"]
