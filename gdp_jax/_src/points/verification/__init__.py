"""Decide whether the end of a run is a stationary point, and of which kind."""
