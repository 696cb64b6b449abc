"""Importance refinement: weights, resampling, priors, tolerance schedules and stopping rules."""

from gdp_jax._src.base.weights import (
    effective_sample_size,
    normalise,
    resample_without_replacement,
    reweight,
)
from gdp_jax._src.bayes.refinement.priors import has_kind
from gdp_jax._src.bayes.refinement.schedules import Schedule, stopping_rule

__all__ = [
    "Schedule",
    "effective_sample_size",
    "has_kind",
    "normalise",
    "resample_without_replacement",
    "reweight",
    "stopping_rule",
]
