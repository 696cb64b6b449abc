"""Open anything that a `save` wrote."""

from typing import Any

from gdp_jax._src.analyses.bifurcations import diagram
from gdp_jax._src.analyses.fits import record as profiles
from gdp_jax._src.analyses.network import network
from gdp_jax._src.analyses.posterior import record
from gdp_jax._src.search.results import archive
from gdp_jax._src.search.results.format import unpacked_fields
from gdp_jax._src.search.results.result import Result

_READERS = {
    "network": network.unpacked,
    "posterior": record.unpacked,
    "diagram": diagram.unpacked,
    "profile": profiles.unpacked,
}


def load(path: archive.Path) -> Any:
    """Read the `Result`, `Network`, `Posterior`, `Profile` or `Diagram` that this or an earlier release saved at `path`."""
    header, arrays = archive.read(path, "result", *_READERS)
    try:
        if header["content"] == "result":
            return Result(**unpacked_fields(header, arrays))
        return _READERS[header["content"]](header, arrays)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from error
