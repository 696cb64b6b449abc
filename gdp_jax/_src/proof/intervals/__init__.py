"""Outward-rounded bounds on a JAX function and its derivatives over a box."""
