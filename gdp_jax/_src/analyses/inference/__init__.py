"""Stationary points of a function that is known only through data, from the GP's posterior."""
