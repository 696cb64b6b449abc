"""A stand-in for `scipy.optimize.shgo` on box problems."""

from gdp_jax.scipy.search import shgo

__all__ = ["shgo"]
