"""The `gdp-jax` command."""

from gdp_jax.cli.commands import main

__all__ = ["main"]
