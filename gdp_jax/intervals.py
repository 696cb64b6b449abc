"""Outward-rounded bounds on a JAX function and its derivatives over a box."""

from gdp_jax._src.proof.prover.enclosures import Enclosure, Range, enclose
from gdp_jax._src.proof.tape.operations import NoRule

__all__ = ["Enclosure", "NoRule", "Range", "enclose"]
