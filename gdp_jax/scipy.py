"""A stand-in for `scipy.optimize.shgo` on box problems."""

from gdp_jax._src.front.shgo.search import shgo

__all__ = ["shgo"]
