"""The first release kept `count` here, and its pickles name this module."""

from gdp_jax.counting.count import Count, count

__all__ = ["Count", "count"]
