"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from gdp_jax._src.front.plots.history import derivative, discovery, number, regions, traces
from gdp_jax._src.front.plots.networks import disconnectivity, paths
from gdp_jax._src.front.plots.optima import profiles, waterfall
from gdp_jax._src.front.plots.results import by_index, landscape

__all__ = [
    "by_index",
    "derivative",
    "disconnectivity",
    "discovery",
    "landscape",
    "number",
    "paths",
    "profiles",
    "regions",
    "traces",
    "waterfall",
]
