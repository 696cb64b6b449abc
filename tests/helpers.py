"""What several test files share."""

import contextlib
import dataclasses
import signal

import jax
import numpy as np

import gdp_jax as gdp
from gdp_jax.results.checkpoint import Checkpoint

QUICK = gdp.Options(refinement=False, proof=False)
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


def assert_same(a, b):
    def parts(result):
        records = [result, result.number_posterior, *result.stages]
        skipped = ("landscape", "stages", "number_posterior", "symmetry")
        return [
            {f.name: getattr(r, f.name) for f in dataclasses.fields(r) if f.name not in skipped}
            for r in records
        ]

    np.testing.assert_equal(parts(a), parts(b))


def interrupt_at(number, monkeypatch, which=signal.SIGINT):
    """Press Ctrl-C, or send another signal, after that many saves of a checkpoint."""
    save, saves = Checkpoint.save, []

    def interrupt(self, state, now=False):
        save(self, state, now=True)
        saves.append(now)
        if len(saves) == number:
            signal.raise_signal(which)

    monkeypatch.setattr(Checkpoint, "save", interrupt)
    return saves
