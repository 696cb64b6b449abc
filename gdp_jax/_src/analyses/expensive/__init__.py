"""Searches in which each call is costly, so the GP's gradient and Hessian stand in for the true ones."""
