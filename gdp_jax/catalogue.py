"""The set of points: merging them, jumping from them, their number and their regions."""

from gdp_jax._src.points.catalogue.number import NumberPosterior
from gdp_jax._src.points.catalogue.regions import Regions
from gdp_jax._src.points.solvers.single import polish

__all__ = ["NumberPosterior", "Regions", "polish"]
