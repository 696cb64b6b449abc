"""Importance refinement: weights, resampling, priors, tolerance schedules and stopping rules."""
