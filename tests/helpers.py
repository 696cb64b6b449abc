"""What several test files share."""

import contextlib
import dataclasses
import os
import pathlib
import signal

import jax
import numpy as np
import pytest

import gdp_jax as gdp
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.parallel.workers import ShareMap
from gdp_jax._src.search.results.checkpoint import Checkpoint

TESTS = pathlib.Path(__file__).parent
QUICK = gdp.Options(refinement=False, proof=False)
"""For tests of something other than the search, which then compiles less."""
REFINED = gdp.Options(refinement=True)
"""For tests that need chains, or rounds after the proof's."""


def mostly_slow(cases, *kept):
    """Variants of one test, of which `make test` runs only those kept. A case that guards a mended fault must be kept."""
    return [case if case in kept else pytest.param(case, marks=pytest.mark.slow) for case in cases]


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
        skipped = ("landscape", "infeasible", "stages", "number_posterior", "symmetry")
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


def interrupted(call, *args, **keywords):
    """What a call had found when a signal ended it."""
    with pytest.raises((KeyboardInterrupt, SystemExit)) as ending:
        call(*args, **keywords)
    return ending.value.result


def with_devices(count):
    """The environment for a job with so many virtual CPU devices."""
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={count}"
    return os.environ | {"XLA_FLAGS": flags}


def accelerator(backend="gpu", memory=2**34, width=64):
    """Made-up hardware, whose kernels this machine's CPU runs."""
    return Hardware(backend, Hardware.current().devices, memory, backend != "tpu", width)


def kernel_calls(monkeypatch):
    """From now on, the arguments with which each kernel was last called."""
    calls, call, on_devices = {}, ShareMap.__call__, ShareMap.on_devices

    def spy(self, shared, shares, threads=1):
        calls[self] = shared, shares[0]
        return call(self, shared, shares, threads)

    def spy_on_devices(self, shared, held):
        calls[self] = shared, jax.tree.map(np.array, held)
        return on_devices(self, shared, held)

    monkeypatch.setattr(ShareMap, "__call__", spy)
    monkeypatch.setattr(ShareMap, "on_devices", spy_on_devices)
    return calls
