"""The `gdp-jax` command."""

from gdp_jax._src.front.cli.commands import main

__all__ = ["main"]
