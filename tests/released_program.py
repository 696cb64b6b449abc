"""A user's program, written against the first release (commit 2af064d).

It must keep working, so nothing in it may change. Run as a script at that commit, with a folder as
its argument, it wrote the files in `samples/2af064d`: a checkpoint of each kind, cut short, and a
result.
"""

import pathlib
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp

BOX = ([-5, -5], [5, 5])
PAPER = gdp.paper.Options(samples=2000, chains=2, burn_in=500, thin=2, stages=2)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def find(path):
    return gdp.find(himmelblau, *BOX, checkpoint=path)


def minimize(path):
    return gdp.minimize(himmelblau, *BOX, key=2, x0=[1.0, 1.0], checkpoint=path)


def count(path):
    options = gdp.Options(particles=128, moves=4)
    return gdp.count(himmelblau, *BOX, options=options, checkpoint=path)


def optimize(path):
    return gdp.paper.optimize(jnp.sin, -3, 3, options=PAPER, checkpoint=path)


def expensive(path, calls=12, f=lambda x: np.sin(x[0])):
    return gdp.find_expensive(f, [0], [6], calls, checkpoint=path)


def write_samples(folder):
    from gdp_jax._src.search.results.checkpoint import Checkpoint

    jax.config.update("jax_enable_x64", True)
    find(None).save(folder / "result.npz")
    expensive(folder / "expensive.npz", 8)
    save, saves = Checkpoint.save, []

    def press_ctrl_c_at_the_third_save(self, state, now=False):
        save(self, state, now=True)
        saves.append(now)
        if len(saves) == 3:
            signal.raise_signal(signal.SIGINT)

    Checkpoint.save = press_ctrl_c_at_the_third_save
    for search in find, minimize, count, optimize:
        saves.clear()
        search(folder / f"{search.__name__}.npz")


if __name__ == "__main__":
    write_samples(pathlib.Path(sys.argv[1]))
