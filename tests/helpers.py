"""What several test files share."""

import contextlib

import jax

import gdp_jax as gdp

QUICK = gdp.Options(refinement=False)
"""For tests of something other than the search, which then compiles less."""


@contextlib.contextmanager
def compilations():
    """The names of the functions that JAX compiles meanwhile."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
