"""Samplers for any log density: TMCMC, an i.i.d. sampler, and diagnostics."""
