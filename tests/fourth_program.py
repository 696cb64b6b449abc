"""A user's program, written against the fourth release (commit 0d9b940).

Run as a script at that commit, with a folder as its argument, it wrote the files in
`samples/0d9b940`: one of each content, and checkpoints that were cut in the middle of a proof.
"""

import pathlib
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp

BRIEF = gdp.Options(refinement=False)
SQUARE = [-2, -2], [2, 2]


def eggs(x):
    return jnp.sum(x**2 / 2 - jnp.cos(5 * x))


def switch(x, strength):
    return jnp.array([strength / (1 + x[1] ** 2) - x[0], 3 / (1 + x[0] ** 2) - x[1]])


def two_hills(x):
    return jnp.exp(-((x - 1.5) ** 2)) + 0.9 * jnp.exp(-((x - 6) ** 2)) - 1e-6 * x**2


def find(path):
    return gdp.find(eggs, *SQUARE, options=BRIEF, checkpoint=path)


def minimize(path):
    return gdp.minimize(eggs, *SQUARE, options=BRIEF, checkpoint=path)


def roots(path):
    return gdp.roots(jax.grad(eggs), *SQUARE, options=BRIEF, checkpoint=path)


def constrained(path):
    return gdp.minimize(eggs, *SQUARE, inequality=lambda x: 0.5 - x[0], checkpoint=path)


def single(path):
    """It was run with JAX's default, float32."""
    with jax.enable_x64(False):
        return find(path)


def hills(path):
    """That release proved that the lower hill is the highest."""
    return gdp.maximize(two_hills, 0, 2e8, inequality=lambda x: 1 - x, checkpoint=path)


def expensive(path, calls=16, centre=1.0):
    def f(x, c):
        return (x[0] - c) ** 2

    return gdp.find_expensive(f, [0], [6], calls, args=(centre,), checkpoint=path)


def write_samples(folder):
    from gdp_jax._src.proof.provers import attempt

    from gdp_jax._src.search.results.checkpoint import Checkpoint

    jax.config.update("jax_enable_x64", True)
    roots(None).save(folder / "roots-result.npz")
    constrained(None).save(folder / "constrained-result.npz")
    hills(folder / "hills.npz").save(folder / "hills-result.npz")
    gdp.connect(eggs, find(None)).save(folder / "network.npz")
    gdp.branches(switch, [0, 0], [8, 8], (1, 8)).save(folder / "diagram.npz")
    gdp.sample(jnp.cos, gdp.maximize(jnp.cos, -1, 8), draws=100).save(folder / "posterior.npz")
    expensive(folder / "expensive.npz", 12)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Each sweep of the proof is then a round, after which the search can save.
    save, attempt._ROUND_EFFORT, attempt._SWEEPS_TOGETHER = Checkpoint.save, 1, 1

    def press_ctrl_c_in_the_middle_of_the_proof(self, state, now=False):
        save(self, state, now=True)
        proof = {name.removeprefix("ledger.attempt.proof."): a for name, a in state().items()}
        if proof["examined"] > 30 and np.size(proof["open.floor"]):
            signal.raise_signal(signal.SIGINT)

    Checkpoint.save = press_ctrl_c_in_the_middle_of_the_proof
    for search in find, minimize, roots, constrained:
        assert search(folder / f"{search.__name__}.npz").status == "interrupted"
    single(folder / "single.npz")


if __name__ == "__main__":
    write_samples(pathlib.Path(sys.argv[1]))
