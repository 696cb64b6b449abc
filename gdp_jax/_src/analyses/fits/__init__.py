"""Profile likelihoods over all the modes of a fit."""
