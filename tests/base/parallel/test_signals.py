"""A signal winds a call up and then ends the program, and handlers from Python and from C are kept."""

import os
import signal
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import himmelblau
from gdp_jax.scipy import shgo
from helpers import REFINED, interrupt_at, interrupted


def run(script):
    """Its output is not a terminal, so what it prints is buffered."""
    own = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    return subprocess.run([sys.executable, "-c", script], env=own, capture_output=True, text=True)


def test_sigterm_ends_a_script_with_its_checkpoint_saved(tmp_path):
    job = run(f"""
import signal, jax.numpy as jnp, gdp_jax as gdp
from gdp_jax._src.search.results.checkpoint import Checkpoint
save = Checkpoint.save
Checkpoint.save = lambda *given: save(*given) or signal.raise_signal(signal.SIGTERM)
gdp.find(jnp.sin, 0, 7, checkpoint={str(tmp_path / "c.npz")!r})
print("went on")
""")
    assert (job.returncode, job.stdout) == (143, ""), job.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["c.npz"]
    assert gdp.find(jnp.sin, 0, 7, checkpoint=tmp_path / "c.npz").proved


def test_ctrl_c_ends_a_loop_of_searches(monkeypatch):
    interrupt_at(1, monkeypatch)
    with pytest.raises(KeyboardInterrupt) as ending:
        [gdp.find(jnp.sin, 0, 7, key=key, options=REFINED) for key in range(3)]
    assert (ending.value.result.status, len(ending.value.result)) == ("interrupted", 2)


def test_the_users_handler_hears_sigterm_once_the_call_is_kept():
    def f(x):
        signal.raise_signal(signal.SIGTERM)
        return x[0]

    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(number))
    try:
        with pytest.raises(SystemExit, match="15") as ending:
            gdp.find_expensive(f, [0], [1], 3)
        assert ending.value.result.n_values == 1
        assert gdp.find_expensive(np.sum, [0], [1], 1).n_values == 1
    finally:
        signal.signal(signal.SIGTERM, before)


def test_sigterm_ends_a_diagram(monkeypatch):
    saves = interrupt_at(1, monkeypatch, signal.SIGTERM)
    diagram = interrupted(gdp.branches, lambda x, p: p + x - x**3 / 3, -3, 3, (-1, 1))
    assert not diagram.complete and "interrupted" in diagram.message and len(saves) == 1


def test_a_handler_from_c_hears_sigterm_during_a_search_and_after_it():
    job = run("""
import faulthandler, signal, numpy as np, gdp_jax as gdp
faulthandler.register(signal.SIGTERM)
gdp.find_expensive(np.sum, [0], [1], 1)
signal.raise_signal(signal.SIGTERM)
try:
    gdp.find_expensive(lambda x: signal.raise_signal(signal.SIGTERM) or 0.0, [0], [1], 3)
except SystemExit as ending:
    print(ending.result.status)
print(gdp.find_expensive(np.sum, [0], [1], 1).status)
signal.raise_signal(signal.SIGTERM)
""")
    assert (job.returncode, job.stdout.split()) == (0, ["interrupted", "evaluations"]), job.stderr
    assert job.stderr.count("Current thread") == 3


def test_an_interrupted_shgo_is_no_success(monkeypatch):
    interrupt_at(1, monkeypatch)
    answer = interrupted(shgo, himmelblau, [(-5, 5)] * 2)
    assert not answer.success and "interrupted" in answer.message and answer.fun < 1e-20
