"""A user's program, written against the second release (commit 166b69b).

It must keep working, so nothing in it may change. Run as a script at that commit, with a folder as
its argument, it wrote the files in `samples/166b69b`: results, a network, and a checkpoint of each
kind, most of them cut short.
"""

import pathlib
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from gdp_jax import symmetry

BRIEF = gdp.Options(refinement=False)
PAPER = gdp.paper.Options(samples=2000, chains=2, burn_in=500, thin=2, stages=2)
TIMES = np.linspace(0, 10, 96)


def wells(p, tilt):
    return (p["x"] ** 2 - 1) ** 2 + tilt * p["x"] + (p["y"] - p["x"] * p["fixed"]) ** 2


WELLS = (wells, {"x": -2, "y": -2, "fixed": 0.5}, {"x": 2, "y": 2, "fixed": 0.5})


def rotors(angles):
    return jnp.sum(jnp.cos(angles))


def valley(x):
    return (x[0] ** 2 - 1) ** 2 + x[0] / 4 + 5 * (x[1] - x[0] ** 2) ** 2


def find(path):
    return gdp.find(*WELLS, args=(0.25,), checkpoint=path)


def minimize(path):
    options = gdp.Options(refinement=False, proof=True)
    return gdp.minimize(*WELLS, args=(0.25,), key=1, options=options, checkpoint=path)


def symmetric(path):
    declared = [symmetry.Periodic(), symmetry.Permutation()]
    return gdp.find(
        rotors, [0] * 3, [2 * np.pi] * 3, options=BRIEF, symmetry=declared, checkpoint=path
    )


def constrained(path):
    return gdp.maximize(
        lambda x: x[0] * x[1],
        [-2, -2],
        [2, 2],
        symmetry=symmetry.Finite(jnp.negative),
        constraint=lambda x: x @ x - 2,
        checkpoint=path,
    )


def cubic(path):
    """That release proved that this has no point. It has a maximum at -1."""
    return gdp.find(
        lambda p: p[0] ** p[1] - 3 * p[0], [-2, 3], [-0.5, 3], options=BRIEF, checkpoint=path
    )


def cosines(path, **options):
    """That release listed one of these points with a gradient of 0.04."""
    random = np.random.default_rng(3)
    w, phase = 6 * random.normal(size=(24, 2)), random.uniform(0, 2 * np.pi, 24)
    h, chosen = random.normal(size=24), gdp.Options(max_evaluations=30_000, **options)
    return gdp.find(
        lambda x: h @ jnp.cos(w @ x + phase), [-2, -2], [2, 2], options=chosen, checkpoint=path
    )


def count(path):
    options = gdp.Options(particles=128, moves=4)
    return gdp.count(*WELLS, args=(0.25,), options=options, checkpoint=path)


def optimize(path):
    return gdp.paper.optimize(jnp.sin, -3, 3, options=PAPER, checkpoint=path)


def expensive(path, calls=12, f=lambda x: (np.sin(x[0]), np.cos(x))):
    return gdp.find_expensive(f, [0], [6], calls, True, checkpoint=path)


def connect(path, result):
    return gdp.connect(valley, result, checkpoint=path)


def infer():
    noise = np.random.default_rng(0).normal(0, 0.1, len(TIMES))
    return gdp.infer(TIMES, np.sin(TIMES) + noise)


def write_samples(folder):
    from gdp_jax._src.search.results.checkpoint import Checkpoint

    jax.config.update("jax_enable_x64", True)
    symmetric(None).save(folder / "symmetric-result.npz")
    infer().save(folder / "inferred-result.npz")
    result = gdp.find(valley, [-2, -1], [2, 3], options=BRIEF)
    result.save(folder / "valley-result.npz")
    connect(None, result).save(folder / "network.npz")
    expensive(folder / "expensive.npz", 8)
    cubic(folder / "cubic.npz")
    cosines(folder / "cosines.npz")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    save, saves_left = Checkpoint.save, [0]

    def press_ctrl_c_after_some_saves(self, state, now=False):
        save(self, state, now=True)
        saves_left[0] -= 1
        if not saves_left[0]:
            signal.raise_signal(signal.SIGINT)

    Checkpoint.save = press_ctrl_c_after_some_saves
    cuts = {find: 2, minimize: 2, symmetric: 1, constrained: 1, count: 3, optimize: 3}
    for search, saves_left[0] in cuts.items():
        search(folder / f"{search.__name__}.npz")
    saves_left[0] = 1
    connect(folder / "connect.npz", result)


if __name__ == "__main__":
    write_samples(pathlib.Path(sys.argv[1]))
