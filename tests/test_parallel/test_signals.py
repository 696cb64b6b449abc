"""SIGTERM winds up one search and ends the next, and handlers from Python and from C are kept."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems import himmelblau
from gdp_jax.parallel.signals import listening
from gdp_jax.scipy import shgo
from helpers import interrupt_at


def run(script):
    """Its output is not a terminal, so what it prints is buffered."""
    own = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    return subprocess.run([sys.executable, "-c", script], env=own, capture_output=True, text=True)


def test_sigterm_ends_a_script_at_its_next_search():
    job = run("""
import signal, jax.numpy as jnp, gdp_jax as gdp
from gdp_jax.results.checkpoint import Checkpoint
Checkpoint.save = lambda *_: signal.raise_signal(signal.SIGTERM)
for _ in range(3):
    result = gdp.find(jnp.sin, 0, 7)
    print(result.status, len(result))
""")
    assert (job.returncode, job.stdout) == (-signal.SIGTERM, "interrupted 2\n"), job.stderr


@pytest.mark.parametrize(
    "search", [lambda: gdp.find_expensive(np.sum, [0], [1], 1), lambda: gdp.infer([0], [0])]
)
def test_the_next_search_hands_sigterm_to_the_users_handler_once(search):
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(number))
    try:
        with listening(signal.SIGINT, signal.SIGTERM) as request:
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGTERM)
        assert request.number == signal.SIGINT
        with pytest.raises(SystemExit, match="15"):
            search()
        assert gdp.find_expensive(np.sum, [0], [1], 1).n_values == 1
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_handler_from_c_hears_sigterm_during_a_search_and_after_it():
    job = run("""
import faulthandler, signal, numpy as np, gdp_jax as gdp
faulthandler.register(signal.SIGTERM)
gdp.find_expensive(np.sum, [0], [1], 1)
signal.raise_signal(signal.SIGTERM)
print(gdp.find_expensive(lambda x: signal.raise_signal(signal.SIGTERM) or 0.0, [0], [1], 3).status)
print(gdp.find_expensive(np.sum, [0], [1], 1).status)
signal.raise_signal(signal.SIGTERM)
""")
    assert (job.returncode, job.stdout.split()) == (0, ["interrupted", "evaluations"]), job.stderr
    assert job.stderr.count("Current thread") == 3


def test_an_interrupted_shgo_is_no_success(monkeypatch):
    interrupt_at(1, monkeypatch)
    answer = shgo(himmelblau, [(-5, 5)] * 2)
    assert not answer.success and "interrupted" in answer.message and answer.fun < 1e-20
