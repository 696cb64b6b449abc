"""Searches in which each call is costly, so the GP's gradient and Hessian stand in for the true ones."""

from gdp_jax._src.analyses.expensive.campaign import Campaign
from gdp_jax._src.analyses.expensive.search import find_expensive

__all__ = ["Campaign", "find_expensive"]
