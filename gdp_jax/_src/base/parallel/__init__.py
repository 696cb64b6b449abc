"""Devices and hosts: the only place that knows `pmap` and mpi4jax."""

from gdp_jax._src.base.parallel.devices import RowMap
from gdp_jax._src.base.parallel.team import Team

__all__ = ["RowMap", "Team"]
