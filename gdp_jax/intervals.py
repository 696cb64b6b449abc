"""Outward-rounded bounds on a JAX function and its derivatives over a box."""

from gdp_jax._src.proof.intervals.bounds import NoRule
from gdp_jax._src.proof.intervals.enclosures import Enclosure, Range, enclose

__all__ = ["Enclosure", "NoRule", "Range", "enclose"]
