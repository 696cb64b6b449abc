"""Time, gradient error and peak memory of each GP model against the number of values n.

python -m experiments.benchmarks.large_gps

Each model runs in a process of its own, on a smooth function of three variables. The error is the
root mean square over 200 fresh points, relative to that of the gradient.
"""

import concurrent.futures
import multiprocessing
import resource

import jax
import numpy as np

from experiments.measure import arguments, row, timed
from gdp_jax import gp

MODELS = {
    "Exact": gp.Exact(),
    "FITC, 256 points": gp.FITC(inducing_points=256),
    "512 Fourier features": gp.FourierFeatures(features=512),
}
MOST_FOR_EXACT = 2_500
WAVES = np.random.default_rng(0).normal(0, 3, (8, 3))


def measure(name, sizes):
    jax.config.update("jax_enable_x64", True)
    cells, tests = [], np.random.default_rng(1).random((200, 3))
    truth = np.cos(tests @ WAVES.T) @ WAVES
    for n in sizes:
        if name == "Exact" and n > MOST_FOR_EXACT:
            cells.append("")
            continue
        x = gp.design("sobol", n, [0] * 3, [1] * 3)
        data = gp.Observations(x, np.sin(x @ WAVES.T).sum(axis=1))
        calls = [timed(gp.condition, data, 0.3, model=MODELS[name], jitter=1e-9) for _ in range(2)]
        slopes = jax.jit(jax.vmap(calls[1][0].gradient))(tests)[0]
        error = np.linalg.norm(slopes - truth) / np.linalg.norm(truth)
        cells.append(f"{calls[1][1]:.2f} s ({calls[0][1]:.1f} s first), {error:.0e}")
    return *cells, f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def main():
    given, spawn = (
        arguments(__doc__, sizes=[200, 2_000, 10_000, 20_000]),
        multiprocessing.get_context("spawn"),
    )
    row("Model", *(f"n = {n:,}" for n in given.sizes), "Peak memory")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for name in MODELS:
            row(name, *pool.submit(measure, name, given.sizes).result())


if __name__ == "__main__":
    main()
