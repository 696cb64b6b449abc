"""From candidates to a catalogue: polish, confirm, classify, merge, jump and count."""

from gdp_jax.catalogue.newton import polish
from gdp_jax.catalogue.number import NumberPosterior
from gdp_jax.catalogue.regions import Regions

__all__ = ["NumberPosterior", "Regions", "polish"]
