"""The picture of each sort of answer. Matplotlib is slow to load, so each is imported when it is drawn."""

from typing import Any

from gdp_jax._src.analyses.bifurcations.diagram import Diagram
from gdp_jax._src.analyses.fits.record import Profile
from gdp_jax._src.analyses.network.network import Network
from gdp_jax._src.analyses.posterior.record import Posterior
from gdp_jax._src.search.results.drawing import draw
from gdp_jax._src.search.results.result import Result


@draw.register
def _result(result: Result, ax: Any) -> Any:
    from gdp_jax._src.front.plots import results

    return results.landscape(result, ax)


@draw.register
def _network(network: Network, ax: Any) -> Any:
    from gdp_jax._src.front.plots import networks

    is_map = (network.minima.lower < network.minima.upper).sum() == 2
    return (networks.paths if is_map else networks.disconnectivity)(network, ax)


@draw.register
def _posterior(posterior: Posterior, ax: Any) -> Any:
    from gdp_jax._src.front.plots import posteriors

    return posteriors.draws(posterior, ax)


@draw.register
def _diagram(diagram: Diagram, ax: Any, coordinate: int | str | None) -> Any:
    from gdp_jax._src.front.plots import diagrams

    return diagrams.draw(diagram, ax, coordinate)


@draw.register
def _profile(profile: Profile, ax: Any) -> Any:
    from gdp_jax._src.front.plots import optima

    return optima.profiles(profile, ax)
