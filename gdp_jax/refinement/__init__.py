"""Importance refinement: weights, resampling, priors, tolerance schedules and stopping rules."""

from gdp_jax.refinement.priors import has_kind
from gdp_jax.refinement.schedules import Schedule, stopping_rule
from gdp_jax.samplers.weights import (
    effective_sample_size,
    normalise,
    resample_without_replacement,
    reweight,
)

__all__ = [
    "Schedule",
    "effective_sample_size",
    "has_kind",
    "normalise",
    "resample_without_replacement",
    "reweight",
    "stopping_rule",
]
