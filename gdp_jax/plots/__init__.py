"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from gdp_jax.plots.history import derivative, discovery, number, regions, traces
from gdp_jax.plots.networks import disconnectivity, paths
from gdp_jax.plots.results import by_index, landscape

__all__ = [
    "by_index",
    "derivative",
    "disconnectivity",
    "discovery",
    "landscape",
    "number",
    "paths",
    "regions",
    "traces",
]
